"""Let ranks combine their results and fail together, so that none waits for one that has raised."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from ..errors import AccuracyWarning, InputError, RunError
from .progress import progress

_SECONDS_BETWEEN_MEETINGS = 0.5
_PACKAGE = str(Path(__file__).parents[1])


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if the block raises on any. The block itself must not communicate.

    An `InputError` stays one; any other exception becomes a `RunError`.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if not comm.allreduce(failure is not None, MPI.LOR):
        return
    report = None
    if isinstance(failure, InputError | RunError):
        report = (isinstance(failure, InputError), str(failure))
    elif failure is not None:
        report = (False, f"Rank {comm.rank} failed: {type(failure).__name__}: {failure}")
    is_input, message = next(filter(None, comm.allgather(report)))
    raise (InputError if is_input else RunError)(message) from failure


def warn(comm: MPI.Comm, *messages: str) -> None:
    """Raise each as an `AccuracyWarning` on rank 0, which points at the user's own line."""
    for message in messages if comm.rank == 0 else ():
        warnings.warn(message, AccuracyWarning, skip_file_prefixes=(_PACKAGE,))


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result or its error."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = task()
    # Arrays then travel as they lie in memory: with no copy, and with no limit of 2 GB.
    return pkl5.Intracomm(comm).bcast(result)


def map_together[S, T](
    comm: MPI.Comm, task: Callable[[S], T], items: Sequence[S], stage: str
) -> list[T]:
    """Apply a local `task` to this rank's items, meeting often to share progress and errors."""
    results: list[T] = []
    total = comm.allreduce(len(items))
    while True:
        deadline = time.perf_counter() + _SECONDS_BETWEEN_MEETINGS
        with together(comm):
            while len(results) < len(items) and time.perf_counter() < deadline:
                results.append(task(items[len(results)]))
        done = comm.allreduce(len(results))
        progress.get()(stage, done, total)
        if done == total:
            return results


def reduce_array(comm: MPI.Comm, values: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Combine equally shaped arrays, entry by entry, for all ranks."""
    if comm.size == 1:
        return values
    combined = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, combined, op)
    return combined


def gather_rows(comm: MPI.Comm, *arrays: np.ndarray) -> list[np.ndarray]:
    """Give every rank each of the arrays, with the rows of all ranks joined in order."""
    return [np.concatenate(parts) for parts in zip(*comm.allgather(arrays), strict=True)]
