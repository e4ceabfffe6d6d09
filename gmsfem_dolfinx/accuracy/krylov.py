"""Find the error of a run by adding global functions to it.

With a constant A, the errors of global functions in energy and L2 are bounded from their residual.
All else is estimated by how much the solution still changes. A basis that is grown this way keeps
all its functions, and its estimate is the change over the last rounds. That is the error of the
solution a few rounds earlier, so it is cautious. The estimate of a run on a given basis is its
distance from the settled solution, plus that change.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.time_grid import Course
from ..basis.krylov.functions import Lack
from ..basis.krylov.space import KrylovSpace, metric_of
from ..basis.krylov.trajectory import Trajectory
from ..basis.methods import GLOBAL, BasisMethod
from ..basis.workload import Workload
from ..model.fine import FineModel
from ..parallel.progress import progress
from ..tolerances import (
    DEFAULT_TOLERANCE,
    HASTE,
    LEAST_ERROR,
    NEGLIGIBLE,
    NODE_FLOOR,
    OUTPUT_MARGIN,
    SETTLED,
    SHOCK_MARGIN,
)
from .growth import Finding, Goal, grow
from .norms import ErrorNorms
from .residual import Bound, residual_bound
from .scales import NODE, OUTPUTS, Assessment, Errors, Scales

_MOST_ROUNDS = 300
# The share of the error that a rough solve may leave. More would cost more rounds than it saves.
_ACCURACY = 1e-6, 0.03
# The bound takes more solves than a round, so it waits until it is likely to pass. It is about so
# many times the next round's change, and may come out this share of what the last one suggests.
_LOOSENESS, _HOPE = 2.0, 0.85


@dataclass(frozen=True)
class _Change:
    """How the solution has moved. The two figures are in energy, against u's peak."""

    #: The coefficients some rounds ago.
    earlier: Course
    #: The change since then, times this, bounds the error that is left.
    factor: float
    #: That bound, and the change since the start.
    left: np.ndarray
    gained: np.ndarray


