"""The keys that give a run its time levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from ..algebra.time_grid import EULER_FORMULA, MOST_STEPS, Formula, TimeGrid
from ..errors import InputError
from ..problem.time.timeline import Moment, Timeline

EQUAL_STEPS = (
    'A plain split scheme needs equal steps. Use scheme = "corrected", or give time.step with no '
    "growth and no listed times, and let output.times be multiples of it."
)
_DEFAULT_FRAMES = 20


@dataclass(frozen=True, kw_only=True)
class Timing:
    """As `solve` describes them. All but `on` need the times as numbers, which `on` gives."""

    end: Moment = None
    step: float | None = None
    growth: float | None = None
    times: Sequence[Moment] | None = None
    output_times: Sequence[Moment] | None = None
    every: int | None = None
    accurate_from: Moment = None
    #: Set by `on`.
    start: float = 0.0

    def check_keys(self) -> None:
        """All that can be checked before the start is known."""
        if self.times is not None and (self.step is not None or self.growth is not None):
            raise InputError("time.times lists the levels, so leave out step and growth.")
        if self.step is not None and self.end is None:
            raise InputError("A step needs an end. For the steady state, give neither.")
        if self.step is not None and not (isinstance(self.step, Real) and 0 < self.step < np.inf):
            raise InputError(f"time.step must be positive and finite; got {self.step}.")
        if self.growth is not None and self.step is None:
            raise InputError("time.growth needs time.step, which is the first step.")
        if self.growth is not None and not 1 <= self.growth <= 10:
            raise InputError(f"time.growth must lie between 1 and 10; got {self.growth}.")
        if self.every is not None and not (isinstance(self.every, Integral) and self.every >= 0):
            raise InputError(f"every must be a number of steps, or 0 for none; got {self.every!r}.")
        if self.output_times is not None and self.every is not None:
            raise InputError("Give either output.times or output.every, not both.")
        if self.output_times is not None and self.end is None and self.times is None:
            raise InputError("output.times needs a run in time, but this is the steady state.")

    def on(self, timeline: Timeline) -> Self:
        """The same, checked, with numbers in place of dates and with an end unless it is steady."""
        self.check_keys()
        start, times = timeline.start, _numbers(timeline, self.times, "time.times")
        end = None if self.end is None else timeline.number(self.end, "time.end")
        if (accurate_from := self.accurate_from) is not None:
            accurate_from = timeline.number(accurate_from, "accurate_from")
        if times is not None:
            if not times or times[0] < start or len(times) > MOST_STEPS:
                raise InputError(
                    f"time.times needs 1 to {MOST_STEPS:,} times, from the start at {start:g} on."
                )
            end = times[-1] if end is None else end
        if end is not None and not start < end < np.inf:
            raise InputError(
                f"time.end must be finite and after the start, at t = {start:g}; got {end:g}. It "
                "is the time at which the run ends, and not its length."
            )
        if accurate_from is not None and not accurate_from >= start:
            raise InputError(f"accurate_from must be a time within the run: {accurate_from}.")
        return replace(
            self, start=start, end=end, times=times, accurate_from=accurate_from,
            output_times=_numbers(timeline, self.output_times, "output.times"),
        )  # fmt: skip

    @property
    def is_automatic(self) -> bool:
        return self.end is not None and self.step is None and self.times is None

    def outputs(self) -> np.ndarray:
        """The output times that lie within the run."""
        times = np.array(self.output_times or (), float)
        slack = 1e-12 * max(abs(self.start), abs(self.end or 0))
        times = times[(times >= self.start - slack) & (times <= (self.end or 0) + slack)]
        return np.clip(times, self.start, self.end)

    def given_grid(self, formula: Formula = EULER_FORMULA, cuts: Any = ()) -> TimeGrid:
        """Unless the steps are automatic. A step is cut at each output time, and at the `cuts`."""
        if self.end is None:
            return TimeGrid.steady_state(self.start)
        if self.step is not None:
            grid = TimeGrid.regular(self.end, self.step, formula, self.start, self.growth or 1.0)
        else:
            last = self.end - 1e-12 * (self.end - self.start)
            within = [t for t in self.times or () if self.start < t < last]
            grid = TimeGrid.listed(np.array([self.start, *within, self.end]), formula)
        return grid.with_stops(np.append(self.outputs(), cuts))

    def saved_levels(self, grid: TimeGrid) -> np.ndarray:
        """Those at the output times; or the first, each `every` steps from there, and the last."""
        if self.output_times is not None:
            levels = grid.levels_at(self.outputs())
            return np.unique(levels[levels >= 0])
        if self.every == 0:
            return np.empty(0, int)
        if grid.steady:
            return np.array([1])
        every = self.every or -(-grid.steps // _DEFAULT_FRAMES)
        return np.append(np.arange(0, grid.steps, every), grid.steps)


def _numbers(timeline: Timeline, moments: Sequence[Moment] | None, name: str) -> list[float] | None:
    if moments is None:
        return None
    if np.ndim(moments) != 1:
        raise InputError(f"{name} must be a list of times.")
    numbers = [timeline.number(moment, name) for moment in moments]
    if not (np.isfinite(numbers).all() and (np.diff(numbers) > 0).all()):
        raise InputError(f"{name} must be finite, and each later than the one before.")
    return numbers
