"""Refine a basis with local functions, for data that have many independent inputs.

Global functions need fine solves for each input. Here a round takes a few samples of the error,
cuts them into local functions, and runs again. The change between two runs is known exactly. What
error is left follows from how far the samples have shrunk, and from a march on them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..accuracy.estimate import Assessment
from ..accuracy.norms import INFLOW, Meter, Scales
from ..accuracy.reduction import Reduction
from ..accuracy.samples import FAR_OFF, ErrorSamples, sample_error
from ..accuracy.solver import ShiftedSolver
from ..accuracy.trajectory import Trajectory
from ..basis.localized import with_localized
from ..basis.settings import DEFAULT_TOLERANCE
from ..coarse.space import CoarseSpace
from ..stepping.schemes import Scheme
from .discrete import DiscreteProblem
from .trials import LONGEST_HISTORY, trial_runs

# After so many rounds, global functions take over. They cost more, but they do not stall.
_MOST_ROUNDS = 8
# From one round to the next, the error gets harder to see in the samples by up to this factor.
_SAFETY = 1.5
# The samples are chosen by energy, so at the worst node they may show only a share of the error.
_UNSEEN = 4.0
# Samples that keep more than this share of their size have stalled.
_STALLED = 0.9
# A round may leave this share of the tolerance in the samples. The next estimate comes to some
# four times that, and one more round costs far more than a few more functions.
_LEFT = 0.18
# The error of the first basis is known well enough once what is left is this share of it.
_SETTLED = 0.3


@dataclass(frozen=True)
class Round:
    """A basis, the run on it, and what is known of its error."""

    basis: CoarseSpace
    meter: Meter
    scales: tuple[Scales, np.ndarray]
    samples: ErrorSamples

    @property
    def states(self) -> np.ndarray:
        assert self.meter.run is not None
        return self.meter.run.states

    def since(self, earlier: "Round") -> Trajectory:
        """This round's solution less that of an earlier one, whose functions it has too."""
        mine, theirs = (np.append(one.basis.counts.ravel(), 0) for one in (self, earlier))
        counts = np.append(theirs[:-1], earlier.basis.size - theirs.sum())
        gained = np.cumsum(mine) - mine - (np.cumsum(theirs) - theirs)
        places = np.arange(earlier.basis.size) + np.repeat(gained, counts)
        source, is_old = np.zeros((2, self.basis.size), int)
        source[places], is_old[places] = np.arange(len(places)), 1
        change = earlier.states.take(source, axis=2)
        change *= -1.0 * is_old
        change += self.states
        return Trajectory(0 * self.meter.reduction.solution().a, change)


