"""The one loop over time levels. Runs, trial runs, samples and estimates all take it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..algebra.modes import Modes
from ..algebra.terms import Listed, Terms
from ..algebra.time_grid import TimeGrid
from ..errors import InputError, RunError
from ..model.model import Model
from ..parallel.progress import progress
from ..tolerances import TIME_TOLERANCE
from .schemes import Implicit, Scheme
from .stepper import State, Stepper

# Steps between two checks for growth. Checking more often costs time and finds nothing more.
_WATCH_EVERY = 16


class _Replay(Stepper):
    """Reads the steps from the states of all levels, which an earlier march has found."""

    def __init__(self, states: np.ndarray):
        self._states = states

    def __call__(self, level: int, z: np.ndarray, last: np.ndarray) -> np.ndarray:
        return self._states[level] - z


class March:
    """A model on its way through its time grid. Every method is collective.

    Args:
        tolerance: as for `Scheme.stepper`.
        known: the states of all levels, if they need not be found again.
    """

    def __init__(
        self,
        model: Model,
        scheme: Scheme,
        tolerance: float = TIME_TOLERANCE,
        known: np.ndarray | None = None,
    ):
        scheme.check(model)
        self.model, zero = model, model.zero()
        self.state = State(0, zero, zero, {}, (zero, zero) * model.grid.is_exact)
        self.stepper = scheme.stepper(model, tolerance) if known is None else _Replay(known)
        #: The last level that the watch has passed.
        self.watched = 0

    def resume(self, state: State) -> "March":
        self.state, self.watched, self.stepper.memory = state, state.level, state.memory
        return self

    def to(self, until: int) -> Iterator[State]:
        """Step up to the level `until`, and give the state after each step."""
        while (level := self.state.level + 1) <= until:
            increment = self.stepper(level, self.state.z, self.state.last)
            z, stepper = self.state.z + increment, self.stepper
            self.state = State(level, z, increment, stepper.memory, stepper.within)
            if level % _WATCH_EVERY == 0 or level == self.model.grid.steps:
                self.watch()
            yield self.state

    @np.errstate(over="ignore", invalid="ignore")
    def states(self, stage: str = "") -> np.ndarray:
        """Those from here to the end, indexed [level, scenario, row]. A `stage` shows progress."""
        steps, first, report = self.model.grid.steps, self.state.level, progress.get()
        states = np.empty((steps + 1 - first, *self.state.rows.shape))
        states[0] = self.state.rows
        for state in self.to(steps):
            states[state.level - first] = state.rows
            if stage:
                report(stage, state.level, steps)
        return states

    def watch(self) -> None:
        """Raise if the state is not finite, or has outgrown its data."""
        level, z = self.state[:2]
        if level == self.watched:
            return
        self.stepper.watch(self.state, self.watched)
        if not np.isfinite(self.model.matrices.dot(z, z)).all():
            raise RunError(
                f"The solution overflowed by t = {self.model.grid.times[level]:g} (step {level}). "
                "Check the units of the data."
            )
        self.state, self.watched = self.state._replace(memory=self.stepper.memory), level

    def release(self) -> None:
        """Free the factors, once the last step is taken."""
        self.stepper = Stepper()


def march(model: Model, scheme: Scheme, stage: str = "") -> np.ndarray:
    """The states of all levels, in the form that `TimeGrid.course` takes. Collective."""
    states = scheme.leap(model, None)
    return March(model, scheme).states(stage) if states is None else states


def march_in_modes(
    grid: TimeGrid,
    scheme: Scheme,
    matrices: Sequence[np.ndarray],
    loads: Terms | Listed,
    changes: Sequence[np.ndarray],
    shift: float,
) -> tuple[np.ndarray, Modes]:
    """March a small dense system in its eigenvectors V. The result has y, with z = y Vᵀ.

    Args:
        matrices: C, B, and the parts of B that have `changes` as their weights.
    """
    modes = Modes(matrices[0], matrices[1:], shift, changes)
    in_modes = Model(grid, modes, [loads.mapped(modes.vectors.T.__matmul__)], changes)
    return march(in_modes, scheme), modes


def require_own_formula(scheme: Scheme, grid: TimeGrid) -> None:
    """Refuse a scheme whose steps do not solve the formula that it states.

    The loads and the estimate of the error follow that formula, and would be wrong in silence.
    """
    if isinstance(scheme.unsplit, Implicit):
        return
    levels = slice(min(grid.steps, 4) + 1)
    first = TimeGrid(grid.times[levels], grid.lengths[levels][1:], scheme.formula)
    modes = Modes(np.eye(3), [np.diag([0.1, 1, 10]) / first.lengths[1]], 0.0)
    loads = np.random.default_rng(0).random((first.steps + 1, 1, 3))
    model = Model(first, modes, [Listed(loads)])
    if not abs(model.residuals(march(model, scheme)))[1:].max() < 1e-8:
        raise InputError(
            f"The steps of the scheme {scheme.name!r} do not solve its formula, {scheme.formula}. "
            "Give it the `formula` that they solve."
        )
