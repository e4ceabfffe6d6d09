"""A matrix of low rank, UᵀDU, as a well adds it to A."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..parallel.collective import reduce_array
from .terms import in_rows
from .unknowns import Unknowns


class Coupling:
    """U has a column for each unknown of all ranks. U and D are small, and every rank has them.

    Every method is collective.
    """

    def __init__(self, unknowns: Unknowns, U: scipy.sparse.csr_array, D: scipy.sparse.csr_array):
        self._unknowns, self.U, self.D = unknowns, U, D
        self._dofs, columns = np.unique(U.indices, return_inverse=True)
        self._compact = scipy.sparse.csr_array((U.data, columns, U.indptr))
        end = unknowns.first + unknowns.owned
        self._is_mine = (self._dofs >= unknowns.first) & (self._dofs < end)
        self._mine = self._compact[:, self._is_mine]
        #: The owned unknowns that it acts on.
        self.rows = self._dofs[self._is_mine] - unknowns.first

    @classmethod
    def sum_of(
        cls, unknowns: Unknowns, parts: Sequence["Coupling"], weights: Sequence[float] = ()
    ) -> "Coupling":
        """Of some matrices, each times its weight if there are any."""
        U = scipy.sparse.vstack([part.U for part in parts], format="csr")
        blocks = [k * part.D for part, k in zip(parts, weights or [1] * len(parts), strict=True)]
        return cls(unknowns, U, scipy.sparse.block_diag(blocks, format="csr"))

    def on_rows(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each column, at `rows`."""
        values = reduce_array(self._unknowns.comm, self._mine @ vectors[self.rows])
        return self._mine.T @ (self.D @ values)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        result = np.zeros(vectors.shape[::-1]).T
        result[self.rows] = self.on_rows(vectors)
        return result

    def sparse(self, vectors: np.ndarray) -> scipy.sparse.csc_array:
        """The same product, as sparse columns."""
        return in_rows(self.on_rows(vectors), self.rows, len(vectors))

    def columns(self) -> scipy.sparse.csc_array:
        """Uᵀ, as a fine vector. Not collective."""
        mine = self._mine.tocoo()
        entries = mine.data, (self.rows[mine.col], mine.row)
        return scipy.sparse.csc_array(entries, shape=(self._unknowns.owned, mine.shape[0]))

    def free_rows(self, free: np.ndarray) -> scipy.sparse.csr_array:
        """This rank's rows, with no entries at unknowns that are not `free`."""
        is_free = np.zeros(len(self._dofs))
        is_free[self._is_mine] = free[self.rows]
        U = self._compact @ scipy.sparse.diags_array(reduce_array(self._unknowns.comm, is_free))
        block = (U[:, self._is_mine].T @ (self.D @ U)).tocoo()
        entries = block.data, (self.rows[block.row], self._dofs[block.col])
        return scipy.sparse.csr_array(entries, shape=(len(free), self.U.shape[1]))
