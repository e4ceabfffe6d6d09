"""What a run's sampled states show: the range of u, leaks, and the error of the time scheme."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..accuracy.barriers import Barriers
from ..accuracy.bounds import data_bounds, dirichlet_extremes
from ..accuracy.time_error import TimeError, TimeErrorModel
from ..parallel.collective import reduce_array
from ..stepping.integrator import TimeIntegrator
from .playback import Playback

# The fields that are searched for the extremes of u, with a few scenarios and with many.
_FIELDS, _FIELDS_OF_MANY, _MANY = 8, 3, 8


@dataclass(frozen=True)
class Excursion:
    """How far u goes beyond what its data allow."""

    value: float
    bound: float
    time: float
    #: Of the range of u.
    share: float


class Inspection:
    """Checks a finished run's time steps, range and barriers.

    Building it and every method are collective.
    """

    def __init__(self, playback: Playback, integrator: TimeIntegrator):
        self.playback, self.integrator, self.discrete = playback, integrator, playback.discrete
        space, grid, count = playback.space, playback.grid, len(self.discrete.names)
        levels = [level for level in playback.sampled_levels if level in playback.samples]
        self._levels = levels[: _FIELDS if count <= _MANY else _FIELDS_OF_MANY]
        levels = [0] * (not grid.steady) + self._levels
        active = slice(None) if space.valence.all() else space.valence > 0
        found = [dirichlet_extremes(space, self.discrete.forcing)]
        for level in levels:
            u = playback.field(level, playback.samples.get(level), less_offset=True)[active]
            found.append(np.array([-u.min(axis=0, initial=np.inf), u.max(axis=0, initial=-np.inf)]))
        extremes = reduce_array(space.comm, np.array(found), MPI.MAX)
        #: The lowest and the highest u less its offset, per scenario, and when they were seen.
        self.low, self.high = extremes.max(axis=0) * [[-1], [1]]
        self._when = grid.times[levels][extremes[1:].argmax(axis=0)]
        rounding = 1e-8 * np.maximum(-self.low, self.high) + 1e-12 * abs(
            self.discrete.forcing.offset
        )
        self.range = np.maximum(self.high - self.low, rounding + 1e-150)

    def excursions(self) -> list[Excursion]:
        forcing = self.discrete.forcing
        bounds = data_bounds(self.playback.space, forcing, self.playback.grid.steady)
        values = np.array([self.low, self.high])
        beyond = (values - bounds) * [[-1], [1]]
        # Against the data's own range where they have one: an overshoot must not widen its scale.
        width = bounds[1] - bounds[0]
        scale = np.where(np.isfinite(width) & (width > 0.01 * self.range), width, self.range)
        return [
            Excursion(
                values[side, k] + offset,
                bounds[side, k] + offset,
                self._when[side, k],
                beyond[side, k] / scale[k],
            )
            for k, (side, offset) in enumerate(
                zip(beyond.argmax(axis=0), forcing.offset, strict=True)
            )
        ]

    def barrier_warnings(self) -> list[list[str]]:
        playback, barriers = self.playback, Barriers(self.playback.space)
        if not barriers.count:
            return [[] for _ in self.discrete.names]
        return barriers.warnings(
            playback.field(level, playback.samples[level], less_offset=True)
            for level in self._levels[:_FIELDS_OF_MANY]
        )

    @cached_property
    def model(self) -> TimeErrorModel:
        playback, grid, settings = self.playback, self.playback.grid, self.discrete.settings
        assert self.discrete.finer is not None
        outputs = grid.levels_at(settings.outputs()) if settings.is_automatic else np.empty(0, int)
        checked = np.union1d(outputs[outputs > 0], [grid.steps])
        arguments = self.integrator, self.discrete.finer, playback.samples, checked
        return TimeErrorModel(playback.trial, playback.lifted, *arguments)

    def time_errors(self) -> list[TimeError]:
        return self.model.errors(self.range)
