"""A basis in the eigenvectors of its matrices. A step then costs a few operations for each."""

from typing import Any

import numpy as np

from ..algebra.modes import Modes
from ..model.fine_matrices import FineMatrices
from ..model.space import Space


class ModalSpace(Space):
    """The columns of R V, for the R of a space whose vectors are whole on every rank."""

    def __init__(self, space: Space, modes: Modes):
        self._space, self._modes, self.size = space, modes, space.size

    def prolong(self, z: np.ndarray) -> np.ndarray:
        return self._space.prolong(self.whole(z))

    def restrict(self, fine: Any) -> np.ndarray:
        return self._modes.vectors.T @ self._space.restrict(fine)

    def lift(self, data: np.ndarray) -> np.ndarray:
        return self._space.lift(data)

    def project_matrices(self, fine: FineMatrices) -> Modes:
        return self._modes

    def whole(self, z: np.ndarray) -> np.ndarray:
        return (z.T @ self._modes.vectors.T).T

    def own(self, whole: np.ndarray) -> np.ndarray:
        return (whole.T @ self._modes.shifted @ self._modes.vectors).T
