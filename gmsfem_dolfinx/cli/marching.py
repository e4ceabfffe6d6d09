"""Step a run to its end, saving on the way, and stop cleanly when asked to."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

from ..case.schema import Output
from ..errors import InputError, RunError
from ..simulation import Run
from .recorder import Recorder
from .stopwatch import Stopwatch

# The longest that a signal goes unnoticed, unless a few steps take longer.
_SECONDS_BETWEEN_LOOKS = 0.25


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect SIGTERM and SIGINT in a list instead of dying of them."""
    received: list[int] = []
    before = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in (signal.SIGTERM, signal.SIGINT)
    }
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def march(run: Run, recorder: Recorder, output: Output, watch: Stopwatch) -> None:
    """Collective. Raises a `RunError` if the run fails or is stopped, with its files in order."""
    try:
        with _deferred_signals() as received:
            _march(run, recorder, output, watch, received)
    except (InputError, RunError) as error:
        # The disk may be the very cause, and then the first message is the one to show.
        with suppress(RunError):
            recorder.flush()
        raise RunError(f"{error} What was saved is in {recorder.folder}.") from error


def _march(
    run: Run, recorder: Recorder, output: Output, watch: Stopwatch, received: list[int]
) -> None:
    grid, comm, period = run.grid, run.comm, output.checkpoint_steps
    checkpoints = output.checkpoint and not grid.steady
    due = time.monotonic() + output.checkpoint_seconds
    while True:
        level = run.level
        mine = max(received, default=0), time.monotonic() > due
        stop, is_due = comm.allreduce(mine[0], MPI.MAX), comm.bcast(mine[1])
        # A shorter last step is no start for a later end, so the level before it is kept.
        wanted = stop or is_due or level == grid.whole_steps or (period and level % period == 0)
        with watch("output"):
            if level == recorder.next_frame():
                recorder.save_frame()
            if checkpoints and wanted and level <= grid.whole_steps:
                recorder.checkpoint()
                due = time.monotonic() + output.checkpoint_seconds
        if stop:
            then = "Add --resume to go on." if checkpoints else "No checkpoint was written."
            name = signal.Signals(stop).name
            raise RunError(f"Stopped by {name} at step {level} of {grid.steps}. {then}")
        if level == grid.steps:
            return
        stops = [grid.steps, grid.whole_steps, recorder.next_frame() or 0]
        if checkpoints and period:
            stops.append((level // period + 1) * period)
        run.advance(min(stop for stop in stops if stop > level), _SECONDS_BETWEEN_LOOKS)
