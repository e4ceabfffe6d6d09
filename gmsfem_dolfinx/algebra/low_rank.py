"""Parts of B that vary and have a low rank, as those of wells that open and shut.

Woodbury's formula solves with any weights of the parts, from one solver for their mean weights.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from mpi4py import MPI
from scipy.linalg import lapack

from ..parallel.collective import reduce_array
from .matrices import Inverse, Matrices, Weights


class LowRankParts:
    """Each part is U diag(d) Uᵀ. Vectors are rows, and every method is collective.

    Args:
        factors: for each part, its U on this rank's rows, and its d.
        means: the weights with which the parts are in B already.
    """

    def __init__(
        self, comm: MPI.Comm, factors: Sequence[tuple[np.ndarray, np.ndarray]], means: np.ndarray
    ):
        self._comm, self._means = comm, means
        #: The rows of Uᵀ for all parts.
        self.coupled = np.vstack([U.T for U, _ in factors])
        self._sizes = np.concatenate([d for _, d in factors])
        self._part = np.repeat(np.arange(len(factors)), [len(d) for _, d in factors])

    def excess(self, weights: Weights) -> np.ndarray:
        """The d of all parts, for what these weights add to their means."""
        return (weights - self._means)[self._part] * self._sizes

    def _values(self, rows: np.ndarray) -> np.ndarray:
        return reduce_array(self._comm, rows @ self.coupled.T)

    def product(self, rows: np.ndarray, weights: Weights) -> np.ndarray:
        """With what these weights add to B."""
        return (self._values(rows) * self.excess(weights)) @ self.coupled

    def split(self, rows: np.ndarray, whole: np.ndarray) -> Iterator[np.ndarray]:
        """From the `whole` product with B: that with B less its parts, and that with each part."""
        yield whole + self.product(rows, (0.0,) * len(self._means))
        values = self._values(rows) * self._sizes
        for k in range(len(self._means)):
            yield values[:, self._part == k] @ self.coupled[self._part == k]

    def responses(self, inverse: Inverse) -> tuple[Inverse, np.ndarray, np.ndarray]:
        """What `updated` needs of the inverse of a matrix K: itself, UᵀK⁻¹, and UᵀK⁻¹U."""
        solved = inverse(self.coupled)
        return inverse, solved, self._values(solved)

    def updated(
        self, responses: tuple[Inverse, np.ndarray, np.ndarray], b: float, weights: Weights
    ) -> Inverse:
        """The inverse of K plus b times what these weights add to B."""
        (inverse, solved, gram), excess = responses, b * self.excess(weights)[:, None]
        factor, pivots, _ = lapack.dgetrf(np.eye(len(gram)) + excess * gram)

        def solve(rows: np.ndarray, guess: object = None, state: object = None) -> np.ndarray:
            first = inverse(rows)
            taken = lapack.dgetrs(factor, pivots, excess * self._values(first).T)[0]
            return first - taken.T @ solved

        return solve


class WithLowRank(Matrices):
    """Some matrices whose B is constant, with the `parts` that are in that B by their means."""

    def __init__(self, mean: Matrices, parts: LowRankParts):
        self.comm, self.rows, self.factors_kept = mean.comm, mean.rows, 1
        self._mean, self._parts = mean, parts

        @lru_cache(mean.factors_kept)
        def responses(c: float, b: float) -> tuple[Inverse, np.ndarray, np.ndarray]:
            return parts.responses(mean.solver(c, b, (), np.iinfo(int).max))

        self._responses = responses

    def mass(self, rows: np.ndarray) -> np.ndarray:
        return self._mean.mass(rows)

    def stiffness(self, rows: np.ndarray, weights: Weights = ()) -> np.ndarray:
        return self._mean.stiffness(rows) + self._parts.product(rows, weights)

    def stiffness_parts(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        return self._parts.split(rows, self._mean.stiffness(rows))

    def solver(self, c: float, b: float, weights: Weights, solves: int) -> Inverse:
        return self._parts.updated(self._responses(c, b), b, weights)
