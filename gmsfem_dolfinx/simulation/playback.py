"""u at any level of a run, from the states that it kept and by stepping on from those."""

import numpy as np

from ..algebra.linear import free_dropped
from ..errors import InputError
from ..parallel.environment import single_threaded
from ..problem.time.timeline import Moment
from ..stepping.march import March
from ..stepping.stepper import State
from ..stepping.time_error import sample_levels
from .task import Plan

# A run keeps all its states if they hold at most this many numbers, and else only a few.
_NUMBERS_KEPT, _FEWEST_KEPT = 1e6, 4


class Playback:
    """The states that a run of a plan keeps. Every method is collective."""

    def __init__(self, plan: Plan):
        self.model, self.space, self.scheme = model, space, _ = plan.model, plan.space, plan.scheme
        self.discretization = model.discretization
        self.operators, self.grid = model.operators, model.grid
        self.settings, self.lifting = plan.task.settings, model.lifting_for(space)
        self.schedule = plan.task.schedule
        count = max(_NUMBERS_KEPT // (2 * space.size * len(model.names) + 50), _FEWEST_KEPT)
        #: The run keeps the state of every level that is a multiple of this.
        self.stride = int(np.ceil(self.grid.steps / count))
        self.kept: dict[int, State] = {}
        #: The run also keeps z alone at these levels, for `Inspection`.
        self.sampled_levels = [1] if self.grid.steady else sample_levels(space, self.lifting)
        #: Whether the run has what an `Inspection` needs.
        self.is_inspected = bool(model.finer) or self.grid.steady or self.grid.is_exact
        self._is_sampled = set(self.sampled_levels if self.is_inspected else ())
        self.samples: dict[int, np.ndarray] = {}
        self._replay: March | None = None

    def march(self, known: np.ndarray | None = None) -> March:
        """A new one, at level 0. It only replays the states of all levels, if they are `known`."""
        model = self.model.project(self.space, self.lifting)
        return March(model, self.scheme, self.settings.tolerance, known)

    def keep(self, state: State) -> None:
        """Keep what is wanted of the state after a step. Not collective."""
        if state.level % self.stride == 0:
            self.kept[state.level] = state._replace(within=())
        if state.level in self._is_sampled:
            self.samples[state.level] = state.z

    def restore_samples(self, samples: dict[int, np.ndarray]) -> None:
        """Take over those of the run that this one resumes. Not collective."""
        self.samples = samples
        coming = [level for level in self.sampled_levels if level > max(samples, default=0)]
        in_order = [*coming[:1], *sorted(samples)[:3], *coming, *samples]
        self.sampled_levels = list(dict.fromkeys(in_order))

    @single_threaded
    def field(self, level: int, z: np.ndarray | None, less_offset: bool = False) -> np.ndarray:
        """u from the state `z` of a level, as a fine vector with a column per scenario."""
        u, offset = self.lifting.known_at(level), self.model.forcing.offset
        if level and z is not None:
            u = self.model.settle(u + self.space.prolong(z.T))
        if less_offset or not offset.any():
            return u
        return u + np.outer(self.operators.active, offset)

    def _state_at(self, level: int) -> State:
        """A level that was not kept takes the steps from the last one that was."""
        if level in self.kept:
            return self.kept[level]
        start, replay = max((kept for kept in self.kept if kept < level), default=0), self._replay
        if replay is None or not start <= replay.state.level <= level:
            self._replay = replay = replay if replay and start else self.march()
            if start:
                replay.resume(self.kept[start])
        for _ in replay.to(level):
            pass
        return replay.state

    @single_threaded
    def at_level(self, level: int) -> np.ndarray:
        return self.field(level, self._state_at(level).z if level else None)

    @single_threaded
    def _within(self, level: int, share: float) -> np.ndarray:
        """u after a share of the step to a level, by exact integration."""
        z = self._state_at(level - 1).z
        self._replay = self._replay or self.march()
        part = March(
            self._replay.model.part_of_step(level, share), self.scheme, self.settings.tolerance
        )
        z = next(part.resume(State(0, z, z)).to(1)).z
        known = self.lifting.known_within(level, share) - self.lifting.known_at(level)
        return self.field(level, z) + known

    def at_time(self, moment: Moment) -> np.ndarray:
        """Between two levels, steps give a straight line. The steady state holds at any time."""
        times, t = self.grid.times, self.discretization.timeline.number(moment, "t")
        if self.grid.steady:
            return self.at_level(1)
        slack = 1e-9 * self.grid.lengths.min() + 4 * np.spacing(abs(times).max())
        if not times[0] - slack <= t <= times[-1] + slack:
            raise InputError(f"t = {t} is outside the run, from {times[0]:g} to {times[-1]:g}.")
        after = min(int(np.searchsorted(times, t - slack)), self.grid.steps)
        if times[after] - t <= slack:
            return self.at_level(after)
        share = (times[after] - t) / (times[after] - times[after - 1])
        if self.grid.is_exact:
            return self._within(after, 1 - share)
        return share * self.at_level(after - 1) + (1 - share) * self.at_level(after)

    def release(self) -> None:
        """Free the factor that stepping on has made."""
        self._replay = None
        free_dropped(self.operators.comm)
