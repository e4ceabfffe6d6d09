"""Choose the estimator that suits a space, and measure or grow the space with it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..basis.krylov.functions import GlobalFunctions
from ..basis.krylov.space import KrylovSpace
from ..basis.methods import BasisMethod
from ..basis.space import CoarseSpace
from ..basis.workload import Workload
from ..model.fine import FineModel
from ..stepping.schemes import AUTOMATIC, Implicit
from .growth import Finding, Goal, grow
from .krylov import KrylovEstimator, RunEstimator
from .sampled import SampleEstimator
from .scales import Assessment
from .seeds import new_part, with_background, with_probes
from .trials import trial_runs

# Each pass adds the global functions that measured the last one's error. One is mostly enough.
_MOST_PASSES = 5
_MANY = 200


@dataclass(frozen=True)
class Outcome:
    """A space for a run, its errors, and the run's states if they were found on the way."""

    space: CoarseSpace
    assessment: Assessment
    states: np.ndarray | None = None


class ErrorControl:
    """Measures and mends the error of spaces on one model. Every method is collective."""

    def __init__(self, model: FineModel, goal: Goal):
        self.model, self.goal, self._passes, self._best = model, goal, 0, np.inf
        self._is_choosy = False

    @cached_property
    def workload(self) -> Workload:
        return Workload(self.model, self.goal.tolerance)

    def meet_tolerance(
        self, start: CoarseSpace, method: BasisMethod, budget: float = np.inf, is_new: bool = True
    ) -> Outcome | None:
        """Grow the space that a method starts from, until it meets the tolerance.

        With a `budget` in seconds this is only an attempt, and gives None if it fails. Without one
        it gives the best that it has found. A space that is not new may be good enough as it is.
        """
        model, goal, is_attempt = self.model, self.goal, budget < np.inf
        start = with_background(model, start)
        if start.local is not None:
            if is_attempt or self._samples_are_cheaper(start):
                if is_new:
                    start = with_probes(model, start, self.workload.solver(for_samples=True))
                found = self._by_samples(start, budget).meet_tolerance(start, method)
                if found or is_attempt:
                    return found and Outcome(*found)
            grow(model, start, method, self, self.workload.tolerance, _MOST_PASSES)
            return self._best_outcome
        lifting, inputs = model.lifting_for(start), self.workload.inputs
        krylov = KrylovSpace(model, lifting, self.workload.solver(), None, start.spanning, inputs)
        if self.workload.has_many_wells:
            krylov.follow_residual()
        estimator = KrylovEstimator(krylov, self.workload, goal, budget)
        errors, is_enough = estimator.meet_tolerance(method, not is_new)
        if is_attempt and not self._worst(errors) <= self.workload.tolerance:
            return None
        if not is_enough:
            shift = self.workload.solver().shift
            start = start.with_global(GlobalFunctions.spanning(model.operators, krylov.span, shift))
        # The steps on many dense functions would take as long as a round.
        is_reused = not is_enough and start.size > _MANY and isinstance(goal.scheme, Implicit)
        states = krylov.y if is_reused else None
        del krylov, estimator
        return Outcome(start, self.assess(start) if goal.scheme.needs_blocks else errors, states)

    def assess(self, space: CoarseSpace) -> Assessment:
        """The errors of a run on the space as it is."""
        found = self._by_samples(space).measure(space) if self._samples_are_cheaper(space) else None
        return found or self.measure(space, wants_bound=True)[0]

    def measure(
        self, space: CoarseSpace, wants_bound: bool = False
    ) -> tuple[Assessment, RunEstimator]:
        """Those errors by global functions, and the estimator that holds the functions.

        A scheme with blocks also gets its distance from the unsplit run. If the unsplit matrix
        cannot be factored, a corrected run stands in for that.
        """
        model, goal, count = self.model, self.goal, len(self.model.names)
        schemes = [goal.scheme.on(space)]
        unsplit = AUTOMATIC.on(space) if schemes[0].needs_blocks else schemes[0]
        if type(unsplit) is not type(schemes[0]):
            schemes.insert(0, unsplit)
        lifting, run = trial_runs(model, space, schemes, goal)
        split = None
        if len(schemes) > 1:
            split = run.states[:, :count] - run.states[:, count:]
            run = replace(run, course=model.grid.course(run.states[:, :count]))
        solver, inputs = self.workload.solver(), self.workload.inputs
        krylov = KrylovSpace(model, lifting, solver, run, None, inputs)
        estimator = RunEstimator(krylov, self.workload, goal)
        if wants_bound and not (space.local or model.changes or split is not None):
            # The bound of an exact run needs its modes.
            arguments = model, lifting, solver, None, space.spanning, inputs
            estimator.bound_the_start(KrylovSpace(*arguments) if model.grid.is_exact else krylov)
        return estimator.measure(split), estimator

    def estimate(self, model: FineModel, space: CoarseSpace) -> Finding:
        """As an `Estimator`: local functions lack the global ones that measured their error."""
        found, estimator = self.measure(space)
        error, self._passes = self._worst(found), self._passes + 1
        if error < self._best or self._passes == 1:
            self._best_outcome = Outcome(space, found)
        has_stalled, self._best = error > 0.8 * self._best, min(error, self._best)
        if self._passes == _MOST_PASSES or (has_stalled and not self._is_choosy):
            return Finding(space, error)
        # Functions that the space nearly holds can spoil it, but they alone mend its rounding.
        is_seeded = space.spanning.size and model.forcing.initial.shapes.size
        self._is_choosy = bool(is_seeded and not has_stalled)
        if not self._is_choosy:
            return Finding(space, error, estimator.needed_functions)
        return Finding(space, error, lambda: new_part(model, space, estimator.needed_functions()))

    def _worst(self, found: Assessment) -> float:
        return float(found.basis.promised(self.goal.first_level).max())

    def _samples_are_cheaper(self, space: CoarseSpace) -> bool:
        """Whether samples of the error measure and mend it sooner than global functions do."""
        work = self.workload
        if space.counts is None or self.goal.scheme.needs_blocks or self.model.grid.steady:
            return False
        by_samples = work.local_functions(space.counts.shape, space.size, space.is_in_pieces)
        return by_samples < work.global_functions()

    def _by_samples(self, space: CoarseSpace, budget: float = np.inf) -> SampleEstimator:
        goal = replace(self.goal, scheme=self.goal.scheme.on(space))
        return SampleEstimator(self.workload, goal, budget)
