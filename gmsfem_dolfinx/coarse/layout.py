"""Where the rows of the coarse system live."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc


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

    def _rows_of(self, rank: int) -> np.ndarray:
        return self._order[self._owners[self._order] == rank]

    def whole(self, local: np.ndarray) -> np.ndarray:
        """From this rank's rows to the coarse vector."""
        parts = [local] if self.comm.size == 1 else self.comm.allgather(local)
        return np.concatenate(parts)[self.numbers]

    def matrix(self, summand: scipy.sparse.csr_array) -> PETSc.Mat:
        """The sum of all ranks' summands."""
        if self.world.size == 1:
            total = summand[self.rows]
        else:
            if self.comm.size == 1:
                parts = self.world.allgather(summand[self.rows])
            else:
                parts = self.world.alltoall(
                    [summand[self._rows_of(r)] for r in range(self.comm.size)]
                )
            total = sum(parts[1:], parts[0])
            del parts
        total.indices = self.numbers.astype(total.indptr.dtype)[total.indices]
        total.has_sorted_indices = False
        total.sort_indices()
        indices = (part.astype(PETSc.IntType, copy=False) for part in (total.indptr, total.indices))
        csr = *indices, total.data
        return PETSc.Mat().createAIJ((total.shape, total.shape), csr=csr, comm=self.comm)
