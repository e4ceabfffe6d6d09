"""What a time scheme needs of the matrices C and B, and a serial way to store them."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..parallel.collective import reduce_array
from .banded import BandFactors
from .products import products

#: The factor of each part that is added to B, at one time level.
type Weights = tuple[float, ...]


class Inverse(Protocol):
    def __call__(self, rows: np.ndarray, guess: Any = None, state: Any = None) -> np.ndarray:
        """The solution for each row. The other two arguments only help an iterative solver."""


class Matrices(Protocol):
    """C, and B plus some parts with weights. Vectors are rows, and every method is collective."""

    comm: MPI.Comm = MPI.COMM_SELF
    #: The unknowns on this rank.
    rows: int
    #: How many solvers may be alive at once.
    factors_kept: int = 8

    def mass(self, rows: np.ndarray) -> np.ndarray: ...

    def stiffness_parts(self, rows: np.ndarray) -> Iterable[np.ndarray]:
        """The products with B, and with each part."""

    def solver(self, c: float, b: float, weights: Weights, solves: int) -> Inverse:
        """The inverse of c C + b (B + the weighted parts), for about so many solves."""

    def stiffness(self, rows: np.ndarray, weights: Weights = ()) -> np.ndarray:
        fixed, *parts = self.stiffness_parts(rows)
        return sum(map(operator.mul, weights, parts), fixed)

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """One inner product for each row."""
        return reduce_array(self.comm, np.einsum("si,si->s", a, b))


@dataclass(eq=False)
class SerialMatrices(Matrices):
    """The leading rows and columns of SciPy's matrices, which would take long to cut out."""

    C: scipy.sparse.csr_array
    B: scipy.sparse.csr_array
    parts: Sequence[scipy.sparse.csr_array]
    factors: BandFactors
    rows: int

    def mass(self, rows: np.ndarray) -> np.ndarray:
        return products(self.C, rows)

    def stiffness_parts(self, rows: np.ndarray) -> list[np.ndarray]:
        return [products(one, rows) for one in (self.B, *self.parts)]

    def solver(self, c: float, b: float, weights: Weights, solves: int) -> Inverse:
        C, B = self.C, sum(map(operator.mul, weights, self.parts), self.B)
        # Most often the two have one pattern, which makes their sum quicker.
        if np.array_equal(C.indptr, B.indptr) and np.array_equal(C.indices, B.indices):
            matrix = scipy.sparse.csr_array((B.data + c / b * C.data, B.indices, B.indptr), B.shape)
        else:
            matrix = B + c / b * C
        solve = self.factors(matrix)
        return lambda rows, guess=None, state=None: solve(rows.T).T / b
