"""Move rows of distributed arrays between ranks, and order them whatever the partition."""

from functools import reduce

import numpy as np
from mpi4py import MPI

from .jit import kernel


@kernel("void(f8[:,:],i8[:],f8[:,::1])")
def _add_rows(target: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """target[rows] += values, without NumPy's two copies."""
    for index, row in enumerate(rows):
        for column in range(values.shape[1]):
            target[row, column] += values[index, column]


def _swap(comm: MPI.Comm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    if comm.size == 1:
        return rows
    width = int(np.prod(rows.shape[1:]))
    result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
    return result


class Route:
    """Sends row `rows[k]` of an array to rank `ranks[k]`. Every method is collective."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray, rows: np.ndarray | None = None):
        self.comm = comm
        order = np.argsort(ranks, kind="stable")
        self._rows = order if rows is None else rows[order]
        self._sent = np.bincount(ranks, minlength=comm.size)
        #: How many rows come from each rank.
        self.received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, values: np.ndarray) -> np.ndarray:
        """The rows addressed to this rank, in the order of their senders."""
        return _swap(self.comm, values.take(self._rows, axis=0), self._sent, self.received)

    def reply(self, values: np.ndarray) -> np.ndarray:
        """Answer each received row. For routes that send every row exactly once."""
        answers = _swap(self.comm, values, self.received, self._sent)
        result = np.empty_like(answers)
        result[self._rows] = answers
        return result


class Window:
    """One rank's view of chosen rows of an array that ranks own in consecutive ranges.

    `rows` holds distinct global row numbers. Every method is collective. PETSc's SF does this job
    faster, but keeps a buffer for each width of array that it has moved, and the communicator of
    each mesh that is dropped.
    """

    def __init__(self, comm: MPI.Comm, owned: int, rows: np.ndarray):
        self._owned, self._ends = owned, np.cumsum(comm.allgather(owned))
        self.count = len(rows)
        #: The number of this rank's first row, and the rows of all ranks together.
        self.first, self.total = int(self._ends[comm.rank]) - owned, int(self._ends[-1])
        self._route = Route(comm, self.owners(rows))
        self._asked = self._route.send(rows) - self.first
        self._askers = np.cumsum([0, *self._route.received])

    def owners(self, rows: np.ndarray) -> np.ndarray:
        """The rank that owns each row. Not collective."""
        return np.searchsorted(self._ends, rows, side="right")

    def read(self, owned_values: np.ndarray) -> np.ndarray:
        """The chosen rows."""
        # `take` is the quicker, but would first copy all of an array that is stored by columns.
        is_by_rows = owned_values.flags.c_contiguous
        asked = owned_values.take(self._asked, axis=0) if is_by_rows else owned_values[self._asked]
        return asked if self._route.comm.size == 1 else self._route.reply(asked)

    def add_to(self, owned_values: np.ndarray, values: np.ndarray) -> None:
        """Add what all ranks hold in their windows to the owned rows, in place."""
        _add_rows(owned_values, self._asked.astype(np.int64, copy=False), self._route.send(values))

    def combine(
        self, values: np.ndarray, operation: np.ufunc = np.add, start: float = 0
    ) -> np.ndarray:
        """The owned rows of what all ranks hold in their windows, summed by default."""
        result = np.full((self._owned, *values.shape[1:]), start, values.dtype)
        if operation is np.add and values.ndim == 2 and values.dtype == float:
            self.add_to(result, values)
            return result
        received = self._route.send(values)
        for first, last in zip(self._askers[:-1], self._askers[1:], strict=True):
            rows = self._asked[first:last]
            result[rows] = operation(result[rows], received[first:last])
        return result


def rank_in_order(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """Each key's position among the distinct, non-negative keys of all ranks. Collective."""
    largest = comm.allreduce(int(keys.max(initial=0)), MPI.MAX)
    route = Route(comm, keys // (largest // comm.size + 1))
    distinct, position = np.unique(route.send(keys), return_inverse=True)
    return route.reply(position + sum(comm.allgather(len(distinct))[: comm.rank]))


def over_vertices(operation: np.ufunc, values: np.ndarray, connectivity: np.ndarray) -> np.ndarray:
    """Reduce `values` over each element, without an array of all the vertices' values."""
    return reduce(operation, (values.take(column, axis=0) for column in connectivity.T))


def scrambled(ids: np.ndarray) -> np.ndarray:
    """Hashes of numbers, whose sums tell sets of them apart."""
    mixed = (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)


def element_keys(ids: np.ndarray, connectivity: np.ndarray) -> np.ndarray:
    """A sort key for each element that no partition changes: its lowest id, and then a hash."""
    tail = (over_vertices(np.add, scrambled(ids), connectivity) >> np.uint64(36)).astype(np.int64)
    return (over_vertices(np.minimum, ids, connectivity) << 28) | tail
