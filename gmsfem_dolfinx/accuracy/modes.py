"""A small system C z' + B z = f in its eigenvectors, where each mode takes its steps alone.

With Vᵀ(B + sC)V = I and VᵀCV = diag(c), the system becomes c y' + (1 − s c) y = Vᵀf for z = V y.
The run's own scheme is applied to these scalar equations, so the result is that of stepping z.
Both matrices must be symmetric and positive semidefinite.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ..basis.local import whitening
from ..parallel.jit import kernel
from ..stepping.grid import TimeGrid


@kernel("void(f8[:,:,::1],f8[::1],f8[::1],f8[:,::1])", error_model="numpy")
def _march(y: np.ndarray, mass: np.ndarray, stiffness: np.ndarray, rates: np.ndarray) -> None:
    """y' at level n is rates[n] · (yⁿ, yⁿ⁻¹, yⁿ⁻²)."""
    y[0] = 0.0
    for level in range(1, len(y)):
        now, last, older = rates[level]
        for scenario in range(y.shape[1]):
            for k in range(y.shape[2]):
                past = last * y[level - 1, scenario, k] + older * y[max(level - 2, 0), scenario, k]
                y[level, scenario, k] -= mass[k] * past
                y[level, scenario, k] /= now * mass[k] + stiffness[k]


class Modes:
    """The eigenvectors of C and B, orthonormal in B + sC. Either matrix may be singular.

    Args:
        parts: matrices that are added to B, with weights that change in time.
    """

    def __init__(
        self, mass: np.ndarray, stiffness: np.ndarray, shift: float, parts: Sequence[np.ndarray]
    ):
        white = whitening(stiffness + shift * mass)
        storages, vectors = np.linalg.eigh(white.T @ mass @ white)
        #: A column per mode. In them, C and B are the diagonals `mass` and `stiffness`.
        self.vectors, self.mass = white @ vectors, np.maximum(storages, 0)
        self.stiffness = np.maximum(1 - shift * self.mass, 0)
        self._parts = [self.vectors.T @ part @ self.vectors for part in parts]

    def march(self, y: np.ndarray, grid: TimeGrid, changes: Sequence[np.ndarray]) -> np.ndarray:
        """Replace loads, indexed [level, scenario, mode], by the solution that starts from zero.

        `changes` holds the weight of each part at every level.
        """
        rates = grid.stencil / grid.lengths[:, None]
        if not (self._parts and y.size):
            _march(y, self.mass, self.stiffness, rates)
            return y
        y[0] = 0
        numbers, last = grid.matrix_numbers(changes), None
        for n in range(1, len(y)):
            if numbers[n] != last:
                matrix = np.diag(self.stiffness + rates[n, 0] * self.mass)
                for part, change in zip(self._parts, changes, strict=True):
                    matrix += change[n] * part
                last, (factor, pivots, _) = numbers[n], lapack.dgetrf(matrix)
            past = rates[n, 1] * y[n - 1] + rates[n, 2] * y[max(n - 2, 0)]
            y[n] = lapack.dgetrs(factor, pivots, (y[n] - self.mass * past).T)[0].T
        return y