class _Rounds:
    """Follows a `KrylovSpace` from round to round. Every method is collective.

    The `budget` is the seconds that another method would take.
    """

    def __init__(self, krylov: KrylovSpace, work: Workload, goal: Goal, budget: float = math.inf):
        self.krylov, self.norms, self.work = krylov, ErrorNorms(krylov), work
        self.tolerance, self.first_level, self.budget = goal.tolerance, goal.first_level, budget
        self._start, self._history = krylov.course, [(0.0, krylov.course)]
        self._done, self._credit, self._spent, self._last_change = 0, 0.0, 0.0, 1.0
        self._latest: _Change | None = None
        #: The last round's change over the one before.
        self._shrink = 1.0
        #: The bound for the solution at the start, and the functions that the latest bound took.
        self._first_bound: Bound | None = None
        self._ready: Lack | None = None

    def estimate(self, model: FineModel, space: KrylovSpace) -> Finding:
        return Finding(space, self._judged(self._change()) if self._done else math.inf, self._lack)

    def _judged(self, change: _Change) -> float:
        raise NotImplementedError

    def _accuracy(self) -> float:
        """A solve that changes the solution little need not be exact."""
        accuracy = 0.1 * (self.tolerance or DEFAULT_TOLERANCE) / max(self._last_change, 1e-300)
        return float(np.clip(accuracy, *_ACCURACY))

    def _bound(self, krylov: KrylovSpace, peak: np.ndarray, by_level: np.ndarray) -> Bound | None:
        """That of the present solution. Its solves serve the next round, if there is one."""
        weights, first = np.ones(self.krylov.grid.steps + 1), self.first_level
        weights[first:] = (peak / by_level[first:]).max(axis=1)
        bound, self._ready = residual_bound(krylov, weights, self._accuracy())
        return bound

    def bound_the_start(self, krylov: KrylovSpace) -> None:
        """Call it before the rounds, if the first functions may be enough and A is constant."""
        self._last_change = 0.0
        self._first_bound = self._bound(krylov, *self.norms.rough_energy_scales())

    def _lack(self) -> Lack | None:
        ready, self._ready = self._ready, None
        loads = ready.shapes if ready else self.krylov.residual_directions()
        if not self._can_afford(loads.shape[1], self.krylov.y.shape[2]):
            return None
        progress.get()("Global functions", self._done, self._done + 3)
        # A round that could not take all directions counts for less.
        self._credit += 1.0 if loads.shape[1] < self.krylov.most_directions else 0.25
        self._done += 1
        return ready or self.krylov.lack(loads, self._accuracy())

    def _can_afford(self, width: int, size: int) -> bool:
        """Whether a round fits in memory, and the rounds to come should stay within the budget.

        What is spent is lost either way, so it only limits rounds that do not end.
        """
        if not self.work.costs.room_for_functions(width + size // 6, self.work.samples):
            return False
        cost = self.work.global_round(self.krylov.solver.kind, width, size)
        self._spent, coming = self._spent + cost, self.work.global_rounds() - self._done - 1
        return cost * max(coming // 2, 2) < self.budget and self._spent < 2 * self.budget

    def _window(self) -> int:
        """The rounds over which the change is taken: enough to halve the error at the least.

        A round shrinks it by exp(−2 √(sτ)) in the fastest modes, and likewise in the slowest.
        Rough solves can stall, which looks like convergence, so they get one round more. So do
        long runs, whose error can rest for a round while the fast modes take over from the slow.
        """
        grid, shift, rate = self.krylov.grid, self.krylov.solver.shift, 1.0
        iterates = self.krylov.solver.iterates
        if not grid.steady:
            rate = min(math.sqrt(shift * grid.quickest), 2 / math.sqrt(shift * grid.duration))
        # A formula with a lag leaves fast modes to swing, and their error can rest too.
        by_rate = max(2, math.ceil(0.5 / rate)) + iterates + bool(grid.lag)
        return max(by_rate, 2 + (grid.steps > 100))

    def _change(self) -> _Change:
        """Take note of the round that has just ended."""
        history, window = self._history, self._window()
        history.append((self._credit, self.krylov.course))
        while self._credit - history[1][0] >= window:
            del history[0]
        covered, peak = (self._credit - history[0][0]) / window, self.norms.rough_energy_scales()[0]
        factor = 1.0 if covered >= 1 else HASTE / covered
        wanted = history[-2][1], history[0][1], self._start
        distinct = {id(y): y for y in wanted}
        changes = {key: self.norms.worst_energy(y) / peak for key, y in distinct.items()}
        last, recent, gained = (changes[id(y)] for y in wanted)
        self._shrink = min(float(last.max()) / max(self._last_change, 1e-300), 1.0)
        self._last_change = float(last.max())
        self._latest = _Change(history[0][1], factor, factor * recent, gained)
        return self._latest

    def _since(self, earlier: Course) -> Trajectory:
        """The change since an earlier round, with a margin where it is only roughly known."""
        change, shocks = self.krylov.since(earlier), self.krylov.lifting.shocks
        if self.krylov.run and change.rates:
            change.a[shocks] *= SHOCK_MARGIN
            change.rates.a[shocks] *= SHOCK_MARGIN
        return change

    def _assessment(
        self, start: Course | None, split: np.ndarray | None, scales: Scales
    ) -> tuple[Assessment, Errors]:
        """The errors of the solution with the coefficients `start`; None means the present one.

        With it comes the bound on the error that the present solution has left.
        """
        norms, krylov, now = self.norms, self.krylov, self._latest
        error = self._since(now.earlier if now else self._start)
        found, worst = norms.errors_and_map(error, scales)
        left = found.times(now.factor, now.factor) if now else found.at_least(1.0)
        left = replace(left, outputs=OUTPUT_MARGIN * left.outputs)
        left = left if krylov.run else norms.with_typical_probes(left, scales)
        left = replace(left.guarded().at_least(LEAST_ERROR), outputs=left.outputs)
        total = basis = left
        if start is not None:
            if now and start is not now.earlier:
                error = self._since(start)
                found, worst = norms.errors_and_map(error, scales)
            total = basis = found + left
        splitting = None
        if split is not None:
            splitting = norms.errors_and_map(Trajectory(0 * error.a, split), scales)[0]
            found, worst = norms.errors_and_map(Trajectory(error.a, split), scales)
            total = found + left
        last = np.full(krylov.scenarios, krylov.grid.steps)
        bound = {}
        if self._first_bound and start is self._start:
            bound = self._first_bound.relative(scales, self.tolerance or DEFAULT_TOLERANCE)
        fields = norms.fields(error, last), worst
        return Assessment(total, basis, splitting, *fields, scales.outputs, bound), left


class KrylovEstimator(_Rounds):
    """The error of the solution on the global functions themselves."""

    def meet_tolerance(self, method: BasisMethod, may_be_enough: bool) -> tuple[Assessment, bool]:
        """Grow them. With their errors comes whether those at the start were enough."""
        self._goal = max(self.tolerance or DEFAULT_TOLERANCE, 3 * LEAST_ERROR)
        # The bound over the last change, once a bound has been too large.
        self._bound_per_change = 0.0
        self._is_bounded = not self.krylov.model.changes
        if self._is_bounded and may_be_enough:
            self.bound_the_start(self.krylov)
            self._is_bounded = self._first_bound is not None
        if grow(self.krylov.model, self.krylov, method, self, self._goal, _MOST_ROUNDS)[1]:
            return self._found
        return self._assessment(None, None, self.norms.scales())[0], False

    def _judged(self, change: _Change) -> float:
        # The change in energy is cheap to find, so all else waits until that is small.
        error, tolerance = math.inf, self.tolerance or DEFAULT_TOLERANCE
        likely = self._last_change * (self._bound_per_change or _LOOSENESS * self._shrink)
        is_near = self._is_bounded and max(likely, NODE_FLOOR * change.left.max()) <= tolerance
        if not is_near and (change.left > tolerance).any():
            return error
        scales, may_keep = self.norms.scales(), (change.left + change.gained <= tolerance).all()
        # Functions that could have had a bound are not kept without one.
        may_keep &= self._first_bound is not None or not self._is_bounded
        for start in [self._start] * bool(may_keep) + [None] * (change.factor == 1):
            found = self._assessment(start, None, scales)[0]
            unbounded = found.total.promised(self.first_level)[[NODE, OUTPUTS]]
            if start is None and self._is_bounded and unbounded.max() <= self._goal:
                bound = self._bound(self.krylov, scales.energy, scales.energy_by_level)
                found = replace(found, bound=bound.relative(scales, tolerance) if bound else {})
                self._is_bounded = bound is not None
            errors = replace(found.total, **found.bound)
            self._found = replace(found, total=errors, basis=errors), start is not None
            if (error := errors.promised(self.first_level).max()) <= self._goal:
                break
            if start is None and found.bound:
                self._bound_per_change = _HOPE * error / max(self._last_change, 1e-300)
        return error


class RunEstimator(_Rounds):
    """The error of a run on a given basis, from global functions for what that run lacks."""

    def measure(self, split: np.ndarray | None = None) -> Assessment:
        """The errors of the run, or of the one whose states are lower by `split`.

        If they are over the tolerance, the rounds go on until their functions can mend them.
        """
        is_known = grow(self.krylov.model, self.krylov, GLOBAL, self, 1.0, _MOST_ROUNDS)[1]
        if is_known and split is None:
            return self._found
        scales = self._scales if is_known else self.norms.scales()
        return self._assessment(self._start, split, scales)[0]

    def _judged(self, change: _Change) -> float:
        """What is still unknown of the error, over what may stay unknown."""
        tolerance = self.tolerance or np.inf
        # While the change is that since the start, the estimate counts it twice.
        small = 0.01 * (self.tolerance or 0.0) * (change.earlier is not self._start)
        floor = min(max(NEGLIGIBLE, small), 0.1 * tolerance)
        if (change.left > np.maximum(SETTLED * np.minimum(change.gained, 1), floor)).any():
            return math.inf
        self._scales = self.norms.scales()
        self._found, left = self._assessment(self._start, None, self._scales)
        error, unknown = (one.promised(self.first_level) for one in (self._found.total, left))
        allowed = np.maximum(SETTLED * np.minimum(error, 1), floor)
        # A faint output settles late, so it only has to be known against the tolerance.
        allowed[OUTPUTS] = np.maximum(allowed[OUTPUTS], 0.1 * tolerance)
        if (error > tolerance).any():
            allowed = np.minimum(allowed, 0.3 * tolerance)
        return float((unknown / np.maximum(allowed, LEAST_ERROR)).max())

    def needed_functions(self) -> Lack:
        """The functions without those of the last rounds, which only confirmed the estimate."""
        count = self._latest.earlier.states.shape[2] if self._latest else 0
        shift = self.krylov.solver.shift
        shapes = self.krylov.span.functions[:, : count or None]
        return Lack(shapes, shift, metric_of(self.krylov.model, shift))
