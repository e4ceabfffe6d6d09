"""The error of the time scheme, from a small model of the run.

A few states of the run span nearly all that its data can excite. The equation is projected onto
them, or onto the whole basis if that is small. This model is stepped twice: as the run was, and by
BDF2 on a finer grid, with the data between the levels. The difference estimates the error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..algebra.modes import Modes
from ..algebra.terms import Terms, dense, inner
from ..algebra.time_grid import ROUNDING, TimeGrid
from ..model.fine import FineModel
from ..model.lifting import Lifting
from ..model.model import Model
from ..model.outputs import History, Outputs
from ..model.sizes import Sizes
from ..model.space import Space
from ..parallel.collective import reduce_array
from ..tolerances import FIRST_STEPS
from .march import march
from .schemes import BDF2, Scheme

#: A basis of up to so many functions is its own model. No model has more.
LARGEST_MODEL = 200
# The numbers that the sampled states may hold on a rank, unless that leaves too few of them.
_NUMBERS_SAMPLED, _FEWEST_SAMPLES = 3e7, 12
# Of the levels whose fields are checked, so many are searched for their worst unknown.
_MOST_FIELDS = 8


def finer_parts(grid: TimeGrid) -> int:
    """The number of parts that the finer grid cuts each step into.

    Four resolve the first step after a jump. A long run cannot afford as many.
    """
    # A formula with a lag can be four times as exact as BDF2, so it needs a finer reference.
    return (4 if grid.steps <= 20_000 else 2) * (2 if grid.lag else 1)


def is_own_model(space: Space) -> bool:
    return space.is_reduced and space.size <= LARGEST_MODEL


def sample_levels(space: Space, lifting: Lifting) -> list[int]:
    """The levels whose states the model is made of, with the most telling ones first.

    They are the first few, a spread over the run, and those at which the loads change most.
    """
    steps, scenarios = lifting.grid.steps, lifting.later.scenarios
    room = _NUMBERS_SAMPLED * lifting.products.comm.size // (space.size * scenarios)
    most = min(_FEWEST_SAMPLES + steps // 16, room, LARGEST_MODEL)
    needs_no_model = is_own_model(space) or lifting.grid.is_exact
    count = _FEWEST_SAMPLES if needs_no_model else int(max(most, _FEWEST_SAMPLES))
    activity = np.zeros(steps + 1)
    for terms in lifting.loads:
        changes = abs(np.diff(terms.weights[2:], 2, axis=0)) / (
            abs(terms.weights).max(axis=0) + 1e-300
        )
        activity[3:-1] = np.maximum(activity[3:-1], changes.max(axis=1, initial=0))
    sudden = np.argsort(-activity.round(9), kind="stable")[:count]
    sudden = sudden[activity[sudden] > 0.01]
    spread = 1 - np.arange(count) * 0.6180339887 % 1
    geometric, even, early = steps ** (1 - spread), steps * spread, steps ** (spread / 2)
    kinds: list[Any] = [geometric, even, [2, 3, *sudden], early]
    ranked = sorted((k, round(level)) for kind in kinds for k, level in enumerate(kind))
    return [*dict.fromkeys(level for _, level in ranked if 1 <= level <= steps)][:count]


@dataclass(frozen=True)
class TimeError:
    """The error of the time steps in one scenario, as shares of the scales of the promise."""

    #: At the worst unknown of the fields that were checked.
    in_fields: float
    #: Indexed [level, output], with the label and the scale of each output.
    in_outputs: np.ndarray
    labels: list[str]
    movements: np.ndarray
    #: Where `in_outputs` counts toward the tolerance, and how much each output does.
    counts: np.ndarray
    weights: np.ndarray
    #: At each level, the furthest that a probe has moved in that step, and since the start. Both
    #: are shares of the range of u.
    probe_steps: np.ndarray
    probe_moves: np.ndarray
    #: The unknowns at which the fields' errors peak, by their global numbers, and their scale.
    worst_unknowns: list[int]
    range: float

    @property
    def by_level(self) -> np.ndarray:
        """In the worst output that counts."""
        return (self.in_outputs * self.counts * self.weights).max(axis=1, initial=0)

    def worst(self, first_level: int) -> float:
        return float(max(self.in_fields, self.by_level[first_level:].max()))


def _probe_moves(history: History, ranges: np.ndarray) -> list[np.ndarray]:
    """`probe_steps` and `probe_moves`, indexed [level, scenario]."""
    values = history.stacked()[~history.is_flow]
    changes = np.diff(values, axis=1, prepend=values[:, :1]), values - values[:, :1]
    return [abs(one).max(axis=0, initial=0) / ranges for one in changes]


def errors_of_exact_run(
    error: float, history: History, sizes: Sizes, trickle: np.ndarray
) -> list[TimeError]:
    """Its `error` is known beforehand, and is taken to be the same everywhere."""
    ranges, least = sizes.scales()
    movements = history.movements(least, trickle, False)
    each = np.broadcast_to(error * ~history.is_given, (len(history.stored), len(movements)))
    counts, (in_step, in_all) = np.broadcast_to(True, each.shape), _probe_moves(history, ranges)
    return [
        TimeError(
            error, each, [*history.outputs], movements[:, k], counts, np.ones(len(movements)),
            in_step[:, k], in_all[:, k], [], ranges[k],
        )
        for k in range(len(ranges))
    ]  # fmt: skip


def sudden_levels(grid: TimeGrid, jumps: np.ndarray, wanted: float) -> np.ndarray:
    """Which levels follow the start or a jump in the data too closely to hold the flows.

    Where a side's value jumps, its inflow is infinite at first. So the first steps miss it by the
    same share however short they are. The levels that are left out reach over the first few steps,
    or the time `wanted` if that is longer, but never more than halfway to the next jump.
    """
    starts = np.unique([grid.start, *jumps[(jumps > grid.start) & (jumps < grid.times[-1])]])
    first = np.searchsorted(grid.times, starts + ROUNDING * grid.shortest)
    few = grid.times[np.minimum(first + FIRST_STEPS - 1, grid.steps)] - starts
    lengths = np.minimum(np.maximum(few, wanted), np.diff(starts, append=grid.times[-1]) / 2)
    latest = np.maximum(np.searchsorted(first, np.arange(grid.steps + 1), "right") - 1, 0)
    return grid.times - starts[latest] <= lengths[latest] * (1 + ROUNDING)


class TimeErrorModel:
    """The small model that is stepped on both time grids. Every method is collective.

    Args:
        samples: the run's states at the `sample_levels`.
        checked: the levels at which the whole field is checked.
        is_sudden: the `sudden_levels`.
    """

    def __init__(
        self,
        fine: FineModel,
        model: Model,
        scheme: Scheme,
        samples: Mapping[int, np.ndarray],
        checked: np.ndarray,
        is_sudden: np.ndarray,
    ):
        self.space, self.matrices, self.lifting = model.space, model.matrices, model.lifting
        self.operators, self.grid = fine.operators, fine.grid
        self.samples, self.checked, self._is_sudden = samples, checked, is_sudden
        assert fine.finer is not None
        space, finer = self.space, self.lifting.on_finer(fine.finer)
        # States of the fine grid are zero where its restriction would be, which saves a copy.
        loads = space.project_loads(finer.loads) if space.is_reduced else finer.loads
        self._runs = [(self.lifting, model.loads, scheme.unsplit), (finer, loads, BDF2)]
        self._outputs = (model.outputs, Outputs(finer))
        self._rows = model.outputs.rows(space.restrict)
        self._parts = fine.finer.steps // self.grid.steps
        is_shared = is_own_model(space)
        self._shared = self._modes(space.own(np.eye(space.size)).T) if is_shared else None

    def _modes(self, rows: np.ndarray) -> tuple[Modes, np.ndarray]:
        """The modes in the span of some states, and those modes as states."""
        # One at a time, since there is a part for each well that opens and shuts.
        images = chain([self.matrices.mass(rows)], self.matrices.stiffness_parts(rows))
        grams = (inner(self.matrices.comm, rows.T, image.T) for image in images)
        mass, *stiffness = ((gram + gram.T) / 2 for gram in grams)
        modes = Modes(mass, stiffness, self.grid.shift, self.lifting.forcing.changes())
        return modes, modes.vectors.T @ rows

    def _marched(self, scenario: int) -> tuple[Modes, np.ndarray, np.ndarray, np.ndarray]:
        """The modes, their states, and their values at every level of both grids."""
        sampled = [z[scenario] for z in self.samples.values()]
        modes, states = self._shared or self._modes(np.array(sampled))

        def tested(terms: Terms) -> Terms:
            return terms.of_scenario(scenario).mapped(partial(inner, self.matrices.comm, states.T))

        def states_on(lifting: Lifting, loads: Sequence[Terms], scheme: Scheme) -> np.ndarray:
            small = Model(lifting.grid, modes, [*map(tested, loads)], lifting.forcing.changes())
            return march(small, scheme)[:, 0]

        coarse, finer = (states_on(*run) for run in self._runs)
        return modes, states, coarse, finer

    def _error(self, coarse: np.ndarray, finer: np.ndarray) -> np.ndarray:
        """From the values that both grids give at the run's levels."""
        # If the run is BDF2 too, the finer grid still has this share of its error.
        left = self._parts**-2.0 if self.grid.formula == BDF2.formula else 0.0
        return (coarse - finer) / (1 - left)

    def _readings(self, states: np.ndarray) -> np.ndarray:
        """Those of some states, indexed [row, state]."""
        return reduce_array(self.matrices.comm, self._rows @ states.T)

    def errors(self, sizes: Sizes, faint_flow: float) -> list[TimeError]:
        """The error of each scenario, against the `sizes` that its fields have shown.

        A flow that moves by less than its floor gets the weight `faint_flow`.
        """
        slots, count = min(len(self.checked), _MOST_FIELDS), len(sizes.offset)
        wrong = np.empty((slots, count, self.matrices.rows))
        # The sampled fields may all miss a short pulse, so the level of most energy is added.
        peak_states, peak_levels = np.empty(wrong.shape[1:]), np.zeros((self.grid.steps + 1, count))
        readings = [
            np.empty((len(one.grid.times), self._rows.shape[0], count)) for one, *_ in self._runs
        ]
        for scenario in range(count):
            modes, states, *runs = self._marched(scenario)
            error = self._error(runs[0], exact := runs[1][:: self._parts])
            worst = np.argsort(-(error[self.checked] ** 2 @ modes.storage))[:slots]
            wrong[:, scenario] = error[self.checked[worst]] @ states
            level = 1 + (exact[1:] ** 2 @ modes.conductance).argmax()
            peak_states[scenario], peak_levels[level, scenario] = exact[level] @ states, 1
            rows = self._readings(states)
            for read, run in zip(readings, runs, strict=True):
                read[:, :, scenario] = run @ rows.T
        by_level = (self._peaks(abs(self.space.prolong(z.T))) for z in wrong)
        peaks, unknowns = zip(*by_level, strict=True)
        u = self.lifting.later.mixtures(peak_levels, np.eye(count))
        sizes = sizes.with_field(u := u + self.space.prolong(peak_states.T))

        own, finer = map(Outputs.history, self._outputs, readings)
        values = own.stacked().swapaxes(0, 1)
        sizes = sizes.with_values(values[:, : len(self.operators.probes)])
        ranges, least = sizes.scales()
        movements = own.movements(least, sizes.trickle(u), False)
        wanted = finer.stacked().swapaxes(0, 1)[:: self._parts]
        # Under a formula with a lag, a flow is the mean over its step.
        wanted[:, own.is_flow] = self.grid.blended(wanted[:, own.is_flow])
        errors = abs(self._error(values, wanted)) / movements
        errors[0] = errors[:, own.is_given] = 0
        counts = ~np.outer(self._is_sudden, own.is_flow)
        is_faint = own.is_flow[:, None] & (np.ptp(values[1:], axis=0) < movements)
        weights = np.where(is_faint, faint_flow, 1.0)
        in_step, in_all = _probe_moves(own, ranges)
        found = [
            TimeError(
                max(peak[k] for peak in peaks) / ranges[k], errors[..., k], [*own.outputs],
                movements[:, k], counts, weights[:, k], in_step[:, k], in_all[:, k],
                [one[k] for one in unknowns], ranges[k],
            )
            for k in range(count)
        ]  # fmt: skip
        return self.operators.comm.bcast(found)

    def _peaks(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest value in each column, and its unknown."""
        comm, mine = self.operators.comm, fields.max(axis=0, initial=-1)
        peaks = reduce_array(comm, mine, MPI.MAX)
        unknowns = self.operators.unknowns.dofs[fields.argmax(axis=0)] if len(fields) else 0
        return peaks, reduce_array(comm, np.where(mine == peaks, unknowns, 0), MPI.MAX)

    def local_errors(self, scenario: int, found: TimeError, first_level: int) -> np.ndarray:
        """What each step adds to the error, as the outputs and the checked fields later see it."""
        modes, states, *runs = self._marched(scenario)
        grid, operators = self.grid, self.operators
        error = self._error(runs[0], runs[1][:: self._parts])
        rates, older = grid.stencil[1:] / grid.lengths[1:, None], np.vstack([error[:1], error[:-2]])
        carried = modes.storage * (rates[:, 1:2] * error[:-1] + rates[:, 2:] * older)
        carried += grid.lag * modes.conductance * error[:-1]
        diagonal = rates[:, :1] * modes.storage + (1 - grid.lag) * modes.conductance
        added = error[1:] + carried / diagonal
        decay = modes.conductance / np.maximum(modes.storage, 1e-100)

        def seen(values: np.ndarray, later: np.ndarray) -> np.ndarray:
            return abs(added * np.exp(-later[:, None] * decay) @ values)

        times, checked = grid.times[1:], grid.times[self.checked]
        owned = operators.unknowns.dofs[: operators.owned, None]
        is_worst = owned == np.array(found.worst_unknowns)
        unknowns = dense(self.space.restrict(scipy.sparse.csc_array(is_worst * 1.0)))
        at_worst = inner(self.matrices.comm, states.T, unknowns) / found.range
        local = seen(at_worst, checked[np.searchsorted(checked, times)] - times).max(axis=1)
        # A mode with no storage has no memory, so it adds no error.
        rates = np.minimum(decay, 1 / grid.shortest)
        outputs = self._outputs[0].of_modes(self._readings(states), rates).T / found.movements
        outputs *= found.weights
        counted = first_level + np.flatnonzero(~self._is_sudden[first_level:])
        is_flow = ~found.counts.all(axis=0)
        for steps in (0, 4, 16, 64) if found.labels else ():
            later = np.clip(times + steps * grid.lengths[1:], grid.times[first_level], grid.end)
            local = np.maximum(local, seen(outputs[:, ~is_flow], later - times).max(1, initial=0))
            later = grid.times[counted[np.searchsorted(grid.times[counted], later)]]
            local = np.maximum(local, seen(outputs[:, is_flow], later - times).max(1, initial=0))
        return operators.comm.bcast(local)
