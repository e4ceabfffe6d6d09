"""A matrix of low rank, UᵀDU, as a well adds it to A."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..parallel.collective import reduce_array
from .nodes import Nodes


class Coupling:
    """U has a column for each node of all ranks. Every rank holds all of U and D, which are small.

    Every method is collective.
    """

    def __init__(self, nodes: Nodes, U: scipy.sparse.csr_array, D: scipy.sparse.csr_array):
        self._all_nodes, self.U, self.D = nodes, U, D
        self._dofs, columns = np.unique(U.indices, return_inverse=True)
        self._compact = scipy.sparse.csr_array((U.data, columns, U.indptr))
        self._is_mine = (self._dofs >= nodes.first) & (self._dofs < nodes.first + nodes.owned)
        self._mine = self._compact[:, self._is_mine]
        #: The owned nodes that it acts on.
        self.nodes = self._dofs[self._is_mine] - nodes.first

    @classmethod
    def sum_of(cls, nodes: Nodes, parts: Sequence["Coupling"]) -> "Coupling":
        U = scipy.sparse.vstack([part.U for part in parts], format="csr")
        return cls(nodes, U, scipy.sparse.block_diag([part.D for part in parts], format="csr"))

    def on_nodes(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each column, at `nodes`."""
        values = reduce_array(self._all_nodes.comm, self._mine @ vectors[self.nodes])
        return self._mine.T @ (self.D @ values)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        result = np.zeros(vectors.shape[::-1]).T
        result[self.nodes] = self.on_nodes(vectors)
        return result

    def columns(self) -> scipy.sparse.csc_array:
        """Uᵀ, as a fine vector. Not collective."""
        mine = self._mine.tocoo()
        entries = mine.data, (self.nodes[mine.col], mine.row)
        return scipy.sparse.csc_array(entries, shape=(self._all_nodes.owned, mine.shape[0]))

    def free_rows(self, free: np.ndarray) -> scipy.sparse.csr_array:
        """This rank's rows, with no entries at nodes that are not `free`."""
        is_free = np.zeros(len(self._dofs))
        is_free[self._is_mine] = free[self.nodes]
        U = self._compact @ scipy.sparse.diags_array(reduce_array(self._all_nodes.comm, is_free))
        block = (U[:, self._is_mine].T @ (self.D @ U)).tocoo()
        entries = block.data, (self.nodes[block.row], self._dofs[block.col])
        return scipy.sparse.csr_array(entries, shape=(len(free), self.U.shape[1]))
