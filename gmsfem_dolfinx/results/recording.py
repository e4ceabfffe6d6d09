"""Step a run to its end, saving on the way, and stop cleanly when asked to."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from mpi4py import MPI

from ..errors import InputError, Interrupted, RunError
from ..parallel.clock import Clock
from ..simulation.callback import Callback, call_back
from .recorder import Recorder

# The longest that a signal goes unnoticed, unless a few steps take longer.
_SECONDS_BETWEEN_LOOKS = 0.25


@dataclass(frozen=True)
class CheckpointSchedule:
    """A checkpoint is written after so many `seconds`, and at each multiple of `steps`."""

    seconds: float
    steps: int | None


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect SIGTERM and SIGINT in a list instead of dying of them. Only the main thread can."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in (signal.SIGTERM, signal.SIGINT) * is_main
    }
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def record_to_end(
    recorder: Recorder, schedule: CheckpointSchedule | None, callback: Callback | None, clock: Clock
) -> None:
    """Collective. Raises a `RunError` if the run fails or is stopped, with its files in order."""
    try:
        with _deferred_signals() as received:
            _record(recorder, schedule, callback, clock, received)
    except (InputError, RunError) as error:
        # The disk may be the very cause, and then the first message is the one to show.
        with suppress(RunError):
            recorder.flush()
        kind = Interrupted if isinstance(error, Interrupted) else RunError
        raise kind(f"{error} What was saved is in {recorder.folder}.") from error


def _record(
    recorder: Recorder,
    schedule: CheckpointSchedule | None,
    callback: Callback | None,
    clock: Clock,
    received: list[int],
) -> None:
    simulation, series, comm = recorder.simulation, recorder.series, recorder.comm
    grid, period = simulation.grid, schedule and schedule.steps
    last_checkpoint = time.monotonic()
    while True:
        level = simulation.level
        if series and level == series.next_level():
            with clock("output"):
                series.append(u := simulation.field())
            if callback is not None:
                call_back(callback, simulation, u)
        is_due = bool(schedule and time.monotonic() > last_checkpoint + schedule.seconds)
        stop, is_due = comm.allreduce(max(received, default=0), MPI.MAX), comm.bcast(is_due)
        # A shorter last step is no start for a later end, so the level before it is kept.
        wanted = stop or is_due or level == grid.whole_steps or (period and level % period == 0)
        if schedule and wanted and level <= grid.whole_steps:
            with clock("output"):
                recorder.checkpoint()
            last_checkpoint = time.monotonic()
        if stop:
            flags = recorder.destination.resume_flags()
            then = f"Add {flags} to go on." if schedule else "No checkpoint was written."
            kind, name = (
                Interrupted if stop == signal.SIGINT else RunError,
                signal.Signals(stop).name,
            )
            raise kind(f"Stopped by {name} at step {level} of {grid.steps}. {then}")
        if level == grid.steps:
            return
        stops = [grid.steps, grid.whole_steps, (series and series.next_level()) or 0]
        if period:
            stops.append((level // period + 1) * period)
        simulation.advance(min(stop for stop in stops if stop > level), _SECONDS_BETWEEN_LOOKS)
