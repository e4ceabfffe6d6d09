"""Step a system through a time grid, and stop if it grows without cause."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, RunError
from ..fine.terms import Terms
from .coarse_system import CoarseSystem
from .corrected import CorrectedStep, Memory
from .fine_system import FineSystem
from .grid import TimeGrid
from .norms import SquaredNorm
from .schemes import Corrected, Scheme, Split
from .stability import check_stability
from .steppers import SplitStep, Unsplit

# Steps between two checks for growth. Checking more often costs time and finds nothing more.
_WATCH_EVERY = 16
# Stable split runs overshoot backward Euler's bound by small factors; unstable ones without end.
_GROWTH_ALLOWED = 30


class State(NamedTuple):
    """What a `TimeIntegrator` needs to go on from a level. It never changes these arrays."""

    level: int
    z: np.ndarray
    last: np.ndarray
    explained: np.ndarray
    #: Of a corrected scheme.
    memory: Memory = Memory()


class TimeIntegrator:
    """The state of a run: `z` at `level`, and `last`, the increment that led to it.

    The load carries the initial state, so `z` starts at zero. Only a split scheme needs the
    state's projection, for its first δ⁻: it solves C Z⁰ = `initial`. Methods are collective.

    Args:
        loads: their sum is the load. A split scheme takes them joined into one.
        norms: what a corrected scheme needs to measure u.
    """

    def __init__(
        self,
        system: CoarseSystem | FineSystem,
        grid: TimeGrid,
        scheme: Scheme,
        loads: Sequence[Terms],
        initial: np.ndarray,
        tolerance: float,
        norms: Sequence[SquaredNorm] = (),
    ):
        self.system, self.grid, self.scheme = system, grid, scheme
        self.loads, self.initial = loads, initial
        self._ready: Any = ()
        self._ready_from, self._levels_at_once = 0, int(np.clip(4e6 // (1 + initial.size), 1, 32))
        self.level, self.z, self.last = 0, np.zeros(initial.shape), np.zeros(initial.shape)
        steps = min(scheme.startup, grid.steps) if isinstance(scheme, Split) else grid.steps
        self.stepper: Callable[..., np.ndarray] = Unsplit(system, grid, steps)
        self._split_levels = range(0)
        if isinstance(scheme, Corrected):
            assert isinstance(system, CoarseSystem)
            self.stepper = CorrectedStep(system, scheme, grid, tolerance, norms)
        elif isinstance(scheme, Split) and not grid.steady:
            assert isinstance(system, CoarseSystem)
            if system.varying:
                raise InputError(
                    "A plain split scheme needs constant matrices, but a transfer varies in time "
                    'or a well opens or shuts. Use scheme = "corrected" or "auto".'
                )
            check_stability(system, scheme, grid.lengths[0])
            self._split_levels = range(scheme.startup + 1, grid.whole_steps + 1)
        self._split: SplitStep | None = None
        #: Per scenario, the norm of an increment that the data up to the last watch can explain.
        self.explained = np.zeros(len(initial))
        #: The last level that the watch has passed.
        self.watched = 0
        #: The states of all levels, if a trial run has found them already.
        self.recorded: np.ndarray | None = None

    def state(self) -> State:
        return State(
            self.level, self.z, self.last, self.explained, getattr(self.stepper, "memory", Memory())
        )

    def resume(self, state: State) -> None:
        self.level, self.z, self.last, self.explained, memory = state
        if isinstance(self.stepper, CorrectedStep):
            self.stepper.memory = memory
        self.watched = self.level

    def step(self) -> None:
        level = self.level + 1
        self.system.move_to(level)
        if self.recorded is not None:
            self.last = self.recorded[level] - self.z
        elif level in self._split_levels:
            split = self._split or self._start_splitting()
            self.last = split(level, self.z, self._residual(level), self.last)
        else:
            self.last = self.stepper(level, self.z, self._residual(level), self.last)
        self.z, self.level = self.z + self.last, level
        if level % _WATCH_EVERY == 0:
            self.watch()

    def _residual(self, level: int) -> np.ndarray:
        """τ (f − B Z), with the load of `level`."""
        return (self._load(level) - self.system.stiffness(self.z)) * self.grid.lengths[level]

    def _load(self, level: int) -> np.ndarray:
        """The load of a level. Several are summed at once, so the shapes are read only once."""
        first, count = self._ready_from, self._levels_at_once
        if not first <= level < first + len(self._ready):
            self._ready_from = first = level
            self._ready = sum(terms.rows(slice(level, level + count)) for terms in self.loads)
        return self._ready[level - first]

    def watch(self) -> None:
        """Raise if the state is not finite, or has outgrown its data."""
        when = f"by t = {self.grid.times[self.level]:g} (step {self.level})"
        if self._split is not None and self.level in self._split_levels:
            # Backward Euler keeps ‖δⁿ⁺¹‖_K ≤ ‖δⁿ‖_K + τ ‖fⁿ⁺¹ − fⁿ‖_K⁻¹.
            levels = range(max(self.watched, 2), self.level + 1)
            [load] = self.loads
            changes = np.diff([load.coefficients(load.weights[level]) for level in levels], axis=0)
            self.explained = self.explained + abs(changes).sum(axis=0) @ self._shape_norms
            if not (self._norm(self.last) <= _GROWTH_ALLOWED * self.explained).all():
                raise RunError(
                    f"The solution grew beyond what its data can explain {when}: the split scheme "
                    'is unstable here. Use coupling = "diagonal" with the default mu and sigma, '
                    'coupling = "symmetric", or scheme = "corrected".'
                )
        elif not np.isfinite(self.system.dot(self.z, self.z)).all():
            raise RunError(f"The solution overflowed {when}. Check the units of the data.")
        self.watched = self.level

    def _norm(self, increment: np.ndarray) -> np.ndarray:
        system = self.system
        image = system.mass(increment) + self.grid.lengths[0] * system.stiffness(increment)
        return np.sqrt(abs(system.dot(increment, image)))

    def _start_splitting(self) -> SplitStep:
        system, step, unsplit = self.system, self.grid.lengths[0], self.stepper
        assert isinstance(unsplit, Unsplit) and isinstance(self.scheme, Split)
        assert isinstance(system, CoarseSystem)
        inverse = unsplit.solver(1)[0]
        shapes = self.loads[0].shapes.T
        self._shape_norms = step * np.sqrt(abs(system.dot(shapes, inverse(shapes))))
        if self.level == self.scheme.startup:
            # Splitting can spread an increment over functions that cancelled in it.
            diagonal = inverse.matrix.getDiagonal().array.copy()
            coming = inverse(self._residual(self.level + 1))
            if self.level == 1 and system.dot(self.initial, self.initial).any():
                # The trace of B settles Z⁰ where the storage is zero.
                self.last = self.z - system.solver(1, 1e-11 * step, 1)(self.initial)
            parts = abs(self.last) + abs(coming) + 1e-9 * abs(self.z)
            self.explained = np.sqrt(system.dot(parts, diagonal * parts))
        del inverse
        unsplit.release()
        self._split = SplitStep(system, self.scheme, step)
        return self._split

    def release(self) -> None:
        """Free the factors, once the last step is taken."""
        self.stepper, self._split = Unsplit(self.system, self.grid, 0), None
