"""`Solution.write` and `Solution.plot`."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError, unknown
from ..fine.space import FineSpace
from ..parallel.clock import Clock
from ..parallel.collective import on_root, together
from ..simulation.playback import Playback
from ..simulation.solution import Solution
from . import folder as files
from .destination import Destination, flags_as_arguments
from .drawing import PICTURE_KINDS
from .final import histories_of, write_final, write_single_frame
from .frames import open_frames
from .series import FieldSeries, check_room
from .summary import Summary, settings_of


def write_solution(
    solution: Solution,
    playback: Playback,
    scenario: int,
    folder: Path,
    every: int | None,
    flux: bool,
    pictures: bool,
    overwrite: bool,
) -> None:
    """Collective."""
    space, grid, clock, title = playback.space, playback.grid, Clock(), folder.resolve().name
    settings = playback.discrete.settings
    settings = settings if every is None else replace(settings, every=every, output_times=None)
    levels, series = settings.saved_levels(grid), None
    destination = Destination(space.comm, title, folder, None, overwrite)
    with flags_as_arguments("folder"), destination:
        with clock("output"):
            check_room(len(levels), space, folder, flux)
            destination.claim()
            if len(levels):
                series = FieldSeries(folder, space, [""], grid, levels, flux)
                for level in levels.tolist():
                    series.append(playback.at_level(level)[:, [scenario]])
                playback.release()
            write_final(folder, space, series, {"": solution}, title, pictures)
        options = playback.discrete.options.given
        about = {
            "case": title,
            "settings": settings_of(solution, playback),
            "petsc_options": options,
        }
        Summary(space, {"": solution}, clock, about).write(folder)


@contextmanager
def scratch_file(comm: MPI.Comm, within: Path | None = None) -> Iterator[Path]:
    """A place on rank 0's disk for a file of frames to draw from. Collective."""
    with ExitStack() as stack:
        folder = on_root(comm, lambda: stack.enter_context(tempfile.TemporaryDirectory(dir=within)))
        yield Path(folder) / files.FRAMES


def plot_solution(
    solution: Solution, space: FineSpace, u: np.ndarray, time: float, kind: str
) -> Any:
    """A figure on rank 0. Collective."""
    from .pictures import Painter, history_figure

    if kind not in PICTURE_KINDS:
        raise unknown("kind of plot", kind, PICTURE_KINDS)
    if kind == "history":
        return history_figure(histories_of(space, solution), "") if space.comm.rank == 0 else None
    if kind == "error" and solution.estimate is None:
        raise InputError("This solution has no estimate of its error to plot.")
    with scratch_file(space.comm) as path:
        write_single_frame(path, space, time, u[:, None], {"": solution})
        with together(space.comm):
            if space.comm.rank == 0:
                with open_frames(path) as file:
                    return getattr(Painter(file), kind)(0, "")
    return None
