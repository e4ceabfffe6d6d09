"""The norms of u = R Z + lifting from coarse quantities, for a tolerance that is relative to u.

The norms of Z alone will not do. Z can be large where it only cancels the lifting, and a strong
transfer adds far more to Zᵀ B Z than the energy that errors are measured against.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..fine.terms import Terms
from .coarse_system import CoarseSystem


@dataclass(frozen=True)
class SquaredNorm:
    """uᵀPu for a fine matrix P, where the lifting is K w(t)."""

    #: Applies RᵀPR.
    product: Callable[[np.ndarray], np.ndarray]
    #: RᵀPK, with the weights w.
    cross: Terms
    #: KᵀPK.
    gram: np.ndarray

    def __call__(self, system: CoarseSystem, level: int, z: np.ndarray) -> np.ndarray:
        """One value for each scenario. Collective."""
        w = self.cross.coefficients(self.cross.weights[level])
        own = system.dot(z, self.product(z) + 2 * self.cross.at(level).T)
        return abs(own + np.einsum("si,si->s", w @ self.gram, w))
