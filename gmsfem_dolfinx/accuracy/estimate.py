"""Estimate the error of a run by adding global functions until the solution settles.

The estimate of a run on a given basis is its distance from the settled solution, plus what that
still changed in its last rounds. A basis that is grown here keeps all its functions, and its
estimate is that change alone: the error of the solution a few rounds earlier, and so a cautious one.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..parallel.collective import progress
from .directions import ENV, MOST_DIRECTIONS, ShiftedSolver
from .norms import Errors, Meter, Scales
from .trajectory import Trajectory

_MOST_ROUNDS = 300
# An error is known well enough once it changes by less than this share, or is below the floor.
_SETTLED, _NEGLIGIBLE = 0.15, 1e-6
# Rounding in the solves leaves about this much, and no estimate claims less.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Assessment:
    """The errors of a run against the fine solution, per scenario."""

    total: Errors
    #: Those of the unsplit run on the same basis, and the distance from that if the run is split.
    basis: Errors
    splitting: Errors | None
    #: Fine vectors: the basis's error at the end time, and each node's worst share of u's range.
    final_error: np.ndarray
    worst_error: np.ndarray

    @classmethod
    def exact(cls, levels: int, nodes: int, scenarios: int) -> "Assessment":
        """Of the fine solve itself."""
        errors = Errors(*np.zeros((4, scenarios)), then=np.zeros((levels, scenarios)))
        nothing = np.broadcast_to(0.0, (nodes, scenarios))
        return cls(errors, errors, None, nothing, nothing)


class Refinement:
    """The rounds of one reduction. Every method is collective.

    Args:
        tolerance: what the run is held to from `first_level` on, if anything.
        may_add: whether a round of so many functions is affordable, given how many there are.
    """

    def __init__(
        self,
        meter: Meter,
        solver: ShiftedSolver,
        tolerance: float | None,
        first_level: int,
        may_add: Callable[[int, int], bool],
    ):
        self.meter, self.reduction, self.solver = meter, meter.reduction, solver
        self.tolerance, self.first_level, self.may_add = tolerance, first_level, may_add
        self._start = self._earlier = self.reduction.y

    def needed_functions(self) -> np.ndarray:
        """The functions without those of the last rounds, which only confirmed the estimate."""
        return self.reduction.span.functions[:, : self._earlier.shape[2]]

    def estimate(self, split: np.ndarray | None = None) -> Assessment:
        """The error of the reduction's run, or of the run whose states are lower by `split`.

        If it is over the tolerance, the rounds go on until their functions can mend it.
        """
        tolerance = self.tolerance or np.inf
        floor = max(_NEGLIGIBLE, 0.01 * (self.tolerance or 0.0))
        for change, rough, rough_error in self._rounds():
            if (rough > np.maximum(_SETTLED * np.minimum(rough_error, 1), floor)).any():
                continue
            scales = self.meter.scales()
            error = self._promised(self.reduction.since(self._start), scales)
            allowed = np.maximum(_SETTLED * np.minimum(error, 1), min(floor, 0.1 * tolerance))
            # No inflow is reported, so it only has to be known against the tolerance.
            allowed[3] = np.maximum(allowed[3], 0.1 * tolerance)
            if (error + allowed > tolerance).any():
                allowed = np.minimum(allowed, 0.3 * tolerance)
            if (self._promised(change, scales) <= allowed).all():
                break
        return self._assessment(self._start, split)

    def meet_tolerance(self) -> tuple[Assessment, bool]:
        """The assessment, and whether the functions at the start are enough without the new ones."""
        assert self.tolerance is not None
        for change, rough, rough_error in self._rounds():
            if (rough > self.tolerance).any():
                continue
            scales = self.meter.scales()
            if (rough + rough_error <= self.tolerance).all() and self._start.size:
                found = self._assessment(self._start, None, scales)
                if self._meets(found):
                    return found, True
            if self._meets(found := self._assessment(None, None, scales)):
                return found, False
        return self._assessment(None, None), False

    def _meets(self, found: Assessment) -> bool:
        assert self.tolerance is not None
        worst = found.total.promised(self.first_level).max()
        return bool(worst <= max(self.tolerance, 2 * _ROUNDING))

    def _promised(self, error: Trajectory, scales: tuple[Scales, np.ndarray]) -> np.ndarray:
        return self.meter.errors(error, *scales).promised(self.first_level)

    def _window(self) -> float:
        """The rounds over which the change is taken: enough to halve the error at the least.

        A round shrinks it by exp(−2 √(sτ)) at the worst. Rough solves need one round more.
        """
        grid = self.reduction.grid
        rate = 1.0 if grid.steady else math.sqrt(self.solver.shift * grid.lengths[1])
        return max(ENV("W", 2), math.ceil(ENV("WR", 0.5) / rate)) + self.solver.iterates * ENV(
            "WI", 1
        )

    def _rounds(self) -> Iterator[tuple[Trajectory, np.ndarray, np.ndarray]]:
        """After each round, once there are enough: the change over the window.

        With it come two figures that are cheap to find: that change in energy, and the whole
        correction in energy, both relative to the solution's peak.
        """
        reduction, meter = self.reduction, self.meter
        earlier, credit, latest = [(0.0, reduction.y)], 0.0, 1.0
        goal = self.tolerance or 0.02
        for done in range(_MOST_ROUNDS):
            loads = reduction.residual_directions()
            if not self.may_add(loads.shape[1], reduction.y.shape[2]):
                return
            progress.get()("Global functions", done, done + 3)
            # A solve that changes the solution little need not be exact.
            reduction.grow(
                loads, float(np.clip(ENV("ACC", 0.3) * goal / latest, 1e-6, ENV("AMAX", 0.1)))
            )
            # A round that could not take all directions counts for less.
            credit += 1.0 if loads.shape[1] < MOST_DIRECTIONS - 2 else 1 / 3
            peak = meter.peak_energy()
            latest = max(float((meter.worst_energy(earlier[-1][1]) / peak).max()), 1e-300)
            earlier.append((credit, reduction.y))
            while credit - earlier[1][0] >= self._window() - 1e-9:
                del earlier[0]
            self._earlier = earlier[0][1]
            if ENV("DBG", 0):
                print(
                    done,
                    loads.shape[1],
                    reduction.y.shape[2],
                    latest,
                    self.solver._solver.iterations,
                )
            if credit - earlier[0][0] >= self._window() - 1e-9:
                rough = (meter.worst_energy(y) / peak for y in (self._earlier, self._start))
                yield reduction.since(self._earlier), *rough

    def _assessment(
        self,
        start: np.ndarray | None,
        split: np.ndarray | None,
        scales: tuple[Scales, np.ndarray] | None = None,
    ) -> Assessment:
        """Of the solution with the coefficients `start`; with None, of the present one."""
        meter, reduction = self.meter, self.reduction
        scales, error = scales or meter.scales(), reduction.since(self._earlier)
        change, worst = meter.errors_and_map(error, *scales)
        total = basis = change = change.at_least(_ROUNDING)
        if start is not None:
            error = reduction.since(start)
            found, worst = meter.errors_and_map(error, *scales)
            total = basis = found + change
        splitting = None
        if split is not None:
            splitting = meter.errors(Trajectory(0 * error.a, split), *scales)
            found, worst = meter.errors_and_map(Trajectory(error.a, split), *scales)
            total = found + change
        last = np.full(reduction.scenarios, reduction.grid.steps)
        return Assessment(total, basis, splitting, meter.fields(error, last), worst)
