"""Time levels, and the discrete derivative on them."""

import numpy as np

from ..errors import InputError

MOST_STEPS = 10_000_000


class TimeGrid:
    """Levels `step` apart; a shorter last step lands on `end`.

    With no `end` it is the steady state: one step, in which the derivative is zero.
    """

    def __init__(self, end: float | None, step: float | None, order: int = 1):
        self.end, self.step, self.steady = end, step, end is None
        if (end is None) != (step is None):
            raise InputError("Give both end and step, or neither for the steady state.")
        if end is None or step is None:
            self.times, self.steps, self.whole_steps = np.zeros(2), 1, 1
            self.lengths, self.stencil = np.ones(2), np.zeros((2, 3))
            return
        if not (0 < end < np.inf and 0 < step < np.inf):
            raise InputError(f"end and step must be positive and finite; got {end} and {step}.")
        if end / step > MOST_STEPS:
            raise InputError(f"end / step is {end / step:.3g} steps; the limit is {MOST_STEPS:,}.")
        self.whole_steps = int(end / step * (1 + 1e-12) + 1e-9)
        rest = end - self.whole_steps * step
        short = rest > 1e-9 * step or not self.whole_steps
        self.steps = self.whole_steps + short
        self.times = np.append(np.arange(self.steps) * step, end)
        #: The length of the step that ends at each level.
        self.lengths = np.append(np.full(self.steps, step), rest if short else step)
        #: τ · du/dt at level n is stencil[n] · (uⁿ, uⁿ⁻¹, uⁿ⁻²).
        self.stencil = np.zeros((self.steps + 1, 3))
        self.stencil[1:] = 1, -1, 0
        if order == 2:
            ratio = self.lengths[2:] / step
            lag = ratio**2 / (1 + ratio)
            self.stencil[2:] = np.column_stack([1 + ratio - lag, -1 - ratio, lag])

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
