"""Small matrices in their eigenvectors, where each mode takes its steps alone."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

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

    The matrices must be symmetric, and may be singular. Parts of B that vary are kept as U d Uᵀ.
    That of a well has a column or two, so Woodbury's formula keeps a step cheap.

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
        (fixed, *parts), self._means = stiffness, np.array([one[1:].mean() for one in changes])
        #: B + sC.
        self.shifted = shifted = fixed + shift * mass + sum(map(operator.mul, parts, self._means))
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
        factors = [_low_rank(part, scales) for part in parts]
        #: The rows of Uᵀ for all parts, their d, and the part that each belongs to.
        self._coupled = np.hstack([vectors[:, :0], *(U for U, _ in factors)]).T @ vectors
        self._sizes = np.concatenate([[], *(d for _, d in factors)])
        self._part = np.repeat(np.arange(len(parts)), [len(d) for _, d in factors])
        self._latest: tuple[Any, ...] = (None,)

    def _factors(self, weights: Weights) -> np.ndarray:
        """The d of all parts, for what these weights add to their means."""
        return (weights - self._means)[self._part] * self._sizes

    def mass(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.storage

    def stiffness(self, rows: np.ndarray, weights: Weights = ()) -> np.ndarray:
        if not len(self._sizes):
            return rows * self.conductance
        coupled = (rows @ self._coupled.T * self._factors(weights)) @ self._coupled
        return rows * self.conductance + coupled

    def stiffness_parts(self, rows: np.ndarray) -> list[np.ndarray]:
        values, count = rows @ self._coupled.T * self._sizes, len(self._means)
        parts = (values[:, self._part == k] @ self._coupled[self._part == k] for k in range(count))
        return [self.stiffness(rows, (0.0,) * count), *parts]

    def solver(self, c: float, b: float, weights: Weights, solves: int) -> Inverse:
        diagonal, coupled = c * self.storage + b * self.conductance, self._coupled
        if not coupled.size:
            return lambda rows, guess=None, state=None: rows / diagonal
        factors = b * self._factors(weights)[:, None]
        if 2 * len(coupled) > self.rows:
            factor, pivots, _ = lapack.dgetrf(np.diag(diagonal) + coupled.T @ (factors * coupled))
            return lambda rows, guess=None, state=None: lapack.dgetrs(factor, pivots, rows.T)[0].T
        if self._latest[0] != (c, b):
            self._latest = (c, b), coupled / diagonal, coupled / diagonal @ coupled.T
        _, solved, gram = self._latest
        factor, pivots, _ = lapack.dgetrf(np.eye(len(gram)) + factors * gram)

        def solve(rows: np.ndarray, guess: Any = None, state: Any = None) -> np.ndarray:
            taken = lapack.dgetrs(factor, pivots, factors * (solved @ rows.T))[0]
            return rows / diagonal - taken.T @ solved

        return solve
