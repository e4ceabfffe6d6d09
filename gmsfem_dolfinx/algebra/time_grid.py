"""Time levels, and the formula that a scheme solves on them.

At level n, with the step τ, the formula for M u' + A u = f is

    M (a₀ uⁿ + a₁ uⁿ⁻¹ + a₂ uⁿ⁻²) / τ = (1 − lag) (f − A u)ⁿ + lag (f − A u)ⁿ⁻¹.

The loads, the flows and the estimate of the error all follow it. Exact integration obeys
M (uⁿ − uⁿ⁻¹) / τ = f − A u too, with the means of f and u over the step.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre

from ..errors import InputError

# BDF2 would carry a short step's slope too far, so a step that grows more is one of backward Euler.
_LARGEST_GROWTH = 3.0
MOST_STEPS = 10_000_000
#: Two times are the same if they differ by less than this share of a step.
ROUNDING = 1e-9


class Formula(NamedTuple):
    """Backward Euler is (1, 0), BDF2 is (2, 0), and Crank–Nicolson is (1, 0.5)."""

    #: The steps that the backward difference for u' reaches over: 1 or 2.
    steps: int = 1
    lag: float = 0.0
    #: For exact integration: the data are the polynomials through so many points of each step.
    points: int = 0


EULER_FORMULA = Formula()


class Course(NamedTuple):
    """What a march gives. Each array is indexed [level, scenario, row]."""

    states: np.ndarray
    #: The states that A acts on in the formula. Under exact integration, their means over the step.
    acting: np.ndarray
    #: Under exact integration, their derivatives as the step ends.
    rates: np.ndarray | None = None


def radau_points(count: int) -> np.ndarray:
    """Those within a step from 0 to 1. They include its end, but not its start."""
    inside = legendre.legroots([0] * (count - 1) + [-1, 1]).real[:-1]
    return np.append((inside + 1) / 2, 1.0)


class TimeGrid:
    """Two equal times stand for the steady state: one step, in which the derivative is zero.

    Args:
        lengths: of the steps. Those that are meant to be equal are so to the bit.
        restarts: levels whose difference reaches over one step only, as the data jump before them.
        is_cut: the last step is cut short to land on the end.
        shortest: the shortest step, apart from those that are cut to land somewhere.
        follows_data: the levels lie on the data's jumps, so a step that ends on one is before it.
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
        self.times, self.follows_data = times, follows_data or bool(formula.points)
        self.start, self.duration = float(times[0]), float(times[-1] - times[0])
        self.steady, self.steps = not self.duration, len(lengths)
        self.formula = EULER_FORMULA if self.steady else formula
        self.lag, self.restarts = self.formula.lag, np.asarray(restarts, int)
        self.is_exact = bool(self.formula.points)
        #: The length of the step that ends at each level.
        self.lengths = np.append(lengths[0], lengths)
        #: a₀, a₁ and a₂ at each level.
        self.stencil = np.zeros((self.steps + 1, 3))
        if not self.steady:
            self.stencil[1:] = 1, -1, 0
        if self.formula.steps == 2:
            ratio = np.append([0, 0], lengths[1:] / lengths[:-1])
            ratio[ratio > _LARGEST_GROWTH] = ratio[self.restarts] = 0
            oldest = ratio**2 / (1 + ratio)
            self.stencil[2:] = np.column_stack([1 + ratio - oldest, -1 - ratio, oldest])[2:]
        self.end, self.is_cut = None if self.steady else float(times[-1]), is_cut
        #: The last level from which a run can go on to a later end as if it had never stopped.
        self.whole_steps = self.steps - int(is_cut)
        self.shortest = shortest or float(lengths[: max(self.whole_steps, 1)].min())
        #: The time scale of the fastest modes that the steps tell apart. With a lag of ½ they damp
        #: no mode, and one with the time scale τ / n lasts for n steps.
        self.quickest = self.shortest * max(1 - 2 * self.lag, 1 / self.steps)
        # Exact integration follows the modes that are somewhat faster than its first level too.
        self.quickest /= 1 + self.is_exact
        #: The s of K = A + sM, midway between the fastest and the slowest rate of the run.
        self.shift = 0.0 if self.steady else float(2 / np.sqrt(self.quickest * self.duration))

    @classmethod
    def steady_state(cls, time: float = 0.0) -> Self:
        return cls(np.full(2, time), np.ones(1))

    @classmethod
    def regular(
        cls,
        end: float,
        step: float,
        formula: Formula = EULER_FORMULA,
        start: float = 0.0,
        growth: float = 1.0,
    ) -> Self:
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
    def listed(cls, times: np.ndarray, formula: Formula = EULER_FORMULA) -> Self:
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

    def with_stops(self, stops: np.ndarray) -> Self:
        """This grid, with its steps cut where `stops` within the run fall between levels."""
        new = np.unique(stops[self.levels_at(stops) < 0])
        if not len(new):
            return self
        times = np.sort(np.append(self.times, new))
        old = np.searchsorted(times, self.times)
        lengths, is_whole = np.diff(times), np.diff(old) == 1
        lengths[old[:-1][is_whole]] = self.lengths[1:][is_whole]
        return type(self)(times, lengths, self.formula, (), self.is_cut, self.shortest)

    def after(self, earlier: Self, level: int) -> Self:
        """The levels of an `earlier` grid up to `level`, and this grid's from there on."""
        rest = self.with_stops(earlier.times[level : level + 1])
        first = rest.levels_at(earlier.times[level : level + 1])[0]
        later = rest.restarts[rest.restarts > first] - first + level
        return type(self)(
            np.append(earlier.times[: level + 1], rest.times[first + 1 :]),
            np.append(earlier.lengths[1 : level + 1], rest.lengths[first + 1 :]),
            self.formula,
            np.append(earlier.restarts[earlier.restarts <= level], later),
            self.is_cut and first < rest.steps,
            min(self.shortest, earlier.shortest),
            self.follows_data,
        )

    def finer(self, parts: int, jumps: np.ndarray) -> Self:
        """BDF2 with each step in equal `parts`, started anew at each of the `jumps`."""
        lengths = np.repeat(self.lengths[1:] / parts, parts)
        times = np.repeat(self.times[:-1], parts) + lengths * np.tile(np.arange(parts), self.steps)
        plain = TimeGrid(np.append(times, self.times[-1]), lengths)
        # A jump within a step spoils the next one too.
        within = plain.levels_after(jumps[plain.levels_at(jumps) < 0])
        restarts = np.union1d(plain.levels_after(jumps), within[within < plain.steps] + 1)
        return type(self)(plain.times, lengths, Formula(2), restarts, follows_data=True)

    @cached_property
    def sampled(self) -> "TimeGrid":
        """The grid at whose levels the data are evaluated. It has all the points of the steps."""
        if self.formula.points < 2:
            return self
        before = np.outer(self.lengths[1:], 1 - radau_points(self.formula.points))
        times = np.append(self.start, self.times[1:, None] - before)
        return TimeGrid(times, np.diff(times), Formula(points=1))

    def polynomials(self, values: np.ndarray) -> np.ndarray:
        """From rows at the `sampled` levels to coefficients, indexed [level, power, column].

        The variable runs from 0 to 1 over each step. Level 0 has none.
        """
        count = self.formula.points
        values = values[1:].reshape(self.steps, count, values.shape[1])
        inverse = np.linalg.inv(np.vander(radau_points(count), increasing=True))
        # Without their last value, constants have no rounding in their higher powers.
        found = inverse @ (values - values[:, -1:])
        found[:, 0] += values[:, -1]
        return np.concatenate([0 * found[:1], found])

    def course(self, marched: np.ndarray) -> Course:
        """Exact integration gives its three arrays as one, side by side like scenarios."""
        if not self.is_exact:
            return Course(marched := np.ascontiguousarray(marched), marched)
        return Course(*map(np.ascontiguousarray, np.split(marched, 3, axis=1)))

    def matrix_numbers(self, changes: Sequence[np.ndarray]) -> np.ndarray:
        """Levels with the same number solve with the same matrix, up to a factor.

        `changes` holds the weights of the parts of A that vary in time.
        """
        mantissa, exponent = np.frexp(self.stencil[1:, 0] / self.lengths[1:])
        rounded = np.ldexp(np.round(mantissa + 1e-12 / np.pi, 12), exponent)
        if changes:
            rounded = np.column_stack([rounded, *(change[1:] for change in changes)])
        return np.append(-1, np.unique(rounded, return_inverse=True, axis=0)[1])

    def rates(self, means: np.ndarray) -> np.ndarray:
        """From a load's mean over each step to the values under which the scheme adds just that.

        They are the scheme's derivative of the load's integral. Row 0 is left as it is.
        """
        rates = means.copy()
        rates[1:] += (np.diff(means, axis=0).T * (self.stencil[1:, 0] - 1 + self.lag)).T
        return rates

    def derivative(self, values: np.ndarray) -> np.ndarray:
        """The scheme's derivative of values at the first levels, along axis 0; zero at level 0."""
        count = len(values)
        shape = 3, count, *[1] * (values.ndim - 1)
        weights = (self.stencil / self.lengths[:, None])[:count].T.reshape(shape)
        result = weights[0] * values
        result[1:] += weights[1, 1:] * values[:-1]
        result[2:] += weights[2, 2:] * values[:-2]
        return result

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """w' with Σ w'ⁿ uⁿ = Σ wⁿ (du/dt)ⁿ, for weights indexed [level, sum]."""
        terms = weights[:, None] * (self.stencil / self.lengths[:, None])[:, :, None]
        result = terms[:, 0].copy()
        result[:-1] += terms[1:, 1]
        result[:-2] += terms[2:, 2]
        return result

    def blended(self, values: np.ndarray) -> np.ndarray:
        """(1 − lag) times each level's value plus lag times the one before, along axis 0."""
        if not self.lag:
            return values
        return (1 - self.lag) * values + self.lag * np.concatenate([values[:1], values[:-1]])

    def adjoint_blended(self, weights: np.ndarray) -> np.ndarray:
        """The like of `adjoint` for `blended`, if level 0 has no weight."""
        if not self.lag:
            return weights
        return (1 - self.lag) * weights + self.lag * np.concatenate([weights[1:], 0 * weights[:1]])
