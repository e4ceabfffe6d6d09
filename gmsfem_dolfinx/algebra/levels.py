"""Time levels, and the formula that a scheme solves on them.

At level n, with the step τ, the formula for M u' + A u = f is

    M (a₀ uⁿ + a₁ uⁿ⁻¹ + a₂ uⁿ⁻²) / τ = (1 − lag) (f − A u)ⁿ + lag (f − A u)ⁿ⁻¹.

The loads, the flows and the estimate of the error all follow it.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

# BDF2 would carry a short step's slope too far, so a step that grows more is one of backward Euler.
_LARGEST_GROWTH = 3.0


class Formula(NamedTuple):
    """Backward Euler is (1, 0), BDF2 is (2, 0), and Crank–Nicolson is (1, 0.5)."""

    #: The steps that the backward difference for u' reaches over: 1 or 2.
    steps: int = 1
    lag: float = 0.0


EULER_FORMULA = Formula()


class Levels:
    """Two equal times stand for the steady state: one step, in which the derivative is zero.

    Args:
        lengths: of the steps. Those that are meant to be equal are so to the bit.
        restarts: levels whose difference reaches over one step only, as the data jump before them.
        follows_data: the levels lie on the data's jumps, so a step that ends on one is before it.
    """

    def __init__(
        self,
        times: np.ndarray,
        lengths: np.ndarray,
        formula: Formula = EULER_FORMULA,
        restarts: Sequence[int] | np.ndarray = (),
        follows_data: bool = False,
    ):
        self.times, self.follows_data = times, follows_data
        self.start, self.duration = float(times[0]), float(times[-1] - times[0])
        self.steady, self.steps = not self.duration, len(lengths)
        self.formula = EULER_FORMULA if self.steady else formula
        self.lag, self.restarts = self.formula.lag, np.asarray(restarts, int)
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

    @classmethod
    def steady_state(cls, time: float = 0.0) -> Self:
        return cls(np.full(2, time), np.ones(1))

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
        weights = (self.stencil / self.lengths[:, None])[:count].T.reshape(
            3, count, *[1] * (values.ndim - 1)
        )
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
