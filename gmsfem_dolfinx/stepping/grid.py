"""Make the time levels of a run: regular, listed, cut at given times, or finer than others."""

from collections.abc import Sequence

import numpy as np

from ..algebra.levels import EULER_FORMULA, Formula, Levels
from ..errors import InputError

MOST_STEPS = 10_000_000
#: Two times are the same if they differ by less than this share of a step.
ROUNDING = 1e-9


class TimeGrid(Levels):
    """The levels of a run, with the arguments of `Levels`.

    Args:
        is_cut: the last step is cut short to land on the end.
        shortest: the shortest step, apart from those that are cut to land somewhere.
    """

    def __init__(
        self,
        times: np.ndarray,
        lengths: np.ndarray,
        formula: Formula = EULER_FORMULA,
        restarts: Sequence[int] | np.ndarray = (),
        is_cut: bool = False,
        shortest: float | None = None,
        follows_data: bool = False,
    ):
        super().__init__(times, lengths, formula, restarts, follows_data)
        self.end, self.is_cut = None if self.steady else float(times[-1]), is_cut
        #: The last level from which a run can go on to a later end as if it had never stopped.
        self.whole_steps = self.steps - int(is_cut)
        self.shortest = shortest or float(lengths[: max(self.whole_steps, 1)].min())
        #: The time scale of the fastest modes that the steps tell apart. With a lag of ½ they damp
        #: no mode, and one with the time scale τ / n lasts for n steps.
        self.quickest = self.shortest * max(1 - 2 * self.lag, 1 / self.steps)
        #: The s of K = A + sM, midway between the fastest and the slowest rate of the run.
        self.shift = 0.0 if self.steady else float(2 / np.sqrt(self.quickest * self.duration))

    @classmethod
    def regular(
        cls,
        end: float,
        step: float,
        formula: Formula = EULER_FORMULA,
        start: float = 0.0,
        growth: float = 1.0,
    ) -> "TimeGrid":
        """Steps from `step` on, each `growth` times the last. A shorter last one lands on `end`."""
        count = (end - start) / step
        if growth > 1:
            count = np.log1p(count * (growth - 1)) / np.log(growth)
        if count > MOST_STEPS:
            raise InputError(f"end / step is {count:.3g} steps; the limit is {MOST_STEPS:,}.")
        whole = int(count * (1 + 1e-12) + ROUNDING)
        lengths = step * growth ** np.arange(whole + 1.0)
        elapsed = np.arange(whole + 1) * step if growth == 1 else np.cumsum([0, *lengths[:-1]])
        rest = end - start - elapsed[-1]
        if is_cut := bool(rest > ROUNDING * lengths[-1] or not whole):
            lengths[-1] = rest
        steps = whole + is_cut
        return cls(np.append(start + elapsed[:steps], end), lengths[:steps], formula, is_cut=is_cut)

    @classmethod
    def listed(cls, times: np.ndarray, formula: Formula = EULER_FORMULA) -> "TimeGrid":
        """Steps that differ by the rounding of the `times` alone get one length."""
        lengths, rounding = np.diff(times), 4 * np.spacing(abs(times).max())
        sizes, size = np.unique(lengths, return_inverse=True)
        is_new = np.diff(sizes, prepend=-np.inf) > rounding
        return cls(times, sizes[is_new][np.cumsum(is_new) - 1][size], formula)

    @property
    def is_uniform(self) -> bool:
        """Whether all steps are equal, apart from a last one that is cut short."""
        return bool((self.lengths[: self.whole_steps + 1] == self.lengths[0]).all())

    def levels_at(self, times: np.ndarray) -> np.ndarray:
        """The level at each of some times, or −1 where there is none."""
        after = np.clip(np.searchsorted(self.times, times), 1, self.steps)
        nearest = after - (times - self.times[after - 1] < self.times[after] - times)
        slack = ROUNDING * self.lengths[after] + 4 * np.spacing(abs(self.times).max())
        return np.where(abs(self.times[nearest] - times) <= slack, nearest, -1)

    def levels_after(self, times: np.ndarray) -> np.ndarray:
        """The first level that is later than each of some times, if the run has one."""
        at = self.levels_at(times)
        after = np.where(at < 0, np.searchsorted(self.times, times), at + 1)
        return np.unique(after[(after >= 1) & (after <= self.steps)])

    def with_stops(self, stops: np.ndarray) -> "TimeGrid":
        """This grid, with its steps cut where `stops` within the run fall between levels."""
        new = np.unique(stops[self.levels_at(stops) < 0])
        if not len(new):
            return self
        times = np.sort(np.append(self.times, new))
        old = np.searchsorted(times, self.times)
        lengths, is_whole = np.diff(times), np.diff(old) == 1
        lengths[old[:-1][is_whole]] = self.lengths[1:][is_whole]
        return TimeGrid(times, lengths, self.formula, (), self.is_cut, self.shortest)

    def after(self, earlier: "TimeGrid", level: int) -> "TimeGrid":
        """The levels of an `earlier` grid up to `level`, and this grid's from there on."""
        rest = self.with_stops(earlier.times[level : level + 1])
        first = rest.levels_at(earlier.times[level : level + 1])[0]
        later = rest.restarts[rest.restarts > first] - first + level
        return TimeGrid(
            np.append(earlier.times[: level + 1], rest.times[first + 1 :]),
            np.append(earlier.lengths[1 : level + 1], rest.lengths[first + 1 :]),
            self.formula,
            np.append(earlier.restarts[earlier.restarts <= level], later),
            self.is_cut and first < rest.steps,
            min(self.shortest, earlier.shortest),
            self.follows_data,
        )

    def finer(self, parts: int, jumps: np.ndarray) -> "TimeGrid":
        """BDF2 with each step in equal `parts`, started anew at each of the `jumps`."""
        lengths = np.repeat(self.lengths[1:] / parts, parts)
        times = np.repeat(self.times[:-1], parts) + lengths * np.tile(np.arange(parts), self.steps)
        plain = TimeGrid(np.append(times, self.times[-1]), lengths)
        # A jump within a step spoils the next one too.
        within = plain.levels_after(jumps[plain.levels_at(jumps) < 0])
        restarts = np.union1d(plain.levels_after(jumps), within[within < plain.steps] + 1)
        return TimeGrid(plain.times, lengths, Formula(2), restarts, follows_data=True)
