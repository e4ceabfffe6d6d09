"""Estimate the error of local functions from a few samples, for data with many independent inputs.

Global functions need fine solves for each input. Here a round takes a few samples of the error,
cuts them into local functions, and runs again. The change between two runs is known exactly. What
error is left follows from how far the samples have shrunk, and from a march on them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..basis.krylov.functions import Lack
from ..basis.krylov.space import KrylovSpace
from ..basis.krylov.trajectory import Trajectory
from ..basis.methods import LOCALIZED, BasisMethod
from ..basis.space import CoarseSpace
from ..basis.workload import LONGEST_HISTORY, Workload
from ..model.fine import FineModel
from ..model.lifting import Lifting
from ..tolerances import DEFAULT_TOLERANCE, FAR_OFF, SAFETY, SETTLED_BY_SAMPLES, STALLED, UNSEEN
from .growth import Finding, Goal, grow
from .norms import ErrorNorms
from .samples import ErrorSamples, Sampler
from .scales import OUTPUTS, Assessment, Scales
from .trials import trial_runs

# After so many rounds, global functions take over. They cost more, but they do not stall.
_MOST_ROUNDS = 8

# A round may leave this share of the tolerance in the samples. The next estimate comes to some
# four times that, and one more round costs far more than a few more functions.
_LEFT = 0.18
# Samples of a run that is far off are far too large, so the first round leaves this share of them.
_FIRST_LEFT = 0.001
# The passes through the time scales, for samples below the tolerance, above it, and far above it.
_DEPTHS = 3, 6, 12
# After the first rounds, none leaves less than this share of the error.
_BEST_SHRINK = 0.4


@dataclass(frozen=True)
class Round:
    """A space, the run on it, and what is known of its error."""

    space: CoarseSpace
    norms: ErrorNorms
    scales: Scales
    sampling: Sampler
    samples: ErrorSamples

    @property
    def states(self) -> np.ndarray:
        assert self.norms.run is not None
        return self.norms.run.states

    def since(self, earlier: "Round") -> Trajectory:
        """This round's solution less that of an earlier one, whose functions it has too."""
        mine, theirs = (np.append(np.asarray(one.space.counts), 0) for one in (self, earlier))
        counts = np.append(theirs[:-1], earlier.space.size - theirs.sum())
        gained = np.cumsum(mine) - mine - (np.cumsum(theirs) - theirs)
        places = np.arange(earlier.space.size) + np.repeat(gained, counts)
        source, is_old = np.zeros((2, self.space.size), int)
        source[places], is_old[places] = np.arange(len(places)), 1

        def change(mine: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            found = theirs.take(source, axis=2)
            found *= -1.0 * is_old
            found += mine
            return found

        now, then = (one.norms.krylov.solution() for one in (self, earlier))
        rates = now.rates and Trajectory(0 * now.rates.a, change(now.rates.z, then.rates.z))  # type: ignore[arg-type, union-attr]
        return Trajectory(0 * now.a, change(self.states, earlier.states), rates)


class SampleEstimator:
    """Every method is collective. The first two give None if the rounds stall.

    They also give up once the rounds to come would take longer than the `budget`, in seconds.
    """

    def __init__(self, work: Workload, goal: Goal, budget: float = math.inf):
        self.model, self.solver, self.goal = work.model, work.solver(for_samples=True), goal
        self._work, self._budget = work, budget
        self._tolerance, self._done = goal.tolerance or DEFAULT_TOLERANCE, 0
        self._random = np.random.default_rng(0)
        self._best: Any = None

    def meet_tolerance(
        self, space: CoarseSpace, method: BasisMethod
    ) -> tuple[CoarseSpace, Assessment, np.ndarray] | None:
        """A space that meets the tolerance, its errors, and the states of the run on it."""
        self._judge = SampleEstimator._of_a_good_space
        grow(self.model, space, method, self, self._tolerance, _MOST_ROUNDS + 1)
        return self._best

    def measure(self, space: CoarseSpace) -> Assessment | None:
        """The errors of a run on the space as it is."""
        self._judge = SampleEstimator._of_the_first_space
        grow(self.model, space, LOCALIZED, self, self._tolerance, _MOST_ROUNDS + 1)
        return self._best

    def estimate(self, model: FineModel, space: CoarseSpace) -> Finding:
        self._done += 1
        if self._done == 1:
            self._first = self._last = self._round(space, None, False)
            return Finding(space, math.inf, self._lack)
        if space.local_size * model.grid.steps * len(model.names) > 0.9 * LONGEST_HISTORY:
            return Finding(space, math.inf)
        # A change from a solution that was nowhere near says little of what is left.
        before, was_near = self._last, self._last.samples.energy < FAR_OFF
        self._last = self._round(space, before.norms.lifting, was_near)
        old, new = before.samples, self._last.samples
        if min(shrunk := (new.energy / old.energy, new.nodal / old.nodal)) > STALLED:
            return Finding(space, math.inf)
        is_near = was_near and new.energy < FAR_OFF
        is_near = is_near and new.energy < max(self._tolerance, 0.3 * self._first.samples.energy)
        left = self._left(before, *shrunk) if is_near else None
        if left and self._judge(self, left):
            return Finding(space, 0.0)
        error = max(self._promised(left).max() if left else 2 * new.energy, self._tolerance)
        coming = math.log(error / self._tolerance) / -math.log(
            np.clip(shrunk[0], _BEST_SHRINK, STALLED)
        )
        assert space.counts is not None
        each = self._work.local_round(space.counts.shape, space.size, space.is_in_pieces)
        if coming * each > self._budget:
            return Finding(space, math.inf)
        return Finding(space, math.inf, self._lack)

    def _of_a_good_space(self, left: Assessment) -> bool:
        """Keep the first space if it is good enough, or else the last; say if that is final."""
        first, last, tolerance = self._first, self._last, self._tolerance
        if self._promised(left).max() > tolerance:
            return False
        self._best = last.space, left, last.states
        if first.samples.energy > 1.5 * tolerance:
            return True
        found = self._assessment(last.since(first), left)
        if self._promised(found).max() <= tolerance:
            self._best = first.space, found, first.states
        return not self._is_in_doubt(found, left)

    def _of_the_first_space(self, left: Assessment) -> bool:
        """Keep its errors once little of them is `left` unknown; say if they are final."""
        found = self._assessment(self._last.since(self._first), left)
        error, unknown = (np.delete(self._promised(one), OUTPUTS, 0) for one in (found, left))
        if (unknown > SETTLED_BY_SAMPLES * np.maximum(error, 0.1 * error.max(axis=0))).any():
            return False
        self._best = found
        return self.goal.tolerance is None or not self._is_in_doubt(found, left)

    def _promised(self, found: Assessment) -> np.ndarray:
        return found.total.promised(self.goal.first_level)

    def _is_in_doubt(self, found: Assessment, left: Assessment) -> bool:
        """Whether the first space misses the tolerance only by what is still unknown."""
        error = self._promised(found)
        return bool((error - self._promised(left)).max() <= self._tolerance < error.max())

    def _lack(self) -> Lack | None:
        samples, tolerance = self._last.samples, self._tolerance
        if self._done > _MOST_ROUNDS:
            return None
        energy = min(_LEFT * tolerance * np.hypot(1, samples.energy), 0.3 * samples.energy)
        energy = energy if samples.energy < FAR_OFF else _FIRST_LEFT * samples.energy
        nodal = min(_LEFT * tolerance * (samples.range + 2 * samples.nodal), 0.3 * samples.nodal)
        depth = _DEPTHS[sum(samples.energy > times * tolerance for times in (1, 10))]
        histories = self._last.sampling.histories(depth, samples.energy)
        fields = np.vstack([samples.fields.T, histories.T])
        return Lack(fields.T, self.solver.shift, spare=(energy, nodal))

    def _round(self, space: CoarseSpace, lifting: Lifting | None, marches: bool) -> Round:
        lifting, run = trial_runs(self.model, space, [self.goal.scheme], self.goal, lifting)
        norms = ErrorNorms(KrylovSpace(self.model, lifting, self.solver, run, None, 1))
        scales = norms.scales()
        sampler = Sampler(norms, scales, self.goal.first_level, self._random)
        return Round(space, norms, scales, sampler, sampler.samples(marches))

    def _left(self, before: Round, *shrunk: float) -> Assessment:
        """If the error shrinks by the factor ρ, what is left is ρ / √(1 − ρ²) times the change.

        That misses the slow part, which the march on the samples shows.
        """
        last = self._last
        change = self._assessment(last.since(before), None)
        ratios = np.minimum(shrunk, STALLED)
        energy, nodal = SAFETY * ratios / np.sqrt(1 - ratios**2)
        errors, samples = change.total.times(energy, nodal), last.samples
        assert samples.seen is not None
        # The samples' own size guards against a change that is small because nothing helped.
        energy = np.maximum(errors.energy, samples.energy)
        nodal = np.maximum(errors.max, samples.nodal / samples.range)
        errors = replace(errors, energy=energy, max=nodal)
        errors = (errors + samples.seen.times(1.0, UNSEEN)).guarded()
        return replace(change, total=errors, basis=errors, worst_error=nodal * change.worst_error)

    def _assessment(self, error: Trajectory, left: Assessment | None) -> Assessment:
        norms, model = self._last.norms, self.model
        errors, worst = norms.errors_and_map(error, self._last.scales)
        errors = errors + left.total if left else errors
        final = norms.fields(error, np.full(len(model.names), model.grid.steps))
        return Assessment(errors, errors, None, final, worst, self._last.scales.outputs)
