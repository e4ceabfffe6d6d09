"""Automatic steps: a bound on the step at each time, and the grid of few sizes that keeps to it."""

import math
from bisect import bisect_right

import numpy as np

from ..algebra.time_grid import TimeGrid
from ..errors import RunError
from ..tolerances import TRUSTED
from .schemes import Scheme

# The bound rises by at most this much per unit of time, so that steps change gradually.
_STEEPEST = 0.5
# No step is asked to be a smaller share of the run. Global functions grow dear with this ratio.
_SHORTEST = 1e-7
# One round of refinement shortens a step by at most this factor.
_MOST_SHRINK = 16.0
# It aims at this share of the tolerance. Rounding the steps down to the ladder halves that again.
_AIM = 0.18
# An error counts as the sum of many steps from this multiple of the largest local one on.
_BUILT_UP = 8.0
MOST_CHOSEN_STEPS = 1_000_000


class StepSizes:
    """The bound starts from a guess, and only ever falls.

    Args:
        stops: times that must be levels. The last is the end.
        jumps: those of them at which the data jump.
    """

    def __init__(
        self, start: float, stops: np.ndarray, jumps: np.ndarray, scheme: Scheme, tolerance: float
    ):
        self.start, self.tolerance = start, tolerance
        self.order, self._formula = scheme.order, scheme.formula
        self.duration = duration = float(stops[-1] - start)
        self._rounding = 1e-13 * duration + 8 * np.spacing(abs(stops).max())
        is_apart = np.diff(stops, prepend=start) > self._rounding
        self._stops = np.append(stops[is_apart][:-1], stops[-1])
        self._jumps = jumps
        # Times such as seconds since 1970 leave few digits for a step.
        self._least = max(_SHORTEST * duration, 256 * np.spacing(max(abs(start), abs(stops[-1]))))
        # Steps of this share of the elapsed time follow any decay exp(−λt) to about the tolerance.
        self._share = min(3.5 * math.sqrt(tolerance) if self.order > 1 else 8 * tolerance, 0.25)
        #: The time after the start from which the steps keep to that share.
        self.resolved_from = duration
        self._times, self._bounds = np.array([start, stops[-1]]), np.full(2, duration)

    def resolve_from(self, elapsed: float) -> bool:
        """Keep the steps to a small share of the elapsed time, from so long after the start on.

        Returns whether that asks for clearly shorter steps than before.
        """
        elapsed = max(elapsed, 2 * self._least / self._share)
        is_new = elapsed < self.resolved_from / 1.5
        self.resolved_from = elapsed if is_new else self.resolved_from
        return is_new

    def refine(self, grid: TimeGrid, local: np.ndarray, errors: np.ndarray) -> None:
        """Shorten the steps with the largest `local` errors, until the `errors` should pass.

        Both have a value for each step. A step that is s times as long has s^(order + 1) times the
        local error, and the fewest steps result if all local errors are equal. Each stretch between
        two jumps answers for its own errors, so a longer record makes no step shorter.
        """
        sudden = grid.levels_after(np.append(self.start, self._jumps)) - 1
        own, largest = (np.maximum.reduceat(one, sudden) + 1e-300 for one in (errors, local))
        own *= own > TRUSTED * self.tolerance
        # An error that is far above any local one has built up, perhaps in earlier stretches.
        built_up = np.maximum.accumulate((own * (own > _BUILT_UP * largest))[::-1])[::-1]
        own = np.maximum(own, built_up) + 1e-300
        # As more steps add up to such an error, each must have still less.
        power = 1 + np.clip(np.log(own / largest) / np.log(_BUILT_UP), 0, 1) / self.order
        allowed = largest * np.minimum(_AIM * self.tolerance / own, 1) ** power
        allowed = np.repeat(allowed, np.diff(sudden, append=grid.steps))
        shrink = np.minimum(allowed / np.maximum(local, 1e-300), 1) ** (1 / (self.order + 1))
        # Right after a jump the solution is not smooth, and the error falls far more slowly.
        shrink[sudden] **= 2
        self.shorten(grid, np.maximum(shrink, 1 / _MOST_SHRINK))

    def shorten(self, grid: TimeGrid, shrink: np.ndarray) -> None:
        """Bound each step whose `shrink` is below 1 by that share of its length."""
        times = np.union1d(self._times, grid.times)
        bounds = np.interp(times, self._times, self._bounds)
        wanted = np.where(shrink < 1, shrink * grid.lengths[1:], np.inf)
        for side in ("left", "right"):
            step = np.searchsorted(grid.times, times, side) - 1
            bounds = np.minimum(bounds, wanted[np.clip(step, 0, grid.steps - 1)])
        slope = _STEEPEST * (times - self.start)
        bounds = np.minimum.accumulate(bounds - slope) + slope
        self._times, self._bounds = times, np.maximum(bounds, self._least)

    def grid(self) -> TimeGrid:
        """Each step solves with M + γA. All but those that land on a stop have γ from a ladder.

        The ladder's rungs are the run's length over the powers of two. For BDF2, 1/γ is the sum of
        1/τ and 1/(τ + the last step), which gives the step τ. It soon settles at 1.5 γ.
        """
        times, lengths, restarts, shortest = [self.start], [0.0], [], self.duration
        knots, bounds = self._times.tolist(), self._bounds.tolist()
        nearest = np.searchsorted(self._stops, self._jumps - self._rounding)
        after_jump, is_fresh = set((nearest + 1).tolist()), True

        def bound(t: float) -> float:
            """The longest step from t that keeps to the bound over its whole length."""
            k = min(bisect_right(knots, t), len(knots) - 1)
            share = (t - knots[k - 1]) / (knots[k] - knots[k - 1])
            step = bounds[k - 1] + share * (bounds[k] - bounds[k - 1])
            # They start at half that share, since what the first steps miss stays with the run.
            half = self.resolved_from / 2
            step = min(step, self._share * max(t - self.start - half, half))
            while k < len(knots) and knots[k] < min(t + step, stop):
                step, k = min(step, max(bounds[k], knots[k] - t)), k + 1
            return step

        for number, stop in enumerate(self._stops.tolist()):
            is_fresh = is_fresh or number in after_jump
            while times[-1] < stop:
                t, last = times[-1], lengths[-1]
                shortest = min(shortest, wanted := bound(t))
                # After a very short step that had to land somewhere, it pays to start anew.
                is_fresh = is_fresh or 64 * last < min(wanted, stop - t) and t in self._stops
                if self._formula.steps == 1 or is_fresh:
                    step = self._rung(wanted / (1 if self._formula.steps == 1 else 1.5))
                else:
                    wanted = min(wanted, 2.4 * last)
                    gamma = self._rung(wanted * (wanted + last) / (2 * wanted + last))
                    step = gamma - last / 2 + math.hypot(gamma, last / 2)
                if stop - t <= wanted * (1 + 1e-6) or stop - t < 2 * step:
                    step = (stop - t) / (1 if stop - t <= wanted * (1 + 1e-6) else 2)
                if is_fresh:
                    restarts.append(len(times))
                times.append(stop if step == stop - t else t + step)
                lengths.append(step)
                # The first step can hold a jump of u at a side, which BDF2 would carry on.
                is_fresh = len(times) == 2
                if len(times) > MOST_CHOSEN_STEPS:
                    raise RunError(
                        f"time.tolerance = {self.tolerance:g} needs more than "
                        f"{MOST_CHOSEN_STEPS:,} steps here. Raise it, or give time.step."
                    )
        return TimeGrid(
            np.array(times), np.array(lengths[1:]), self._formula, restarts,
            shortest=shortest / 2, follows_data=True,
        )  # fmt: skip

    def _rung(self, limit: float) -> float:
        return self.duration * 2.0 ** math.floor(math.log2(limit / self.duration) + 1e-9)
