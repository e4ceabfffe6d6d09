"""Small matrices in their eigenvectors, where each mode takes its steps alone."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .low_rank import LowRankParts
from .matrices import Inverse, Matrices, Weights
from .orthonormal import whitening

# Up to this condition number, functions need no search for dependent ones, which would double the
# time.
_CONDITION = 1e10
# Rounding makes the directions of a part that are weaker than this share of its strongest.
_ROUNDING = 1e-14


def _is_sound(matrix: np.ndarray) -> bool:
    norm = abs(matrix).sum(axis=0).max()
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    return not failed and lapack.dpocon(factor, norm)[0] * _CONDITION > 1


def _low_rank(matrix: Any, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """U and d with matrix = U diag(d) Uᵀ. Its rank is judged with `scales` on both sides."""
    size, width, scales = len(scales), 1, scales[:, None]
    while True:
        sketch = np.random.default_rng(0).standard_normal((size, width := min(8 * width, size)))
        span, values, _ = np.linalg.svd(scales * (matrix @ (scales * sketch)), full_matrices=False)
        if width == size or values[-1] <= _ROUNDING * values[0]:
            break
    values, vectors = np.linalg.eigh((scales * span).T @ (matrix @ (scales * span)))
    kept = abs(values) > _ROUNDING * abs(values).max(initial=0)
    return span @ vectors[:, kept] / scales, values[kept]


class Modes(Matrices):
    """With Vᵀ(B + sC)V = I and VᵀCV = diag(c), the system C z' + B z = f becomes

        c y' + (1 − s c) y = Vᵀf   for   z = V y.

    The matrices must be symmetric, and may be singular. Parts of B that vary are `LowRankParts`.

    Args:
        stiffness: B, and then each part that is added to it with a weight. Parts may be sparse.
        changes: those weights at each level. The modes are those of B with their means, since
            B + sC alone can be singular where only an open well holds u.
    """

    def __init__(
        self,
        mass: np.ndarray,
        stiffness: Sequence[Any],
        shift: float,
        changes: Sequence[np.ndarray] = (),
    ):
        (fixed, *parts), means = stiffness, np.array([one[1:].mean() for one in changes])
        #: B + sC.
        self.shifted = shifted = fixed + shift * mass + sum(map(operator.mul, parts, means))
        scales = np.where(shifted.diagonal() > 0, shifted.diagonal(), 1) ** -0.5
        if len(mass) and _is_sound(shifted * scales * scales[:, None]):
            storages, vectors = scipy.linalg.eigh(mass, shifted, check_finite=False)
        else:
            white = whitening(shifted)
            storages, vectors = np.linalg.eigh(white.T @ mass @ white)
            vectors = white @ vectors
        #: V, and the diagonals that C and B become.
        self.vectors, self.storage = vectors, np.maximum(storages, 0)
        self.conductance = np.maximum(1 - shift * self.storage, 0)
        self.rows = len(self.storage)
        factors = [(vectors.T @ U, d) for U, d in (_low_rank(part, scales) for part in parts)]
        self._parts = LowRankParts(self.comm, factors, means) if parts else None
        self._latest: tuple[Any, ...] = (None,)

    def mass(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.storage

    def stiffness(self, rows: np.ndarray, weights: Weights = ()) -> np.ndarray:
        product = rows * self.conductance
        return product + self._parts.product(rows, weights) if self._parts else product

    def stiffness_parts(self, rows: np.ndarray) -> Iterable[np.ndarray]:
        product = rows * self.conductance
        return self._parts.split(rows, product) if self._parts else [product]

    def solver(self, c: float, b: float, weights: Weights, solves: int) -> Inverse:
        diagonal, parts = c * self.storage + b * self.conductance, self._parts

        def divided(rows: np.ndarray, guess: Any = None, state: Any = None) -> np.ndarray:
            return rows / diagonal

        if parts is None or not parts.coupled.size:
            return divided
        if 2 * len(parts.coupled) > self.rows:
            added = b * (parts.coupled.T * parts.excess(weights)) @ parts.coupled
            factor, pivots, _ = lapack.dgetrf(np.diag(diagonal) + added)
            return lambda rows, guess=None, state=None: lapack.dgetrs(factor, pivots, rows.T)[0].T
        if self._latest[0] != (c, b):
            self._latest = (c, b), parts.responses(divided)
        return parts.updated(self._latest[1], b, weights)
