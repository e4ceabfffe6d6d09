"""solution.h5 together with the XDMF files that list its frames."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...algebra.time_grid import TimeGrid
from ...errors import InputError
from ...fem.space import FineSpace
from ...parallel.collective import on_root
from ..folder import files
from .frames import FrameFile
from .slabs import ActiveMesh
from .xdmf import write_xdmf

MOST_FIELDS = 200_000


def check_room(fields: int, space: FineSpace, folder: Path | None, with_flux: bool) -> None:
    """Refuse more saved fields than the format or the disk can hold. Collective."""
    advice = "Raise output.every, or set it to 0."
    if fields > MOST_FIELDS:
        raise InputError(
            f"The run would save {fields:,} fields; the limit is {MOST_FIELDS:,}. {advice}"
        )

    def room() -> int:
        old = files.present(folder, [files.FRAMES]) if folder else []
        return files.free_bytes(folder or files.RESULTS) + sum(p.lstat().st_size for p in old)

    numbers = space.size + 3 * with_flux * space.comm.allreduce(len(space.cells))
    needed, free = 8 * fields * numbers, on_root(space.comm, room)
    if needed > free:
        raise InputError(
            f"{fields:,} saved fields need {needed / 1e6:,.1f} MB, but the disk has only "
            f"{free / 1e6:,.1f} MB of space left. {advice}"
        )


class FieldSeries:
    """Fields at planned `levels`, the first `kept` of which are on disk. Methods are collective."""

    def __init__(
        self,
        folder: Path,
        space: FineSpace,
        names: Sequence[str],
        grid: TimeGrid,
        levels: np.ndarray,
        with_flux: bool,
        kept: int = 0,
    ):
        self.comm, self._places = space.comm, files.scenario_folders(folder, names)
        path, mesh, times = folder / files.FRAMES, ActiveMesh(space), grid.times[levels]
        self.frames = FrameFile(path, mesh, levels, times, names, grid.steady, with_flux)
        self._index_due = 0.0
        # The index must not list frames that the new file lacks.
        on_root(self.comm, lambda: self._write_index(kept))
        self.frames.start(kept)

    def next_level(self) -> int | None:
        """The level of the next field to save, or None after the last. Not collective."""
        frames = self.frames
        return int(frames.levels[frames.written]) if frames.written < len(frames.levels) else None

    def append(self, u: np.ndarray) -> None:
        self.frames.append(u)
        if self.comm.bcast(time.monotonic() > self._index_due):
            start = time.monotonic()
            self.publish()
            # The index is rewritten whole, so it gets a fixed small share of the time.
            self._index_due = start + max(1.0, 20 * (time.monotonic() - start))

    def publish(self) -> None:
        """Make all frames so far readable."""
        self.frames.commit()
        on_root(self.comm, lambda: self._write_index(self.frames.written))

    def _write_index(self, count: int) -> None:
        frames = self.frames
        for k, (place, name) in enumerate(zip(self._places, frames.scenarios, strict=True)):
            if count:
                times = frames.times[:count].tolist()
                write_xdmf(place / files.XDMF, frames.outline, times, k, name, frames.has_error)
            else:
                (place / files.XDMF).unlink(missing_ok=True)
