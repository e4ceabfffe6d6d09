"""u at any level of a run, from the states that it kept and by stepping on from those."""

import numpy as np

from ..accuracy.time_error import sample_levels
from ..coarse.space import CoarseSpace
from ..errors import InputError
from ..parallel.threads import single_threaded
from ..problem.timeline import Moment
from ..stepping.integrator import State, TimeIntegrator
from ..stepping.linear import free_dropped
from ..stepping.schemes import Scheme
from .discrete import DiscreteProblem

# A run keeps all its states if they hold at most this many numbers, and else only a few.
_NUMBERS_KEPT, _FEWEST_KEPT = 1e6, 4


class Playback:
    """A problem in the space that it is solved in. Every method is collective."""

    def __init__(self, discrete: DiscreteProblem, coarse: CoarseSpace | None, scheme: Scheme):
        self.discrete, self.coarse, self.scheme = discrete, coarse, scheme
        self.space, self.grid = discrete.space, discrete.grid
        self.trial = discrete.trial(coarse, scheme)
        self.lifted = discrete.lifted(self.trial)
        count = max(_NUMBERS_KEPT // (2 * self.trial.size * len(discrete.names) + 50), _FEWEST_KEPT)
        #: The run keeps the state of every level that is a multiple of this.
        self.stride = int(np.ceil(self.grid.steps / count))
        self.kept: dict[int, State] = {}
        #: The run also keeps z alone at these levels, for `Inspection`.
        self.sampled_levels = [1] if self.grid.steady else sample_levels(self.trial, self.lifted)
        self._is_sampled = set(self.sampled_levels if discrete.finer or self.grid.steady else ())
        self.samples: dict[int, np.ndarray] = {}
        self._replay: TimeIntegrator | None = None

    def integrator(self, states: np.ndarray | None = None) -> TimeIntegrator:
        """A new one, at level 0. It only replays the `states` of all levels, if they are known."""
        integrator = self.discrete.integrator(self.coarse, self.trial, self.lifted, self.scheme)
        integrator.recorded = states
        return integrator

    def keep(self, integrator: TimeIntegrator) -> None:
        """Keep what is wanted of the state after a step. Not collective."""
        if (level := integrator.level) % self.stride == 0:
            self.kept[level] = integrator.state()
        if level in self._is_sampled:
            self.samples[level] = integrator.z

    def restore_samples(self, samples: dict[int, np.ndarray]) -> None:
        """Take over those of the run that this one resumes. Not collective."""
        self.samples = samples
        coming = [level for level in self.sampled_levels if level > max(samples, default=0)]
        self.sampled_levels = [
            *dict.fromkeys([*coming[:1], *sorted(samples)[:3], *coming, *samples])
        ]

    @single_threaded
    def field(self, level: int, z: np.ndarray | None, less_offset: bool = False) -> np.ndarray:
        """u from the state `z` of a level, as a fine vector with a column per scenario."""
        u, offset = self.lifted.known_at(level), self.discrete.forcing.offset
        if level and z is not None:
            u = self.discrete.settle(u + self.trial.prolong(z.T))
        if less_offset or not offset.any():
            return u
        return u + np.outer(self.space.valence > 0, offset)

    @single_threaded
    def at_level(self, level: int) -> np.ndarray:
        """A level that was not kept takes the steps from the last one that was."""
        if level in self.kept or not level:
            return self.field(level, self.kept[level].z if level else None)
        start = max((kept for kept in self.kept if kept < level), default=0)
        if self._replay is None or not start <= self._replay.level <= level:
            self._replay = self._replay if self._replay and start else self.integrator()
            if start:
                self._replay.resume(self.kept[start])
        while self._replay.level < level:
            self._replay.step()
        return self.field(level, self._replay.z)

    def at_time(self, moment: Moment) -> np.ndarray:
        """Linear between two levels. The steady state holds at any time."""
        times, t = self.grid.times, self.space.sampler.timeline.number(moment, "t")
        if self.grid.steady:
            return self.at_level(1)
        slack = 1e-9 * self.grid.lengths.min() + 4 * np.spacing(abs(times).max())
        if not times[0] - slack <= t <= times[-1] + slack:
            raise InputError(f"t = {t} is outside the run, from {times[0]:g} to {times[-1]:g}.")
        after = min(int(np.searchsorted(times, t - slack)), self.grid.steps)
        if times[after] - t <= slack:
            return self.at_level(after)
        share = (times[after] - t) / (times[after] - times[after - 1])
        return share * self.at_level(after - 1) + (1 - share) * self.at_level(after)

    def release(self) -> None:
        """Free the factor that stepping on has made."""
        self._replay = None
        free_dropped(self.space.comm)
