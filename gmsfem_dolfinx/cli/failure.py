"""End all ranks, with one message, whichever of them fail."""

import os
import sys
import time
import traceback
from collections.abc import Callable

from ..errors import InputError, RunError
from ..parallel.environment import check_launcher, check_stack
from .terminal import printable

# How long a failed rank waits for the others to fail too.
_PATIENCE_SECONDS = 3.0


def guarded(command: Callable[[], None]) -> int:
    """Run a collective command, and return its exit status."""
    try:
        from mpi4py import MPI
    except (ImportError, OSError, RuntimeError):
        return _report(_missing_stack())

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
                status = _report(error, f"rank {comm.rank}: ")
                time.sleep(0.1)  # for the launcher to pass the message on
                MPI.COMM_WORLD.Abort(status)
                os._exit(status)  # MPICH's Abort can return before the launcher has acted.
            time.sleep(0.005)
        return comm.bcast(_report(error) if comm.rank == 0 else None)
    comm.Free()
    return 0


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
