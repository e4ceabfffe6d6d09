"""The error of the time scheme, from a small model of the run.

A few states of the run span nearly all that its data can excite. The equation is projected onto
them, or onto the whole basis if that is small. This model is stepped twice: as the run was, and by
BDF2 on a finer grid, with the data between the levels. The difference estimates the error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..algebra.matrices import Modes
from ..algebra.terms import Terms, dense, inner
from ..algebra.time_grid import TimeGrid
from ..model.fine import FineModel
from ..model.lifting import Lifting
from ..model.model import Model
from ..model.space import Space
from ..parallel.collective import reduce_array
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
    count = _FEWEST_SAMPLES if is_own_model(space) else int(max(most, _FEWEST_SAMPLES))
    activity = np.zeros(steps + 1)
    for terms in lifting.loads:
        changes = abs(np.diff(terms.weights[2:], 2, axis=0)) / abs(terms.weights).max(axis=0)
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
    """The error of the time steps in one scenario, as shares of the range of u."""

    #: At the worst unknown of the fields that were checked.
    in_fields: float
    #: At each level, in the worst probe.
    in_probes: np.ndarray
    #: At each level, the furthest that a probe has moved in that step, and since the start.
    probe_steps: np.ndarray
    probe_moves: np.ndarray
    #: The unknowns at which the fields' errors peak, by their global numbers.
    worst_unknowns: list[int]

    def worst(self, first_level: int) -> float:
        return float(max(self.in_fields, self.in_probes[first_level:].max()))


class TimeErrorModel:
    """The small model that is stepped on both time grids. Every method is collective.

    Args:
        samples: the run's states at the `sample_levels`.
        checked: the levels at which the whole field is checked.
    """

    def __init__(
        self,
        fine: FineModel,
        model: Model,
        scheme: Scheme,
        samples: Mapping[int, np.ndarray],
        checked: np.ndarray,
    ):
        self.space, self.matrices, self.lifting = model.space, model.matrices, model.lifting
        self.operators, self.grid = fine.operators, fine.grid
        self.samples, self.checked = samples, checked
        assert fine.finer is not None
        space, finer, gauges = self.space, self.lifting.on_finer(fine.finer), fine.operators.gauges
        # States of the fine grid are zero where its restriction would be, which saves a copy.
        loads = space.project_loads(finer.loads) if space.is_reduced else finer.loads
        self._runs = [(self.lifting, model.loads, scheme.unsplit), (finer, loads, BDF2)]
        self._probes, known = space.restrict(gauges.tocsc()), self.lifting.known
        self._known = known.history(inner(fine.operators.comm, known.shapes, gauges).T)
        is_shared = is_own_model(space)
        self._shared = self._modes(np.eye(space.size)[:, space.rows]) if is_shared else None

    def _modes(self, rows: np.ndarray) -> tuple[Modes, np.ndarray]:
        """The modes in the span of some states, and those modes as states."""
        images = self.matrices.mass(rows), *self.matrices.stiffness_parts(rows)
        grams = (inner(self.matrices.comm, rows.T, image.T) for image in images)
        mass, *stiffness = ((gram + gram.T) / 2 for gram in grams)
        modes = Modes(mass, stiffness, self.grid.shift)
        return modes, modes.vectors.T @ rows

    def _marched(self, scenario: int) -> tuple[Modes, np.ndarray, np.ndarray, np.ndarray]:
        """The modes, their states, and their error and their true values at every level."""
        sampled = [z[scenario] for z in self.samples.values()]
        modes, states = self._shared or self._modes(np.array(sampled))

        def tested(terms: Terms) -> Terms:
            return terms.of_scenario(scenario).mapped(partial(inner, self.matrices.comm, states.T))

        def states_on(lifting: Lifting, loads: Sequence[Terms], scheme: Scheme) -> np.ndarray:
            small = Model(lifting.grid, modes, [*map(tested, loads)], lifting.forcing.changes())
            return march(small, scheme)[:, 0]

        coarse, finer = (states_on(*run) for run in self._runs)
        parts = (len(finer) - 1) // self.grid.steps
        # If the run is BDF2 too, the finer grid still has this share of its error.
        left = parts**-2.0 if self.grid.formula == BDF2.formula else 0.0
        return modes, states, (coarse - finer[::parts]) / (1 - left), finer[::parts]

    def errors(self, ranges: np.ndarray) -> list[TimeError]:
        """The error of each scenario, against the `ranges` of u that its fields have shown."""
        slots, histories = min(len(self.checked), _MOST_FIELDS), []
        wrong = np.empty((slots, len(ranges), self.matrices.rows))
        # The sampled fields may all miss a short pulse, so the level of most energy is added.
        peak_states = np.empty(wrong.shape[1:])
        peak_levels = np.zeros((self.grid.steps + 1, len(ranges)))
        for scenario in range(len(ranges)):
            modes, states, error, exact = self._marched(scenario)
            worst = np.argsort(-(error[self.checked] ** 2 @ modes.storage))[:slots]
            wrong[:, scenario] = error[self.checked[worst]] @ states
            level = 1 + (exact[1:] ** 2 @ modes.conductance).argmax()
            peak_states[scenario], peak_levels[level, scenario] = exact[level] @ states, 1
            at_probes = inner(self.matrices.comm, states.T, self._probes)
            histories.append((error @ at_probes, exact @ at_probes + self._known[:, :, scenario]))
        by_level = (self._peaks(abs(self.space.prolong(z.T))) for z in wrong)
        peaks, unknowns = zip(*by_level, strict=True)
        u = self.lifting.later.mixtures(peak_levels, np.eye(len(ranges)))
        low, high = self.operators.extremes(u + self.space.prolong(peak_states.T))
        ranges = np.maximum(ranges, high - low)

        found = []
        for k, (error, exact) in enumerate(histories):
            scale = max(ranges[k], np.ptp(exact) if exact.size else 0)
            changes = error, np.diff(exact, axis=0, prepend=exact[:1]), exact - exact[0]
            in_probes, steps, moves = (abs(one).max(axis=1, initial=0) / scale for one in changes)
            in_fields = max(peak[k] for peak in peaks) / scale
            worst_unknowns = [one[k] for one in unknowns]
            found.append(TimeError(in_fields, in_probes, steps, moves, worst_unknowns))
        return self.operators.comm.bcast(found)

    def _peaks(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest value in each column, and its unknown."""
        comm, mine = self.operators.comm, fields.max(axis=0, initial=-1)
        peaks = reduce_array(comm, mine, MPI.MAX)
        unknowns = self.operators.unknowns.dofs[fields.argmax(axis=0)] if len(fields) else 0
        return peaks, reduce_array(comm, np.where(mine == peaks, unknowns, 0), MPI.MAX)

    def local_errors(self, scenario: int, found: TimeError, first_level: int) -> np.ndarray:
        """What each step adds to the error, as the probes and the checked fields later see it."""
        modes, states, error, _ = self._marched(scenario)
        grid, operators = self.grid, self.operators
        rates, older = grid.stencil[1:] / grid.lengths[1:, None], np.vstack([error[:1], error[:-2]])
        carried = modes.storage * (rates[:, 1:2] * error[:-1] + rates[:, 2:] * older)
        carried += grid.lag * modes.conductance * error[:-1]
        diagonal = rates[:, :1] * modes.storage + (1 - grid.lag) * modes.conductance
        added = error[1:] + carried / diagonal
        decay = modes.conductance / np.maximum(modes.storage, 1e-100)

        def seen(rows: np.ndarray, later: np.ndarray) -> np.ndarray:
            values = inner(self.matrices.comm, states.T, rows)
            return abs(added * np.exp(-later[:, None] * decay) @ values).max(axis=1, initial=0)

        times, checked = grid.times[1:], grid.times[self.checked]
        owned = operators.unknowns.dofs[: operators.owned, None]
        is_worst = owned == np.array(found.worst_unknowns)
        unknowns = dense(self.space.restrict(scipy.sparse.csc_array(is_worst * 1.0)))
        local = seen(unknowns, checked[np.searchsorted(checked, times)] - times)
        for steps in (0, 4, 16, 64) if operators.gauges.shape[1] else ():
            later = np.clip(times + steps * grid.lengths[1:], grid.times[first_level], grid.end)
            local = np.maximum(local, seen(self._probes, later - times))
        return operators.comm.bcast(local)
