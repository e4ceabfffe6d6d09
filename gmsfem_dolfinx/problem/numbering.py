"""Node numbers that depend on the nodes' places alone."""

import numpy as np
from mpi4py import MPI

from ..parallel.exchange import Route


def numbers_by_place(
    comm: MPI.Comm, x: np.ndarray, share: np.ndarray, tie_breaks: np.ndarray
) -> np.ndarray:
    """Each point's rank among those of all ranks, with the first column of `x` running fastest.

    `share` is the last column, scaled to run from 0 to 1. Collective.
    """
    route = Route(comm, np.minimum(share * comm.size, comm.size - 1).astype(int))
    order = np.lexsort([route.send(tie_breaks), *route.send(x).T])
    numbers = np.empty(len(order), np.int64)
    numbers[order] = sum(comm.allgather(len(order))[: comm.rank]) + np.arange(len(order))
    return route.reply(numbers)
