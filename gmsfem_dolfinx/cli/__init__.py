"""The `gmsfem` command."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, 2 for bad input, or 1 for a failed run."""
    # BLAS reads these when NumPy loads, so nothing above may import it.
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    # Ctrl-C is only noted until MPI is up, and can tell which rank is to speak.
    interrupts: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: interrupts.append(number))
    # Imports make a million objects and hardly any garbage. Looking for it less often, and not at
    # all when the process ends, saves a fifth of a small run's time.
    gc.set_threshold(2_000_000)
    atexit.register(gc.freeze)

    from .commands import dispatch
    from .failure import guarded
    from .terminal import surviving_closed_pipes

    tokens = list(sys.argv[1:] if arguments is None else arguments)
    with surviving_closed_pipes():
        status = guarded(lambda: dispatch(tokens), interrupts)
    signal.signal(signal.SIGINT, handler)
    return status
