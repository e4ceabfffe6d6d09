"""Writes a run's fields, histories and checkpoints. Every method is collective."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..case import Case
from ..errors import InputError
from ..fine.space import FineSpace
from ..io import folder as files
from ..io.basis_file import save_basis
from ..io.checkpoint import Checkpoint, write_checkpoint
from ..io.frames import FrameFile, saved_levels
from ..io.history import write_history
from ..io.slabs import ActiveMesh
from ..io.xdmf import write_xdmf
from ..parallel.collective import on_root
from ..simulation import Run, Solution
from ..stepping.grid import TimeGrid
from .destination import Destination
from .plot import draw_results

MOST_FIELDS = 200_000
#: Scenarios that a run draws; `gmsfem plot` draws all.
MOST_DRAWN = 10
_DEFAULT_FRAMES = 20


def planned_levels(case: Case, grid: TimeGrid) -> np.ndarray:
    """The time levels at which fields are saved."""
    every = case.output.every
    if every == 0:
        return np.empty(0, int)
    if grid.steady:
        return np.array([1])
    every = every or math.ceil(grid.steps / _DEFAULT_FRAMES)
    return np.append(np.arange(0, grid.steps, every), grid.steps)


def check_room(case: Case, grid: TimeGrid, space: FineSpace, folder: Path | None) -> None:
    """Refuse more saved fields than the format or the disk can hold."""
    fields = len(planned_levels(case, grid)) * max(len(case.scenario), 1)
    advice = "Raise output.every, or set it to 0."
    if fields > MOST_FIELDS:
        raise InputError(
            f"The run would save {fields:,} fields; the limit is {MOST_FIELDS:,}. {advice}"
        )

    def room() -> int:
        old = files.present(folder, [files.FRAMES]) if folder else []
        return files.free_bytes(folder or files.RESULTS) + sum(p.lstat().st_size for p in old)

    needed, free = 8 * fields * space.size, on_root(space.comm, room)
    if needed > free:
        raise InputError(
            f"{fields:,} saved fields need {needed / 1e6:,.1f} MB, but the disk has only "
            f"{free / 1e6:,.1f} MB of space left. {advice}"
        )


class Recorder:
    """Building it claims the folder, which removes the results that the run replaces.

    Args:
        sides: the name that the case gives each side of the problem.
    """

    def __init__(
        self,
        case: Case,
        run: Run,
        space: FineSpace,
        destination: Destination,
        sides: dict[str, str],
    ):
        self.case, self.run, self.space, self.comm = case, run, space, space.comm
        self.identity, self.sides = destination.identity, sides
        self.names = [scenario.name for scenario in case.scenario] or [""]
        resumed = destination.checkpoint is not None
        kept = on_root(self.comm, lambda: self._kept_levels(destination))
        self.folder = on_root(self.comm, lambda: destination.claim(case.name))
        self.places = files.scenario_folders(self.folder, self.names)
        on_root(self.comm, lambda: files.make(*self.places))
        self._basis_saved, self._index_due = resumed, 0.0

        coming = planned_levels(case, run.grid)
        coming = coming[coming >= max(run.level, kept.max(initial=-1) + 1)]
        levels = np.concatenate([kept, coming])
        self.frames: FrameFile | None = None
        if len(levels):
            path, times = self.folder / files.FRAMES, run.grid.times[levels]
            self.frames = FrameFile(path, ActiveMesh(space), levels, times, self.names)
            # The index must not list frames that the new file lacks.
            on_root(self.comm, lambda: self._write_index(len(kept)))
            self.frames.start(len(kept))

    def _kept_levels(self, destination: Destination) -> np.ndarray:
        folder = destination.folder
        if not (destination.checkpoint and folder and (folder / files.FRAMES).exists()):
            return np.empty(0, int)
        levels = saved_levels(folder / files.FRAMES)
        return levels[levels <= self.run.level]

    def next_frame(self) -> int | None:
        """The level of the next field to save. Not collective."""
        frames = self.frames
        if frames is None or frames.written == len(frames.levels):
            return None
        return int(frames.levels[frames.written])

    def save_frame(self) -> None:
        assert self.frames is not None
        self.frames.append(self.run.field())
        if self.comm.bcast(time.monotonic() > self._index_due):
            start = time.monotonic()
            self._publish_frames()
            # The index is rewritten whole, so it gets a fixed small share of the time.
            self._index_due = start + max(1.0, 20 * (time.monotonic() - start))

    def flush(self) -> None:
        """Make all that is computed so far readable."""
        self._publish_frames()
        history, grid = self.run.history(), self.run.grid
        rows = slice(int(grid.steady), len(history.stored))

        def write() -> None:
            for k, place in enumerate(self.places):
                write_history(
                    place / files.HISTORY,
                    grid.times[rows],
                    {name: values[rows, k] for name, values in history.probes.items()},
                    {self.sides[name]: values[rows, k] for name, values in history.inflow.items()},
                    history.stored[rows, k],
                    history.source[rows, k],
                )

        on_root(self.comm, write)

    def checkpoint(self) -> None:
        """The checkpoint is written last, so all that it refers to is on disk."""
        run = self.run
        assert run.basis is not None and run.grid.end is not None
        self.flush()
        if not self._basis_saved:
            save_basis(run.basis, self.folder / files.BASIS)
            self._basis_saved = True
        saved = Checkpoint(run.state(), self.identity, run.grid.end)
        on_root(self.comm, lambda: write_checkpoint(self.folder / files.CHECKPOINT, saved))

    def finish(self, solutions: Sequence[Solution]) -> None:
        """Write the error maps, the final histories and the pictures."""
        owned, frames = self.space.owned, self.frames
        pictures = self.case.output.pictures
        if pictures and self.case.output.every == 0:
            last = np.array([self.run.level])
            path, times = self.folder / files.SCRATCH, self.run.grid.times[last]
            frames = FrameFile(path, ActiveMesh(self.space), last, times, self.names[:MOST_DRAWN])
            frames.start()
            frames.append(np.column_stack([s.u.x.array[:owned] for s in solutions[:MOST_DRAWN]]))
        if frames and (estimates := [s.estimate for s in solutions if s.estimate]):
            frames.write_errors([(one.map.x.array, one.max_map.x.array) for one in estimates])
        if frames and frames is not self.frames:
            frames.commit()
        self._publish_frames()

        def write() -> None:
            for place, one in zip(self.places, solutions, strict=True):
                inflow = {self.sides[name]: values for name, values in one.inflow.items()}
                path = place / files.HISTORY
                write_history(path, one.times, one.probes, inflow, one.stored, one.source)
            if frames and pictures:
                draw_results(frames.path, self.case.name, MOST_DRAWN)
                files.clear(self.folder, [files.SCRATCH])

        on_root(self.comm, write)

    def _publish_frames(self) -> None:
        if frames := self.frames:
            frames.commit()
            on_root(self.comm, lambda: self._write_index(frames.written))

    def _write_index(self, count: int) -> None:
        frames = self.frames
        assert frames is not None
        for k, (place, name) in enumerate(zip(self.places, self.names, strict=True)):
            path, data = place / files.XDMF, "../../" * bool(name) + files.FRAMES
            if count:
                times = frames.times[:count].tolist()
                write_xdmf(path, data, frames.outline, times, k, name, frames.has_error)
            else:
                path.unlink(missing_ok=True)
