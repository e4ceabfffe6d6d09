"""Connected pieces of a set of cells."""

import numpy as np
from mpi4py import MPI

from ..parallel.exchange import Window
from ..parallel.jit import kernel
from .elements import CELLS


@kernel(f"i4[::1]({CELLS},i8)")
def label_pieces(cells: np.ndarray, nodes: int) -> np.ndarray:
    """Number the nodes' pieces from 0, in the order of their first nodes."""
    parent = np.arange(nodes, dtype=np.int32)
    for cell in range(cells.shape[0]):
        root = -1
        for node in cells[cell]:
            while parent[node] != node:
                parent[node] = parent[parent[node]]
                node = parent[node]
            if root < 0:
                root = node
            parent[max(root, node)] = root = min(root, node)
    labels, count = np.empty(nodes, np.int32), 0
    for node in range(nodes):
        if parent[node] == node:
            labels[node] = count
            count += 1
        else:
            labels[node] = labels[parent[node]]
    return labels


def lowest_in_piece(
    comm: MPI.Comm, window: Window, cells: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each node, the least of integer `values` over its piece, across ranks. Collective."""
    labels = label_pieces(cells, len(values))
    largest = np.iinfo(values.dtype).max
    while True:
        lowest = np.full(labels.max(initial=-1) + 1, largest)
        np.minimum.at(lowest, labels, values)
        spread = window.read(window.combine(lowest[labels], np.minimum, largest))
        if not comm.allreduce((spread != lowest[labels]).any(), MPI.LOR):
            return spread
        values = spread
