"""Estimate the error of a run by adding global functions until the solution settles.

The estimate of a run on a given basis is its distance from the settled solution, plus what that
still changed in its last rounds. A basis that is grown here keeps all its functions, and its
estimate is that change alone. This is the error of the solution a few rounds earlier, so it is
cautious.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..basis.settings import DEFAULT_TOLERANCE
from ..parallel.progress import progress
from .directions import MOST_DIRECTIONS
from .norms import INFLOW, Errors, Meter, Scales
from .solver import ShiftedSolver
from .trajectory import Trajectory

_MOST_ROUNDS = 300
# An error is known well enough once it changes by less than this share, or is below the floor.
_SETTLED, _NEGLIGIBLE = 0.15, 1e-6
# Rounding in the solves leaves about this much, and no estimate claims less.
_ROUNDING = 1e-9
# The change over too few rounds is scaled up to the full number, and by this factor besides.
_HASTE = 2.0
# The share of the error that a rough solve may leave. More would cost more rounds than it saves.
_ACCURACY = 1e-6, 0.03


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
        """The assessment of the fine solve itself, which has no error."""
        zero = np.zeros(scenarios)
        errors = Errors(zero, zero, zero, zero, np.zeros((levels, scenarios)))
        nothing = np.broadcast_to(0.0, (nodes, scenarios))
        return cls(errors, errors, None, nothing, nothing)


@dataclass(frozen=True)
class Progress:
    """The state of a reduction after a round. Its two figures are in energy, against u's peak."""

    #: The coefficients some rounds ago.
    earlier: np.ndarray
    #: The change since then, times this, bounds the error that is left.
    factor: float
    #: That bound, and the change since the start.
    left: np.ndarray
    gained: np.ndarray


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
        self._start = self.reduction.y
        self._latest: Progress | None = None

    def estimate(self, split: np.ndarray | None = None) -> Assessment:
        """The error of the reduction's run, or of the run whose states are lower by `split`.

        If it is over the tolerance, the rounds go on until their functions can mend it.
        """
        tolerance = self.tolerance or np.inf
        for now in self._rounds():
            # While the change is that since the start, the estimate counts it twice.
            small = 0.01 * (self.tolerance or 0.0) * (now.earlier is not self._start)
            floor = min(max(_NEGLIGIBLE, small), 0.1 * tolerance)
            if (now.left > np.maximum(_SETTLED * np.minimum(now.gained, 1), floor)).any():
                continue
            scales = self.meter.scales()
            found, left = self._assessment(self._start, None, scales)
            error, unknown = (e.promised(self.first_level) for e in (found.total, left))
            allowed = np.maximum(_SETTLED * np.minimum(error, 1), floor)
            # No inflow is reported, so it only has to be known against the tolerance.
            allowed[INFLOW] = np.maximum(allowed[INFLOW], 0.1 * tolerance)
            if (error > tolerance).any():
                allowed = np.minimum(allowed, 0.3 * tolerance)
            if (unknown <= np.maximum(allowed, _ROUNDING)).all():
                return found if split is None else self._assessment(self._start, split, scales)[0]
        return self._assessment(self._start, split, self.meter.scales())[0]

    def needed_functions(self) -> np.ndarray:
        """The functions without those of the last rounds, which only confirmed the estimate."""
        count = self._latest.earlier.shape[2] if self._latest else 0
        return self.reduction.span.functions[:, : count or None]

    def meet_tolerance(self) -> tuple[Assessment, bool]:
        """The assessment, and whether the functions at the start are enough without new ones."""
        assert self.tolerance is not None
        for now in self._rounds():
            if (now.left > self.tolerance).any():
                continue
            scales = self.meter.scales()
            if (now.left + now.gained <= self.tolerance).all():
                found = self._assessment(self._start, None, scales)[0]
                if self._meets(found):
                    return found, True
            if now.factor == 1 and self._meets(found := self._assessment(None, None, scales)[0]):
                return found, False
        return self._assessment(None, None, self.meter.scales())[0], False

    def _meets(self, found: Assessment) -> bool:
        assert self.tolerance is not None
        worst = found.total.promised(self.first_level).max()
        return bool(worst <= max(self.tolerance, 3 * _ROUNDING))

    def _window(self) -> int:
        """The rounds over which the change is taken: enough to halve the error at the least.

        A round shrinks it by exp(−2 √(sτ)) in the fastest modes, and likewise in the slowest.
        Rough solves can stall, which looks like convergence, so they get one round more. So do
        long runs, whose error can rest for a round while the fast modes take over from the slow.
        """
        grid, shift, rate = self.reduction.grid, self.solver.shift, 1.0
        if not grid.steady:
            rate = min(math.sqrt(shift * grid.shortest), 2 / math.sqrt(shift * grid.duration))
        return max(max(2, math.ceil(0.5 / rate)) + self.solver.iterates, 2 + (grid.steps > 100))

    def _rounds(self) -> Iterator[Progress]:
        reduction, meter = self.reduction, self.meter
        history, credit, change = [(0.0, reduction.y)], 0.0, 1.0
        for done in range(_MOST_ROUNDS):
            loads = reduction.residual_directions()
            if not self.may_add(loads.shape[1], reduction.y.shape[2]):
                return
            progress.get()("Global functions", done, done + 3)
            # A solve that changes the solution little need not be exact.
            accuracy = 0.1 * (self.tolerance or DEFAULT_TOLERANCE) / max(change, 1e-300)
            reduction.grow(loads, float(np.clip(accuracy, *_ACCURACY)))
            # A round that could not take all directions counts for less.
            credit += 1.0 if loads.shape[1] < MOST_DIRECTIONS - 2 else 0.25
            history.append((credit, reduction.y))
            while credit - history[1][0] >= self._window():
                del history[0]
            covered = (credit - history[0][0]) / self._window()
            factor, peak = 1.0 if covered >= 1 else _HASTE / covered, meter.peak_energy()
            wanted = history[-2][1], history[0][1], self._start
            changes = {id(y): y for y in wanted}
            changes = {key: meter.worst_energy(y) / peak for key, y in changes.items()}
            last, recent, gained = (changes[id(y)] for y in wanted)
            change = float(last.max())
            self._latest = Progress(history[0][1], factor, factor * recent, gained)
            yield self._latest

    def _assessment(
        self, start: np.ndarray | None, split: np.ndarray | None, scales: tuple[Scales, np.ndarray]
    ) -> tuple[Assessment, Errors]:
        """The errors of the solution with the coefficients `start`; None means the present one.

        With it comes the bound on the error that the present solution has left.
        """
        meter, reduction, now = self.meter, self.reduction, self._latest
        error = reduction.since(now.earlier if now else self._start)
        found, worst = meter.errors_and_map(error, *scales)
        left = found.times(now.factor, now.factor) if now else found.at_least(1.0)
        left = left.guarded().at_least(_ROUNDING)
        total = basis = left
        if start is not None:
            if now and start is not now.earlier:
                error = reduction.since(start)
                found, worst = meter.errors_and_map(error, *scales)
            total = basis = found + left
        splitting = None
        if split is not None:
            splitting = meter.errors_and_map(Trajectory(0 * error.a, split), *scales)[0]
            found, worst = meter.errors_and_map(Trajectory(error.a, split), *scales)
            total = found + left
        last = np.full(reduction.scenarios, reduction.grid.steps)
        return Assessment(total, basis, splitting, meter.fields(error, last), worst), left
