"""The levels of a run that is integrated exactly. They only say where its histories are read."""

import math

import numpy as np

from ...algebra.time_grid import Formula, TimeGrid

# All sudden changes of the data together get about so many levels, and each between these two.
_LEVELS, _FEWEST, _MOST = 1100, 2, 24
# With more bends than this, the rows of the tables are themselves close enough to read.
_MOST_BENDS = 100
# The first level is this share of the run after the start, unless an earlier one is wanted; but it
# is never nearer than the second. Global functions grow dear with that ratio.
_FIRST, _NEAREST = 1 / 256, 1e-7
# With more jumps than this, the start is just one of them, and gets no earlier levels.
_FEW_JUMPS = 12


class Levels:
    """After the start and after each jump, the levels lie in a geometric series.

    Args:
        stops: times that must be levels. The last is the end.
        breaks, jumps: those of them at which the data bend or jump, and at which they jump.
    """

    def __init__(
        self,
        start: float,
        stops: np.ndarray,
        breaks: np.ndarray,
        jumps: np.ndarray,
        formula: Formula,
        tolerance: float,
    ):
        self.start, self.tolerance, self._formula = start, tolerance, formula
        duration, digit = float(stops[-1] - start), np.spacing(abs(np.append(stops, start)).max())
        self._rounding = 1e-13 * duration + 8 * digit
        is_apart = np.diff(stops, prepend=start) > self._rounding
        self._stops, self._breaks = np.append(stops[is_apart][:-1], stops[-1]), breaks
        self._sudden = breaks if len(breaks) <= _MOST_BENDS else jumps
        self._nearest = max(_NEAREST * duration, 256 * digit)
        self._first = max(min(_FIRST * duration, self._stops[0] - start), self._nearest)
        # A line between levels that are this share of the elapsed time apart stays within about
        # the tolerance of any decay exp(−λt).
        self._share = float(np.clip(3.5 * math.sqrt(tolerance), 0.02, 0.25))
        #: Whether a trial run is to show how early the probes move.
        self.follows_probes = len(jumps) <= _FEW_JUMPS

    def resolve_from(self, elapsed: float) -> bool:
        """Make the histories readable from so long after the start on. Say if that adds levels."""
        first = max(elapsed / 8, self._nearest)
        is_new = first < self._first / 1.5
        self._first = first if is_new else self._first
        return is_new

    def grid(self) -> TimeGrid:
        stops, start = self._stops, self.start
        sudden = np.unique(np.searchsorted(stops, self._sudden - self._rounding))
        gap = float(np.median(np.diff([start, *stops[sudden], stops[-1]])))
        count = int(np.clip(_LEVELS // (1 + len(sudden)), _FEWEST, _MOST))
        # So many steps fill the usual gap between two jumps, if each adds this share to the time.
        first, share = max(gap / count**1.5, self._nearest), count ** (1.5 / (count - 1)) - 1
        times, latest, is_sudden = [start], start, set(sudden.tolist())

        def step_at(t: float) -> float:
            since, step = t - latest, max(self._first, self._share * (t - start))
            after_jump = max(first, min(share * since, max(gap, since / 4)))
            return min(step, after_jump) if is_sudden else step

        for number, stop in enumerate(stops.tolist()):
            origin, offsets = times[-1], [0.0]
            while origin + offsets[-1] + (step := step_at(origin + offsets[-1])) / 2 < stop:
                offsets.append(offsets[-1] + step)
            times += [origin + one * (stop - origin) / offsets[-1] for one in offsets[1:-1]]
            times.append(stop)
            latest = stop if number in is_sudden else latest
        levels, lengths = np.array(times), np.diff(times)
        after = np.searchsorted(levels, stops[sudden])
        usual = np.median(lengths[after[after < len(lengths)]]) if len(sudden) else np.inf
        restarts = 1 + np.unique(np.searchsorted(levels, self._breaks - self._rounding))
        shortest = min(max(lengths[0], self._first), float(np.nan_to_num(usual, nan=np.inf)))
        restarts = restarts[restarts < len(levels)]
        return TimeGrid(levels, lengths, self._formula, restarts, shortest=shortest)
