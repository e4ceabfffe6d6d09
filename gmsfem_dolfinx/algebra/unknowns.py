"""The unknowns of all ranks, the elements that couple them, and their connected pieces.

A *fine vector* has a row for each unknown that this rank owns, and any number of columns.
"""

from typing import Any

import numpy as np
from mpi4py import MPI

from ..parallel.exchange import Window
from ..parallel.jit import kernel
from .elements import CONNECTIVITY, Elements


class Unknowns:
    """This rank's unknowns: first the `owned` ones, and then the ghosts that its elements touch.

    Building it and every method are collective.

    Args:
        connectivity: a row per element, with the unknowns that it couples.
        dofs: the global number of each unknown. Each rank owns one range of them.
        ids: other numbers for them, which are the same on any number of ranks.
        window: one on the `dofs`, if it exists already.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        connectivity: np.ndarray,
        owned: int,
        dofs: np.ndarray,
        ids: np.ndarray,
        window: Window | None = None,
    ):
        self.comm, self.owned, self.dofs, self.ids = comm, owned, dofs, ids
        self.connectivity = np.ascontiguousarray(connectivity, np.int32)
        self.window = window or Window(comm, owned, dofs)
        #: The global number of this rank's first unknown.
        self.first = self.window.first
        self._ghosts = Window(comm, owned, dofs[owned:])

    def spread(self, vector: np.ndarray) -> np.ndarray:
        """A fine vector on the owned unknowns and the ghosts."""
        if self.comm.size == 1:
            return vector
        return np.concatenate([vector, self._ghosts.read(vector)])

    def collect(self, local: np.ndarray) -> np.ndarray:
        """The fine vector that sums what the ranks hold on their unknowns and ghosts."""
        if self.comm.size == 1:
            return local
        return local[: self.owned] + self._ghosts.combine(local[self.owned :])

    def count(self, listed: np.ndarray) -> np.ndarray:
        """How often each owned unknown appears in the arrays that the ranks have `listed`."""
        return self.collect(np.bincount(listed.ravel(), minlength=len(self.dofs)))

    def apply(
        self, matrix: Elements, vectors: np.ndarray, members: Any = slice(None)
    ) -> np.ndarray:
        """The product of fine vectors with a matrix on all elements, or on some `members`."""
        return self.collect(matrix.apply(self.connectivity[members], self.spread(vectors)))

    def diagonal(self, matrix: Elements) -> np.ndarray:
        return self.collect(matrix.diagonal(self.connectivity, len(self.dofs)))


@kernel(f"i4[::1]({CONNECTIVITY},i8)")
def label_pieces(connectivity: np.ndarray, unknowns: int) -> np.ndarray:
    """Number the unknowns' pieces from 0, in the order of their first unknowns.

    SciPy's `connected_components` needs a graph first, and takes eight times as long.
    """
    parent = np.arange(unknowns, dtype=np.int32)
    for element in range(connectivity.shape[0]):
        root = -1
        for unknown in connectivity[element]:
            while parent[unknown] != unknown:
                parent[unknown] = parent[parent[unknown]]
                unknown = parent[unknown]
            if root < 0:
                root = unknown
            parent[max(root, unknown)] = root = min(root, unknown)
    labels, count = np.empty(unknowns, np.int32), 0
    for unknown in range(unknowns):
        if parent[unknown] == unknown:
            labels[unknown] = count
            count += 1
        else:
            labels[unknown] = labels[parent[unknown]]
    return labels


def lowest_in_piece(unknowns: Unknowns, connectivity: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each unknown, the least of integer `values` over its piece, across ranks. Collective."""
    comm, window = unknowns.comm, unknowns.window
    labels = label_pieces(connectivity, len(values))
    largest = np.iinfo(values.dtype).max
    while True:
        lowest = np.full(labels.max(initial=-1) + 1, largest)
        np.minimum.at(lowest, labels, values)
        spread = window.read(window.combine(lowest[labels], np.minimum, largest))
        if not comm.allreduce((spread != lowest[labels]).any(), MPI.LOR):
            return spread
        values = spread
