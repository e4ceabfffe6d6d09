"""The multiscale trial space, laid out for a coarse system."""

import numpy as np

from ..basis.lifting import lift
from ..basis.spaces import Spaces
from .layout import Layout


class MultiscaleTrial:
    """R and Rᵀ between fine vectors and this rank's rows of a layout. Methods are collective."""

    def __init__(self, spaces: Spaces, layout: Layout):
        self.spaces, self.layout = spaces, layout

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        return self.spaces.restrict(fine)[self.layout.rows]

    def prolong(self, unknowns: np.ndarray) -> np.ndarray:
        return self.spaces.prolong(self.layout.whole(unknowns))

    def lift(self, data: np.ndarray) -> np.ndarray:
        return lift(self.spaces.region, self.spaces.settings, self.spaces.local, data)
