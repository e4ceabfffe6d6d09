"""Where the rows of the coarse system live."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..parallel.collective import together
from ..parallel.indices import petsc_indices

type _Rows = tuple[np.ndarray, scipy.sparse.csr_array]


def _filled_rows(matrix: scipy.sparse.csr_array) -> _Rows:
    """The rows that have entries, and their numbers. On many ranks, most rows have none."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return rows, matrix[rows]


def _added(parts: list[_Rows], count: int) -> scipy.sparse.csr_array:
    """The matrix of `count` rows that is the sum of the parts."""
    rows = np.concatenate([rows for rows, _ in parts])
    stacked = scipy.sparse.vstack([matrix for _, matrix in parts], format="csr")
    parts.clear()
    places = np.array([rows, np.arange(len(rows))], stacked.indptr.dtype)
    return scipy.sparse.csr_array((np.ones(len(rows)), places), (count, len(rows))) @ stacked


class Layout:
    """Rows by their `owners`; with none, every rank holds the whole system and needs no messages.

    A rank's rows are sorted by `blocks`, so that each block is a range. Methods are collective.
    """

    def __init__(self, world: MPI.Comm, blocks: np.ndarray, owners: np.ndarray | None):
        self.world, self.size = world, len(blocks)
        self.comm = MPI.COMM_SELF if owners is None else world
        self._owners = np.zeros(self.size, int) if owners is None else owners
        self._order = np.lexsort([blocks, self._owners])
        #: Each row's number in PETSc.
        self.numbers = np.argsort(self._order)
        self.rows = self._rows_of(self.comm.rank)
        self._is_in_order = np.array_equal(self.numbers, np.arange(self.size))

    def _rows_of(self, rank: int) -> np.ndarray:
        return self._order[self._owners[self._order] == rank]

    def whole(self, local: np.ndarray) -> np.ndarray:
        """From this rank's rows to the coarse vector, which may be the very same array."""
        if self.comm.size > 1:
            local = np.concatenate(self.comm.allgather(local))
        return local if self._is_in_order else local[self.numbers]

    def matrix(self, summand: scipy.sparse.csr_array) -> PETSc.Mat:
        """The sum of all ranks' summands."""
        if self.world.size == 1:
            total = summand[self.rows]
        elif self.comm.size == 1:
            total = _added(self.world.allgather(_filled_rows(summand[self.rows])), len(self.rows))
        else:
            parts = [_filled_rows(summand[self._rows_of(r)]) for r in range(self.comm.size)]
            total = _added(self.world.alltoall(parts), len(self.rows))
        total.indices = self.numbers.astype(total.indptr.dtype)[total.indices]
        total.has_sorted_indices = False
        total.sort_indices()
        with together(self.world):
            csr = petsc_indices(total.indptr), petsc_indices(total.indices), total.data
        return PETSc.Mat().createAIJ((total.shape, total.shape), csr=csr, comm=self.comm)
