"""What a run's sampled states show: the range of u, leaks, and the error of the time scheme."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..accuracy.bounds import data_bounds, dirichlet_extremes
from ..algebra.time_grid import radau_points
from ..model.model import Model
from ..model.outputs import History
from ..model.sizes import Sizes
from ..parallel.collective import reduce_array
from ..stepping.exact.choice import series_accuracy
from ..stepping.time_error import TimeError, TimeErrorModel, errors_of_exact_run, sudden_levels
from ..tolerances import DERIVED, FAINT_FLOW, PROBES_FROM
from .playback import Playback

# The fields that are searched for the extremes of u, with a few scenarios and with many.
_FIELDS, _FIELDS_OF_MANY, _MANY = 8, 3, 8
# The ripple around a well falls to a quarter from each element to the next, so it ends after these.
_RIPPLE = 3


@dataclass(frozen=True)
class Excursion:
    """How far u goes beyond what its data allow."""

    value: float
    bound: float
    time: float
    #: Of the scale of u or, if it is at a `probe`, of that probe's movement.
    share: float
    probe: str = ""


class Inspection:
    """Checks a finished run's time steps, its range and its grid.

    Building it and every method are collective.
    """

    def __init__(self, playback: Playback, model: Model):
        self.playback, self.model, self.forcing = playback, model, playback.model.forcing
        operators, grid, count = playback.operators, playback.grid, len(playback.model.names)
        levels = [level for level in playback.sampled_levels if level in playback.samples]
        self._levels = levels[: _FIELDS if count <= _MANY else _FIELDS_OF_MANY]
        self._times, is_far = grid.times[self._levels], self._far_from_wells()
        given = reduce_array(operators.comm, dirichlet_extremes(operators, self.forcing), MPI.MAX)
        start, nothing = None if grid.steady else self.forcing.initial.at(0), np.zeros((2, count))
        self.sizes = Sizes(operators, start, self.forcing.offset, given, nothing)
        self.sizes = self.sizes if start is None else self.sizes.with_field(start)
        #: Indexed [field, lowest or highest, scenario].
        self._extremes = np.empty((len(self._levels), 2, count))
        for k, level in enumerate(self._levels):
            u = playback.field(level, playback.samples[level], less_offset=True)
            self.sizes = self.sizes.with_field(u)
            self._extremes[k] = operators.extremes(u, None if level == grid.steps else is_far)

    def _far_from_wells(self) -> np.ndarray | None:
        """Beside a well, u ripples after each change of rate. That matters only if it is read."""
        operators = self.playback.operators
        if not operators.wells:
            return None
        near, unknowns = np.zeros(operators.owned, bool), operators.unknowns
        for row in operators.wells.values():
            near[row.indices] = True
        for _ in range(_RIPPLE):
            touched = unknowns.spread(near)[unknowns.connectivity].any(axis=1)
            near = unknowns.count(unknowns.connectivity[touched]) > 0
        return ~near

    def excursions(self, history: History) -> list[Excursion]:
        """The worst of each scenario, among its fields and its probes."""
        grid, offset = self.playback.grid, self.forcing.offset
        bounds = data_bounds(self.playback.operators, self.forcing, grid.steady)
        spread, (scale, least) = self.sizes.range(), self.sizes.scales()
        # Against the data's own range where they have one: an overshoot must not widen its scale.
        width = bounds[1] - bounds[0]
        scale = np.where(width > 0.01 * spread, np.minimum(width, scale), scale)
        seen = [("", self._times, self._extremes, scale)]
        movements = history.movements(least, least, grid.steady)
        for (name, values), movement in zip(history.probes.items(), movements, strict=False):
            values = np.repeat(values[1:, None] - offset, 2, axis=1)
            seen.append((name, grid.times[1:], values, movement))

        def worst(
            k: int, probe: str, times: np.ndarray, values: np.ndarray, scale: np.ndarray
        ) -> Excursion:
            shares = (values[..., k] - bounds[:, k]) * [-1, 1] / scale[k]
            level, end = np.unravel_index(shares.argmax(), shares.shape)
            value, bound = values[level, end, k] + offset[k], bounds[end, k] + offset[k]
            return Excursion(value, bound, float(times[level]), shares[level, end], probe)

        each = ([worst(k, *one) for one in seen] for k in range(len(offset)))
        return [max(found, key=lambda one: one.share) for found in each]

    def grid_warnings(self) -> list[list[str]]:
        playback, levels = self.playback, self._levels[:_FIELDS_OF_MANY]
        fields = (playback.field(level, playback.samples[level], True) for level in levels)
        return playback.discretization.field_warnings(fields, len(playback.model.names))

    @cached_property
    def time_model(self) -> TimeErrorModel:
        playback, grid, settings = self.playback, self.playback.grid, self.playback.settings
        outputs = grid.levels_at(settings.outputs()) if settings.is_automatic else np.empty(0, int)
        checked = np.union1d(outputs[outputs > 0], [grid.steps])
        asked = np.array([*settings.outputs(), settings.accurate_from or np.inf]) - grid.start
        wanted = 0.99 * asked[asked > 0].min(initial=PROBES_FROM * grid.duration)
        is_sudden = sudden_levels(grid, playback.schedule.jumps, wanted)
        fine, scheme = playback.model, playback.scheme
        return TimeErrorModel(fine, self.model, scheme, playback.samples, checked, is_sudden)

    def time_errors(self, history: History | None = None) -> list[TimeError]:
        """A run that is integrated exactly needs its `history`."""
        playback = self.playback
        if not playback.grid.is_exact:
            faint_flow = FAINT_FLOW if playback.settings.is_automatic else 1.0
            return self.time_model.errors(self.sizes, faint_flow)
        assert history is not None
        error = series_accuracy(self.model, playback.settings.tolerance)
        points = radau_points(playback.grid.formula.points)
        error += min(DERIVED * playback.schedule.misfit(playback.grid.times, points), 1)
        sizes = self.sizes.with_values(history.stacked()[: len(history.probes)].swapaxes(0, 1))
        levels = self._levels[:_FIELDS_OF_MANY]
        fields = (playback.field(level, playback.samples[level], True) for level in levels)
        trickle = np.max([*map(sizes.trickle, fields)], axis=0)
        return errors_of_exact_run(playback.operators.comm.bcast(error), history, sizes, trickle)
