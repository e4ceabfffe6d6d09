"""How well data determine the parameters, from the sensitivities at the optimum.

With residuals that are independent and normal, the covariance is s² (JᵀJ)⁻¹, to first order. Here J
holds the derivatives of the weighted residuals, and s² is 1 if the data's uncertainties are known.
"""

from dataclasses import dataclass

import numpy as np

# A direction whose effect is below this share of the largest one's is lost in rounding.
_ROUNDING = 1e-6
# From this correlation on, the data fix little but a combination.
_TIED = 0.995
# A variable counts as part of a combination from this weight on.
_PART = 0.1


@dataclass(frozen=True)
class Spread:
    """How sure the optimizer's variables are. An error is infinite if the data say nothing."""

    errors: np.ndarray
    correlations: np.ndarray
    #: The variables that have no effect on the data, and the sets that cannot be told apart.
    idle: list[int]
    tied: list[list[int]]


def spread_of(jacobian: np.ndarray, variance: float) -> Spread:
    sizes = np.linalg.norm(jacobian, axis=0)
    is_idle = sizes <= _ROUNDING * sizes.max(initial=0)
    scaled = np.where(is_idle, 0, jacobian / np.where(is_idle, 1, sizes))
    squares, directions = np.linalg.eigh(scaled.T @ scaled)
    is_lost = squares <= _ROUNDING**2 * max(squares.max(), 1)
    inverse = directions / np.maximum(squares, _ROUNDING**2) @ directions.T
    inflation = np.sqrt(np.diagonal(inverse))
    errors = np.sqrt(variance) * inflation / np.where(is_idle, 1, sizes)
    errors[(abs(directions[:, is_lost]) > 1e-3).any(axis=1)] = np.inf
    # For two variables with the correlation ρ, the least eigenvalue is 1 − |ρ|.
    weak = directions[:, squares < 1 - _TIED].T
    tied = {tuple(np.flatnonzero((abs(one) > _PART) & ~is_idle).tolist()) for one in weak}
    return Spread(
        errors,
        np.clip(inverse / np.outer(inflation, inflation), -1, 1),
        np.flatnonzero(is_idle).tolist(),
        [list(group) for group in sorted(tied) if len(group) > 1],
    )
