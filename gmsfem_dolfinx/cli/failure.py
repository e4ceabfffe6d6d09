"""End all ranks, with one message, whichever of them fail."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress

from ..errors import InputError, RunError
from ..parallel.environment import check_launcher, check_stack
from .terminal import printable

# How long a failed rank waits for the others to fail too.
_PATIENCE_SECONDS = 3.0


def guarded(command: Callable[[], None], interrupts: list[int]) -> int:
    """Run a collective command, and return its exit status. It ends at once on Ctrl-C.

    `interrupts` has an entry if Ctrl-C came before this could handle it.
    """
    try:
        from mpi4py import MPI
    except (ImportError, OSError, RuntimeError):
        return _report(_missing_stack())

    signal.signal(signal.SIGINT, _stop_now)
    if interrupts:
        _stop_now()
    # Its own communicator, as the others may be in the middle of any operation.
    comm = MPI.COMM_WORLD.Dup()
    try:
        check_launcher(MPI.COMM_WORLD)
        command()
    except Exception as error:
        arrived = comm.Ibarrier()
        # Staggered, so that the first of several lone failures ends the rest before they speak.
        deadline = time.monotonic() + _PATIENCE_SECONDS + 0.5 * (comm.rank % 8)
        while not arrived.Test():
            if time.monotonic() > deadline:
                _abort(_report(error, f"rank {comm.rank}: "))
            time.sleep(0.005)
        return comm.bcast(_report(error) if comm.rank == 0 else None)
    comm.Free()
    return 0


def _stop_now(*signal_arguments: object) -> None:
    """Files are safe at any moment, so nothing needs to be unwound."""
    from mpi4py import MPI

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if rank := MPI.COMM_WORLD.rank:
        # Rank 0 speaks and ends all, unless it is stuck in a library.
        time.sleep(_PATIENCE_SECONDS + 0.5 * min(rank, 8))
    # Not through Python's buffer, which the signal may have caught in the middle of a write.
    with suppress(OSError):
        os.write(2, b"\n" * os.isatty(2) + b"Error: Stopped by SIGINT (Ctrl-C).\n")
    _abort(1)


def _abort(status: int) -> None:
    """End all ranks. Our message is out, so MPI's own words about it are dropped."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1:
        time.sleep(0.1)  # for the launcher to pass the message on
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        MPI.COMM_WORLD.Abort(status)
    os._exit(status)  # MPICH's Abort can return before the launcher has acted.


def _missing_stack() -> Exception:
    try:
        check_stack()
    except InputError as error:
        return error
    return InputError("mpi4py cannot be imported. See docs/install.md.")


def _report(error: Exception, where: str = "") -> int:
    if os.environ.get("GMSFEM_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, InputError | RunError):
        message = str(error)
    elif isinstance(error, MemoryError):
        message = "Out of memory. Use fewer cells or modes, or more machines."
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.strerror}: {error.filename}." if error.filename else f"{error.strerror}."
    else:
        message = (
            f"Unexpected {type(error).__name__}: {error} "
            "(set GMSFEM_TRACEBACK=1 to see where it was raised)"
        )
    print(f"Error: {where}{printable(message)}", file=sys.stderr, flush=True)
    return 2 if isinstance(error, InputError) else 1
