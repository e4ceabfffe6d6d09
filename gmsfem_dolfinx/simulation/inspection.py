"""What a run's sampled states show: the range of u, leaks, and the error of the time scheme."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..accuracy.bounds import data_bounds, dirichlet_extremes
from ..accuracy.scales import range_of
from ..model.model import Model
from ..parallel.collective import reduce_array
from ..stepping.time_error import TimeError, TimeErrorModel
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
    """Checks a finished run's time steps, its range and its grid.

    Building it and every method are collective.
    """

    def __init__(self, playback: Playback, model: Model):
        self.playback, self.model, self.forcing = playback, model, playback.model.forcing
        operators, grid, count = playback.operators, playback.grid, len(playback.model.names)
        levels = [level for level in playback.sampled_levels if level in playback.samples]
        self._levels = levels[: _FIELDS if count <= _MANY else _FIELDS_OF_MANY]
        levels = [0] * (not grid.steady) + self._levels
        found = [reduce_array(operators.comm, dirichlet_extremes(operators, self.forcing), MPI.MAX)]
        for level in levels:
            u = playback.field(level, playback.samples.get(level), less_offset=True)
            found.append(operators.extremes(u) * [[-1], [1]])
        extremes = np.array(found)
        #: The lowest and the highest u less its offset, per scenario, and when they were seen.
        self.low, self.high = extremes.max(axis=0) * [[-1], [1]]
        self._when = grid.times[levels][extremes[1:].argmax(axis=0)]
        self.range = range_of(self.low, self.high, self.forcing.offset)

    def excursions(self) -> list[Excursion]:
        bounds = data_bounds(self.playback.operators, self.forcing, self.playback.grid.steady)
        values = np.array([self.low, self.high])
        beyond = (values - bounds) * [[-1], [1]]
        # Against the data's own range where they have one: an overshoot must not widen its scale.
        width = bounds[1] - bounds[0]
        scale = np.where(np.isfinite(width) & (width > 0.01 * self.range), width, self.range)
        worst, offset = (beyond.argmax(axis=0), np.arange(len(scale))), self.forcing.offset
        found = values[worst] + offset, bounds[worst] + offset, self._when[worst]
        return list(map(Excursion, *found, beyond[worst] / scale))

    def grid_warnings(self) -> list[list[str]]:
        playback, levels = self.playback, self._levels[:_FIELDS_OF_MANY]
        fields = (playback.field(level, playback.samples[level], True) for level in levels)
        return playback.discretization.field_warnings(fields, len(playback.model.names))

    @cached_property
    def time_model(self) -> TimeErrorModel:
        playback, grid, settings = self.playback, self.playback.grid, self.playback.settings
        outputs = grid.levels_at(settings.outputs()) if settings.is_automatic else np.empty(0, int)
        checked = np.union1d(outputs[outputs > 0], [grid.steps])
        fine, scheme = playback.model, playback.scheme
        return TimeErrorModel(fine, self.model, scheme, playback.samples, checked)

    def time_errors(self) -> list[TimeError]:
        return self.time_model.errors(self.range)