class LocalRefinement:
    """The rounds that add local functions to a basis.

    Every method is collective, and returns None if the rounds stall.
    """

    def __init__(
        self, discrete: DiscreteProblem, solver: ShiftedSolver, scheme: Scheme, first_level: int
    ):
        self.discrete, self.solver, self.scheme, self.first_level = (
            discrete,
            solver,
            scheme,
            first_level,
        )
        self._random = np.random.default_rng(0)

    def estimate(self, basis: CoarseSpace) -> Assessment | None:
        """The error of a run on the basis as it is."""
        tolerance, best = basis.settings.tolerance, None
        for first, last, left in self._rounds(basis, tolerance or DEFAULT_TOLERANCE):
            found = self._assessment(last, last.since(first), left)
            error, unknown = (np.delete(self._promised(one), INFLOW, 0) for one in (found, left))
            if (unknown <= _SETTLED * np.maximum(error, 0.1 * error.max(axis=0))).all():
                best = found
                if tolerance is None or not self._is_in_doubt(found, left, tolerance):
                    break
        return best

    def meet_tolerance(
        self, basis: CoarseSpace
    ) -> tuple[CoarseSpace, Assessment, np.ndarray] | None:
        """A basis that meets its tolerance, its assessment, and the states of the run on it."""
        tolerance, best = basis.settings.tolerance, None
        assert tolerance is not None
        for first, last, left in self._rounds(basis, tolerance):
            if self._promised(left).max() > tolerance:
                continue
            best = last.basis, left, last.states
            if first.samples.energy > 1.5 * tolerance:
                break
            found = self._assessment(last, last.since(first), left)
            if self._promised(found).max() <= tolerance:
                return basis, found, first.states
            if not self._is_in_doubt(found, left, tolerance):
                break
        return best

    def _promised(self, found: Assessment) -> np.ndarray:
        return found.total.promised(self.first_level)

    def _is_in_doubt(self, found: Assessment, left: Assessment, tolerance: float) -> bool:
        """Whether the first basis misses the tolerance only by what is still unknown."""
        error = self._promised(found)
        return bool((error - self._promised(left)).max() <= tolerance < error.max())

    def _rounds(
        self, basis: CoarseSpace, tolerance: float
    ) -> Iterator[tuple[Round, Round, Assessment]]:
        """The first round, the latest, and the error that is left in the latest."""
        first = last = self._round(basis, None)
        for _ in range(_MOST_ROUNDS):
            before, samples = last, last.samples
            # Far from the goal, it pays to add what the error turns into over the next steps too.
            followers = (
                2 if samples.energy > 10 * tolerance else int(samples.energy > 2 * tolerance)
            )
            local = before.basis.functions.local
            assert local is not None
            local = with_localized(
                local,
                samples.with_followers(self.solver, followers),
                self.solver.shift,
                min(_LEFT * tolerance * np.hypot(1, samples.energy), 0.3 * samples.energy),
                min(_LEFT * tolerance * (samples.range + 2 * samples.nodal), 0.3 * samples.nodal),
            )
            if (
                local.size * self.discrete.grid.steps * len(self.discrete.names)
                > 0.9 * LONGEST_HISTORY
            ):
                return
            last = self._round(before.basis.with_local(local), before)
            shrunk = last.samples.energy / samples.energy, last.samples.nodal / samples.nodal
            if min(shrunk) > _STALLED:
                return
            # A change from a solution that was nowhere near says little of what is left.
            is_near = max(samples.energy, last.samples.energy) < FAR_OFF
            if is_near and last.samples.energy < max(tolerance, 0.3 * first.samples.energy):
                yield first, last, self._left(last, before, *shrunk)

    def _round(self, basis: CoarseSpace, before: Round | None) -> Round:
        discrete = self.discrete
        lifted, run = trial_runs(
            discrete, basis, [self.scheme], before.meter.lifted if before else None
        )
        meter = Meter(Reduction(lifted, self.solver, run, None, 1), None)
        scales = meter.scales()
        samples = sample_error(meter, self.solver, scales, self.first_level, self._random)
        return Round(basis, meter, scales, samples)

    def _left(self, last: Round, before: Round, *shrunk: float) -> Assessment:
        """If the error shrinks by the factor ρ, what is left is ρ / √(1 − ρ²) times the change.

        That misses the slow part, which the march on the samples shows.
        """
        change = self._assessment(last, last.since(before), None)
        ratios = np.minimum(shrunk, _STALLED)
        energy, nodal = _SAFETY * ratios / np.sqrt(1 - ratios**2)
        errors, samples = change.total.times(energy, nodal), last.samples
        assert samples.seen is not None
        # The samples' own size guards against a change that is small because nothing helped.
        errors = replace(
            errors,
            energy=np.maximum(errors.energy, samples.energy),
            max=np.maximum(errors.max, samples.nodal / samples.range),
        )
        errors = (errors + samples.seen.times(1.0, _UNSEEN)).guarded()
        return Assessment(errors, errors, None, change.final_error, nodal * change.worst_error)

    def _assessment(self, last: Round, error: Trajectory, left: Assessment | None) -> Assessment:
        errors, worst = last.meter.errors_and_map(error, *last.scales)
        errors = errors + left.total if left else errors
        final = last.meter.fields(
            error, np.full(len(self.discrete.names), self.discrete.grid.steps)
        )
        return Assessment(errors, errors, None, final, worst)
