"""What a time scheme needs of the matrices C and B, and a serial way to store them."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..parallel.collective import reduce_array
from ..parallel.jit import kernel
from .banded import BandFactors

#: The factor of each part that is added to B, at one time level.
type Weights = tuple[float, ...]
# The functions of a neighborhood share their columns, so this many rows are still nearly dense.
_ROWS = 16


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


@kernel([f"f8[:,::1]({i}[::1],{i}[::1],f8[::1],f8[:,:])" for i in ("i4", "i8")], fastmath=True)
def _leading(starts: Any, columns: Any, data: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The product with the leading block of a square CSR matrix. SciPy takes twice as long."""
    result, padded = np.zeros(rows.shape), np.zeros(len(starts))
    for k, i in np.ndindex(rows.shape):
        if i == 0:
            padded[: rows.shape[1]] = rows[k]
        total = 0.0
        for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += data[entry] * padded[np.uint64(columns[entry])]
        result[k, i] = total
    return result


@dataclass(eq=False)
class SerialMatrices(Matrices):
    """The leading rows and columns of SciPy's matrices, which would take long to cut out."""

    C: scipy.sparse.csr_array
    B: scipy.sparse.csr_array
    parts: Sequence[scipy.sparse.csr_array]
    factors: BandFactors
    rows: int

    def mass(self, rows: np.ndarray) -> np.ndarray:
        return _leading(self.C.indptr, self.C.indices, self.C.data, rows)

    def stiffness_parts(self, rows: np.ndarray) -> list[np.ndarray]:
        return [_leading(one.indptr, one.indices, one.data, rows) for one in (self.B, *self.parts)]

    def solver(self, c: float, b: float, weights: Weights, solves: int) -> Inverse:
        C, B = self.C, sum(map(operator.mul, weights, self.parts), self.B)
        # Most often the two have one pattern, which makes their sum quicker.
        if np.array_equal(C.indptr, B.indptr) and np.array_equal(C.indices, B.indices):
            matrix = scipy.sparse.csr_array((B.data + c / b * C.data, B.indices, B.indptr), B.shape)
        else:
            matrix = B + c / b * C
        solve = self.factors(matrix)
        return lambda rows, guess=None, state=None: solve(rows.T).T / b


class Slabs:
    """A sparse matrix as dense blocks of rows, which BLAS multiplies several times faster."""

    def __init__(self, matrix: scipy.sparse.csr_array):
        self.rows, self._slabs = matrix.shape[0], []
        place = np.zeros(matrix.shape[1], int)
        # A slab ends only where the columns change, as the first of them or their number shows.
        firsts, leading = [0], np.append(matrix.indices, 0)[matrix.indptr[:-1]]
        for first in (1 + np.flatnonzero(np.diff(matrix.indptr, 2) | np.diff(leading))).tolist():
            firsts += [first] * (first - firsts[-1] >= _ROWS)
        for first, end in pairwise(np.unique([*firsts, self.rows]).tolist()):
            starts = matrix.indptr[first : end + 1]
            entries, count = slice(starts[0], starts[-1]), len(starts) - 1
            columns = np.unique(matrix.indices[entries])
            place[columns] = np.arange(len(columns))
            flat = np.repeat(np.arange(count) * len(columns), np.diff(starts))
            flat += place[matrix.indices[entries]]
            block = np.bincount(flat, matrix.data[entries], count * len(columns))
            self._slabs.append((slice(first, first + count), columns, block.reshape(count, -1)))

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        vectors, result = np.ascontiguousarray(vectors), np.empty((self.rows, vectors.shape[1]))
        for rows, columns, block in self._slabs:
            np.matmul(block, vectors.take(columns, axis=0), out=result[rows])
        return result
