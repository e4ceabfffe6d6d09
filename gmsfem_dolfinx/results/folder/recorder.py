"""Step a run to its end, and write its fields, histories and checkpoints on the way."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ...errors import InputError, Interrupted, RunError
from ...fem.space import on_mesh
from ...parallel.collective import on_root
from ...parallel.progress import Clock
from ...simulation.simulation import Callback, Simulation
from ..store.basis_file import save_basis
from ..store.checkpoint import Checkpoint, write_checkpoint
from ..store.series import FieldSeries
from ..store.tables import Histories, write_history
from . import files
from .destination import Destination

# The longest that a signal goes unnoticed, unless a few steps take longer.
_SECONDS_BETWEEN_LOOKS = 0.25


@dataclass(frozen=True)
class CheckpointSchedule:
    """A checkpoint is written after so many `seconds`, and at each multiple of `steps`."""

    seconds: float
    steps: int | None


class Recorder:
    """Building it claims the folder, which removes the results that the run replaces.

    Every method is collective.

    Args:
        planned: the levels at which fields are to be saved.
        kept: the levels whose fields are on disk from before a resume.
        identity: what a resumed run must share with this one.
    """

    def __init__(
        self,
        simulation: Simulation,
        destination: Destination,
        planned: np.ndarray,
        kept: np.ndarray,
        identity: dict[str, Any],
        with_flux: bool,
    ):
        self.simulation, self.comm, self._identity = simulation, simulation.comm, identity
        self._space = on_mesh(simulation.space)
        self._is_basis_saved = destination.checkpoint is not None
        self.destination, self.folder = destination, destination.claim()
        self._places = files.scenario_folders(self.folder, simulation.names)
        on_root(self.comm, lambda: files.make(*self._places))

        coming = planned[planned >= max(simulation.level, kept.max(initial=-1) + 1)]
        levels, self.series = np.concatenate([kept, coming]), None
        if len(levels):
            space, names, grid = self._space, simulation.names, simulation.grid
            self.series = FieldSeries(self.folder, space, names, grid, levels, with_flux, len(kept))

    def flush(self) -> None:
        """Make all that is computed so far readable."""
        if self.series:
            self.series.publish()
        history, grid, space = self.simulation.history(), self.simulation.grid, self._space
        times = grid.times[int(grid.steady) : len(history.stored)]

        def write() -> None:
            dates = space.sampler.timeline.dates(times)
            for k, place in enumerate(self._places):
                own = history.of_scenario(k, int(grid.steady))
                own |= {"inflow": space.by_label(own["inflow"]), "times": times}
                write_history(place / files.HISTORY, Histories(**own, dates=dates))

        on_root(self.comm, write)

    def checkpoint(self) -> None:
        """The checkpoint is written last, so all that it refers to is on disk."""
        basis, end = self.simulation.basis, self.simulation.grid.end
        assert basis is not None and end is not None
        self.flush()
        if not self._is_basis_saved:
            save_basis(basis, self.folder / files.BASIS)
            self._is_basis_saved = True
        saved = Checkpoint(self.simulation.state(), self._identity, end, self.simulation.grid)
        on_root(self.comm, lambda: write_checkpoint(self.folder / files.CHECKPOINT, saved))


def record_to_end(
    recorder: Recorder, schedule: CheckpointSchedule | None, callback: Callback | None, clock: Clock
) -> None:
    """Collective. Raises a `RunError` if the run fails or is stopped, with its files in order."""
    try:
        with deferred_signals() as received:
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
                simulation.call_back(callback, u)
        is_due = bool(schedule and time.monotonic() > last_checkpoint + schedule.seconds)
        stop, is_due = comm.allreduce(max(received, default=0), MPI.MAX), comm.bcast(is_due)
        # A shorter last step is no start for a later end, so the level before it is kept.
        wanted = stop or is_due or level == grid.whole_steps or (period and level % period == 0)
        if schedule and wanted and level <= grid.whole_steps:
            with clock("output"):
                recorder.checkpoint()
            last_checkpoint = time.monotonic()
        if stop:
            where = f"at step {level} of {grid.steps}"
            raise stopped(stop, where, recorder.destination if schedule else None)
        if level == grid.steps:
            return
        stops = [grid.steps, grid.whole_steps, (series and series.next_level()) or 0]
        if period:
            stops.append((level // period + 1) * period)
        simulation.advance(min(stop for stop in stops if stop > level), _SECONDS_BETWEEN_LOOKS)


def stopped(number: int, where: str, saved_to: Destination | None) -> RunError:
    """The error that ends a run after the signal of this `number`. Collective."""
    then = f"Add {saved_to.resume_flags()} to go on." if saved_to else "No checkpoint was written."
    kind = Interrupted if number == signal.SIGINT else RunError
    return kind(f"Stopped by {signal.Signals(number).name} {where}. {then}")


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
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
