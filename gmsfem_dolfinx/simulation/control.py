"""Estimate a basis's error for a task, and add functions until it meets its tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..accuracy.estimate import Assessment, Refinement
from ..accuracy.inputs import count_inputs
from ..accuracy.norms import Meter
from ..accuracy.reduction import Reduction
from ..accuracy.seeds import seed_functions
from ..accuracy.solver import ShiftedSolver, run_shift
from ..basis.global_functions import GlobalFunctions
from ..basis.settings import DEFAULT_TOLERANCE
from ..coarse.lifted import LiftedLoads
from ..coarse.space import CoarseSpace
from ..stepping.linear import free_dropped
from ..stepping.schemes import Corrected, Scheme, Split
from .costs import Workload
from .discrete import DiscreteProblem
from .localizing import LocalRefinement
from .systems import choose_scheme
from .trials import LONGEST_HISTORY, trial_runs

# Each pass adds the global functions that measured the last one's error. One is mostly enough.
_MOST_PASSES = 5
# Local functions hold the slow modes already, so their samples are taken nearer to the time step.
_LOCAL_SHIFT = 4


@dataclass(frozen=True)
class Outcome:
    """A basis for a task, with its errors unless it is the fine grid."""

    basis: CoarseSpace
    assessment: Assessment | None
    #: The states of the task's own run, if they were found on the way.
    states: np.ndarray | None = None


class ErrorControl:
    """Measures and mends the error of a basis for one problem. Every method is collective.

    Args:
        first_level: from here on, the tolerance also holds against the energy at each level.
        tolerance: the basis's, if it has one.
    """

    def __init__(self, discrete: DiscreteProblem, first_level: int, tolerance: float | None):
        self.discrete, self.first_level, self.tolerance = discrete, first_level, tolerance
        self._solver: ShiftedSolver | None = None

    @cached_property
    def workload(self) -> Workload:
        discrete = self.discrete
        inputs = count_inputs(discrete.space, discrete.forcing)
        return Workload(
            discrete.grid.steps,
            len(discrete.names),
            *inputs,
            self.tolerance or DEFAULT_TOLERANCE,
            max(discrete.grid.duration / discrete.grid.shortest, discrete.grid.steps),
        )

    def meets_tolerance(self, found: Assessment) -> bool:
        assert self.tolerance is not None
        return bool(found.basis.promised(self.first_level).max() <= self.tolerance)

    def solver(self, for_samples: bool = False) -> ShiftedSolver:
        """The one fine solver. Its first use decides its kind and its shift."""
        if self._solver is None:
            discrete, costs = self.discrete, self.discrete.costs
            kind = costs.sample_solver() if for_samples else costs.global_solver(self.workload)
            advice = "Use more machines, or fixed modes with output.estimate = false."
            costs.require_solver(kind, "The error estimate", advice)
            shift = run_shift(discrete.grid) * (_LOCAL_SHIFT if for_samples else 1)
            self._solver = ShiftedSolver(discrete.fine_system, shift, kind, costs.fallback(kind))
        return self._solver

    def release(self) -> None:
        """Free the fine solver."""
        self._solver = None
        free_dropped(self.discrete.space.comm)

    def grow_global(
        self, basis: CoarseSpace, may_go_on: Callable[[int, int], bool] | None = None
    ) -> Outcome:
        """A basis of global functions alone that meets the tolerance, from those of `basis`.

        `may_go_on` is told the width of each round and the size so far, and can end the rounds.
        """
        assert self.tolerance is not None
        discrete, start, solver = self.discrete, basis.functions.spanning, self.solver()
        if not discrete.space.comm.allreduce(int(discrete.space.free.any())):
            return Outcome(basis.as_fine(), None)
        if not start.size:
            start = seed_functions(solver, discrete.forcing, 0.1 * self.tolerance)
        lifted = LiftedLoads(discrete.space, discrete.forcing, discrete.grid, start.lift)
        reduction = Reduction(lifted, solver, None, start, self.workload.inputs)
        found, is_enough = self._refinement(reduction, may_go_on).meet_tolerance()
        if is_enough and start is basis.functions.spanning:
            return Outcome(basis, found)
        spanning = start if is_enough else reduction.span.as_functions()
        return Outcome(basis.with_global(spanning), found)

    def enrich_local(self, basis: CoarseSpace, scheme: Scheme) -> Outcome:
        """The basis with the functions that its tolerance needs beside its local ones."""
        if self._localizes(basis, scheme) and (outcome := self.localize(basis, scheme)):
            return outcome
        best = np.inf
        for passes in range(1, _MOST_PASSES + 1):
            found, new = self._assess_globally(basis, scheme)
            error = found.basis.promised(self.first_level).max()
            if self.meets_tolerance(found) or error > 0.8 * best or passes == _MOST_PASSES:
                break
            values = np.vstack([basis.functions.spanning.values.T, new.T]).T
            spanning = GlobalFunctions.of(self.discrete.space, values, self.solver().shift)
            basis, best = basis.with_global(spanning), error
        return Outcome(basis, found)

    def localize(self, basis: CoarseSpace, scheme: Scheme) -> Outcome | None:
        """The basis with the local functions that its tolerance needs; None if they stall."""
        found = self._local_refinement(basis, scheme).meet_tolerance(basis)
        return Outcome(*found) if found else None

    def assess(self, basis: CoarseSpace, scheme: Scheme) -> Assessment:
        """The errors of a run on the basis as it is."""
        found = None
        if self._localizes(basis, scheme):
            found = self._local_refinement(basis, scheme).estimate(basis)
        return found or self._assess_globally(basis, scheme)[0]

    def _localizes(self, basis: CoarseSpace, scheme: Scheme) -> bool:
        """Whether local functions are the cheaper way to measure and mend this basis's error."""
        work, costs = self.workload, self.discrete.costs
        if (
            basis.functions.local is None
            or not isinstance(scheme, str)
            or self.discrete.grid.steady
        ):
            return False
        if 2 * basis.size * work.samples > LONGEST_HISTORY:
            return False
        local = costs.local_functions(work, basis.counts.shape, basis.size)
        return local < costs.global_functions(work)

    def _local_refinement(self, basis: CoarseSpace, scheme: Scheme) -> LocalRefinement:
        solver, scheme = self.solver(for_samples=True), choose_scheme(scheme, basis)
        return LocalRefinement(self.discrete, solver, scheme, self.first_level)

    def _assess_globally(self, basis: CoarseSpace, scheme: Scheme) -> tuple[Assessment, np.ndarray]:
        """The errors, and global functions that would mend them."""
        refinement, split = self._measuring(basis, scheme)
        return refinement.estimate(split), refinement.needed_functions()

    def error_shapes(
        self, basis: CoarseSpace, scheme: str, share: float
    ) -> tuple[Assessment, np.ndarray, float]:
        """One scenario's errors, and shapes that span them to this share of the tolerance.

        The shapes are scaled so that their energy norms are relative errors. With them comes the
        range of u on that scale.
        """
        refinement = self._measuring(basis, scheme)[0]
        found, scales = refinement.estimate(), refinement.meter.scales()[0]
        sizes = np.full(len(scales.energy_then), scales.energy[0])
        sizes[self.first_level :] = scales.energy_then[self.first_level :, 0]
        # An error that is small in energy may still be large at the nodes or in an inflow.
        promised = found.basis.promised(self.first_level)[:, 0]
        shown = np.clip(max(promised[0], promised[-1]) / max(promised.max(), 1e-300), 0.01, 1)
        allowed = share * (self.tolerance or DEFAULT_TOLERANCE)
        shapes = refinement.reduction.leading_shapes(shown * sizes, allowed)
        return found, shapes, float(scales.range[0] / (shown * scales.energy[0]))

    def _measuring(
        self, basis: CoarseSpace, scheme: Scheme
    ) -> tuple[Refinement, np.ndarray | None]:
        """The rounds that find a run's error, and the unsplit states less those of a split run."""
        discrete, count = self.discrete, len(self.discrete.names)
        scheme = choose_scheme("auto" if discrete.grid.steady else scheme, basis)
        schemes, unsplit = [scheme], choose_scheme("auto", basis)
        # If the unsplit matrix cannot be factored, a corrected run stands in for the unsplit one.
        if isinstance(scheme, Split) or (isinstance(scheme, Corrected) and unsplit == "euler"):
            schemes.insert(0, unsplit)
        lifted, run = trial_runs(discrete, basis, schemes)
        split = run.states[:, :count] - run.states[:, count:] if len(schemes) > 1 else None
        run = replace(run, states=np.ascontiguousarray(run.states[:, :count]))
        reduction = Reduction(lifted, self.solver(), run, None, self.workload.inputs)
        return self._refinement(reduction), split

    def _refinement(
        self, reduction: Reduction, may_go_on: Callable[[int, int], bool] | None = None
    ) -> Refinement:
        discrete = self.discrete

        def may_add(width: int, size: int) -> bool:
            fits = discrete.costs.room_for_functions(width + size // 6, self.workload.samples)
            return fits and (may_go_on is None or may_go_on(width, size))

        settle = discrete.floating.offsets if discrete.floating and discrete.grid.steady else None
        meter = Meter(reduction, settle)
        return Refinement(meter, self.solver(), self.tolerance, self.first_level, may_add)
