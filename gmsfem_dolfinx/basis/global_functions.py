"""Basis functions that span the whole domain."""

from dataclasses import dataclass

import numpy as np

from ..fine.space import FineSpace
from ..fine.terms import inner
from .local import whitening

# Up to this contrast, one projection is exact enough. A second doubles the cost of the lifting.
_ONE_PASS = 1e5


@dataclass(frozen=True)
class GlobalFunctions:
    """The columns G of a fine vector, zero on Dirichlet sides. Every method is collective."""

    space: FineSpace
    values: np.ndarray
    #: The s in K = A + sM that the latest of them were made with.
    shift: float
    #: GᵀMG and GᵀAG.
    mass: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of(cls, space: FineSpace, values: np.ndarray, shift: float) -> "GlobalFunctions":
        mass = stiffness = np.empty((0, 0))
        if values.shape[1]:
            mass, stiffness = (inner(space.comm, values, m(values)) for m in (space.M, space.A))
        return cls(space, values, shift, (mass + mass.T) / 2, (stiffness + stiffness.T) / 2)

    @classmethod
    def none(cls, space: FineSpace) -> "GlobalFunctions":
        return cls.of(space, np.empty((space.owned, 0)), 0.0)

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def lift(self, data: np.ndarray) -> np.ndarray:
        """Extend Dirichlet values by the combination of the functions that is least in K."""
        space, white = self.space, whitening(self.stiffness + self.shift * self.mass)
        # The data's jump can outweigh the result by the contrast. A high one needs a second pass.
        for _ in range((1 + (space.contrast > _ONE_PASS)) * bool(data.shape[1])):
            image = inner(space.comm, self.values, space.A(data) + self.shift * space.M(data))
            data = data - self.values @ (white @ (white.T @ image))
        return data
