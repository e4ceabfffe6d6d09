"""All that a problem's data do in time, and what a set of time levels would miss of it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...expressions.expression import Expression
from ..coefficients import has_breaks, varies_in_time
from ..conditions import Flux, Robin, Scenario, Table, all_conditions, name_of
from ..problem import Problem
from .histories import breaks_of, pieces_of, values_at
from .in_time import holds_zero_constant
from .polynomials import Polynomials

# The times at which smooth data are looked at. A callable is slow, and gets fewer.
_LOOKS, _LOOKS_AT_CALLABLE = 2**14, 2**10
# Shares of the data's own range that may get lost between levels without a warning. The estimate of
# the time error judges smooth data that lose less, but it needs the run to have seen them.
_LOST_AT_BREAK, _LOST_IF_SMOOTH = 0.01, 0.25
_MOST_NAMED = 3


@dataclass(frozen=True)
class _Part:
    """A factor in time of some data, or data in space and time that have no such factor."""

    name: str
    history: Any
    #: Whether each step takes its mean, and not its value at the step's end.
    is_integrated: bool
    #: Whether it is a factor of a part of A.
    is_in_matrix: bool = False

    @property
    def is_of_time_alone(self) -> bool:
        return not isinstance(self.history, Expression) or self.history.variables == {"t"}


class Schedule:
    """Where the data bend and jump from `start` to `end`. With no `problem`, they are smooth."""

    def __init__(
        self,
        start: float,
        end: float,
        problem: Problem | None = None,
        sampler: Any = None,
        scenarios: Sequence[Scenario] = (),
    ):
        self.start, self.end, self._has_zero_constant, parts = start, end, False, []
        #: What keeps the run from being integrated exactly, if that shows in the data's form.
        self._obstacle = "the discretization does not describe its data" * (problem is None)
        if problem is not None:
            self._sampler = sampler
            parts = [*self._parts_of(problem, scenarios)]
        distinct = {(getattr(p.history, "text", id(p.history)), p.name): p for p in parts}
        self._parts = list(distinct.values())
        found = [breaks_of(part.history, self.start, end) for part in self._parts]
        #: The times at which any data bend or jump, and those at which they jump.
        self.breaks = np.unique(np.concatenate([np.empty(0), *(breaks for breaks, _ in found)]))
        self.jumps = np.unique(np.concatenate([np.empty(0), *(jumps for _, jumps in found)]))

    def _parts_of(self, problem: Problem, scenarios: Sequence[Scenario]) -> Iterator[_Part]:
        for scenario in scenarios:
            source = problem.source if scenario.source is None else scenario.source
            yield from self._factors("source", source, True)
            for well in problem.wells:
                if (rate := scenario.rates.get(well.name, well.rate)) is not None:
                    yield from self._factors(f"rate of well {well.name!r}", [(rate, 1.0)], True)
        for well in problem.wells:
            # A step takes the integral of a rate while it is open, but a pressure's last state.
            is_held, label = well.pressure is not None, f"of well {well.name!r}"
            yield from self._factors(f"opening {label}", [(well.open, 1.0)], not is_held, True)
            if is_held:
                yield from self._factors(f"pressure {label}", [(well.pressure, 1.0)], False)
        for key, condition in all_conditions(problem.boundary, problem.leakage).items():
            side = problem.side_names.get(key, key)  # type: ignore[arg-type]
            if isinstance(condition, Robin):
                data = {"ambient": condition.ambient, "transfer": condition.transfer}
            else:
                data = {"flux" if isinstance(condition, Flux) else "value": condition.value}
            for what, value in data.items():
                name = name_of(what, side, condition)
                yield from self._factors(name, value, what == "flux", what == "transfer")

    def _factors(
        self, name: str, value: Any, is_load: bool, is_in_matrix: bool = False
    ) -> Iterator[_Part]:
        given = [entry for pair in value for entry in pair] if _is_pairs(value) else [value]
        self._has_zero_constant |= any(map(holds_zero_constant, given))
        for g, h, is_broken in self._sampler.products(name, value):
            if not isinstance(g, float) and getattr(g, "variables", True):
                yield _Part(name, g, is_load and is_broken, is_in_matrix)
            if varies_in_time(h):
                self._obstacle = f"the {name} is no sum of products of functions of t and of x"
            if isinstance(h, Expression) and varies_in_time(h):
                yield _Part(name, h, is_load and is_broken)

    def _look_at(self, part: _Part) -> tuple[np.ndarray, np.ndarray]:
        """Close samples of a part, with both sides of its breaks."""
        count = _LOOKS if isinstance(part.history, Expression | Table) else _LOOKS_AT_CALLABLE
        even = self.start + (self.end - self.start) * (np.arange(count) + 0.382) / count
        breaks = breaks_of(part.history, self.start, self.end)[0]
        starts, lengths, _ = pieces_of(np.array([self.start, self.end]), breaks)
        times = np.sort(np.concatenate([even, starts[1:] + lengths[1:] / 2]))
        return times, values_at(part.name, part.history, times)

    @cached_property
    def _looks(self) -> list[tuple[_Part, np.ndarray, np.ndarray]]:
        """Those of each part that steps only sample."""
        looks = []
        for part in self._parts:
            # It may be defined at the levels only, where it is checked.
            with suppress(InputError):
                if part.is_of_time_alone and not part.is_integrated:
                    looks.append((part, *self._look_at(part)))
        return looks

    def _polynomials_of(self, parts: list[_Part]) -> Polynomials:
        tables = [part.history for part in parts if isinstance(part.history, Table)]
        others = [part for part in parts if not isinstance(part.history, Table)]
        return Polynomials(tables, [(p.name, p.history, *self._look_at(p)) for p in others])

    @cached_property
    def _polynomials(self) -> Polynomials:
        return self._polynomials_of(self._parts)

    def pieces(self, rules: Sequence[np.ndarray], accuracy: float) -> tuple[int, np.ndarray] | str:
        """The points that a step needs, and the times between which the data are polynomials.

        If the run cannot be integrated exactly, the result says why.
        """
        if self._obstacle:
            return self._obstacle
        starts = pieces_of(np.array([self.start, self.end]), self.breaks)[0]
        slack = 1e-13 * (self.end - self.start) + 8 * np.spacing(abs(starts).max())
        edges = np.append(starts[np.diff(starts, prepend=-np.inf) > slack], self.end)
        try:
            for part in self._parts:
                if (
                    part.is_in_matrix
                    and self._polynomials_of([part]).misfits(edges, np.ones(1)).any()
                ):
                    return f"the {part.name} changes other than by jumps"
            found = self._polynomials.fitted(edges, rules, accuracy)
        except InputError:
            found = None
        return found or "its data are not smooth between their known breaks"

    def misfit(self, times: np.ndarray, points: np.ndarray) -> float:
        """The largest share of any data's range that the polynomials between these times miss."""
        has_break_within = len(pieces_of(times, self.breaks)[0]) >= len(times)
        return float(max(has_break_within, self._polynomials.misfits(times, points).max()))

    def _lost(
        self, part: _Part, at: np.ndarray, values: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """Per step, how far the part strays beyond its values at both ends, against its range."""
        try:
            ends = values_at(part.name, part.history, times)
        except InputError:
            return np.zeros(len(times) - 1)
        step = np.clip(np.searchsorted(times, at) - 1, 0, len(times) - 2)
        low, high = np.minimum(ends[:-1], ends[1:]), np.maximum(ends[:-1], ends[1:])
        known = np.concatenate([values, ends])
        known = known[np.isfinite(known)]
        lost = np.zeros(len(times) - 1)
        with np.errstate(invalid="ignore"):
            np.fmax.at(lost, step, np.maximum(values - high[step], low[step] - values))
        spread = np.ptp(known) + 1e-9 * abs(known).max() if len(known) else 0.0
        return np.nan_to_num(lost / (spread or np.inf), posinf=0)

    def lost_between(self, times: np.ndarray) -> np.ndarray:
        """Per step, the largest share of any data's range that its two levels do not show."""
        return np.max([0 * times[1:], *(self._lost(*look, times) for look in self._looks)], axis=0)

    def warnings(self, times: np.ndarray | None) -> list[str]:
        """Warn of data that a run would miss, if it takes steps between these `times`."""
        found = _joined(self._tables_outside(), "Check the times' unit and origin, and time.start.")
        found += _joined(self._late_tables(), "If nothing flowed before, begin with a row of 0.")
        if times is not None:
            found += _joined(self._passed_over(times), "Leave out time.step, or shorten it.")
        if self._has_zero_constant and self._sampler.time is None:
            found.append(
                "A UFL expression holds a Constant that is 0, and stays so for the whole run. If "
                "it stands for the time, say so with Problem(time=that_constant)."
            )
        return found

    def steady_warnings(self) -> list[str]:
        tables = (part for part in self._parts if isinstance(part.history, Table))
        findings = (
            f"A steady state takes the table of the {part.name} at t = {self.start:g}, where it is "
            f"{float(part.history(self.start)):g}."
            for part in tables
            if np.ptp(part.history.values)
        )
        return _joined(findings, "Give a number in its place, or a run in time.")

    def _late_tables(self) -> Iterator[str]:
        for part in self._parts:
            table = part.history
            if not (part.is_integrated and isinstance(table, Table) and not part.is_in_matrix):
                continue
            if self.start < table.times[0] < self.end and table.values[0]:
                yield (
                    f"The table of the {part.name} only begins at t = {table.times[0]:.10g}, so "
                    f"its first value {table.values[0]:g} holds from t = {self.start:g}."
                )

    def _tables_outside(self) -> Iterator[str]:
        for part in self._parts:
            table = part.history
            if isinstance(table, Table) and (
                table.times[0] >= self.end or table.times[-1] < self.start
            ):
                yield (
                    f"The table of the {part.name} runs from t = {table.times[0]:.10g} to "
                    f"{table.times[-1]:.10g}, outside the run from {self.start:g} to {self.end:g}, "
                    f"so it is {float(table(self.end)):g} throughout."
                )

    def _passed_over(self, times: np.ndarray) -> Iterator[str]:
        for part, at, values in self._looks:
            if has_breaks(part.history):
                spread = np.ptp(values) or np.inf
                lost = self._lost_at_breaks(part, times) / _LOST_AT_BREAK / spread
            else:
                lost = self._lost(part, at, values, times) / _LOST_IF_SMOOTH
            if lost.max() > 1:
                level = lost.argmax() + 1
                yield (
                    f"The {part.name} changes within the step from t = {times[level - 1]:g} to "
                    f"{times[level]:g}, but a step sees only the value at its end."
                )

    def _lost_at_breaks(self, part: _Part, times: np.ndarray) -> np.ndarray:
        """Per step with a break inside, how far the part is from the line between its ends."""
        starts, lengths, step = pieces_of(times, breaks_of(part.history, self.start, self.end)[0])
        is_cut = np.bincount(step)[step] > 1
        at = (starts + np.outer([1e-6, 1 - 1e-6], lengths))[:, is_cut].ravel()
        line = np.interp(at, times, values_at(part.name, part.history, times))
        lost = np.zeros(len(times) - 1)
        distances = abs(values_at(part.name, part.history, at) - line)
        np.fmax.at(lost, np.tile(step[is_cut], 2), distances)
        return lost


def _is_pairs(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(p, list | tuple) for p in value)


def _joined(findings: Iterator[str], advice: str) -> list[str]:
    """One warning, however many wells or sides it concerns."""
    found = list(dict.fromkeys(findings))
    more = [f"So do {len(found) - _MOST_NAMED} more."] * (len(found) > _MOST_NAMED)
    return [" ".join([*found[:_MOST_NAMED], *more, advice])] if found else []
