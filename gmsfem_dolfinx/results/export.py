"""Write and draw a finished run, for `Solution.write`, `Solution.plot` and the command."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError, unknown
from ..fem.space import FineSpace, on_mesh
from ..model.operators import Operators
from ..parallel.collective import on_root, together
from ..parallel.progress import Clock
from ..simulation.playback import Playback
from ..simulation.solution import Solution
from .folder import files
from .folder.destination import held_for_write
from .pictures.drawing import PICTURE_KINDS, draw_results, field_figure
from .store.frames import FrameFile
from .store.series import FieldSeries, check_room
from .store.slabs import ActiveMesh
from .store.tables import Histories, write_history
from .summary import Summary, settings_of

#: Scenarios that a run draws; `gmsfem plot` draws all.
MOST_DRAWN = 10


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
    """`Solution.write`. Collective."""
    space, grid, clock = on_mesh(playback.operators), playback.grid, Clock()
    settings = playback.settings
    settings = settings if every is None else replace(settings, every=every, output_times=None)
    levels, series = settings.saved_levels(grid), None
    with held_for_write(space.comm, folder, overwrite) as place:
        with clock("output"):
            check_room(len(levels), space, folder, flux)
            place.claim()
            if len(levels):
                series = FieldSeries(folder, space, [""], grid, levels, flux)
                for level in levels.tolist():
                    series.append(playback.at_level(level)[:, [scenario]])
                playback.release()
            write_final(folder, space, series, {"": solution}, place.name, pictures)
        about: dict[str, Any] = {"case": place.name, "settings": settings_of(solution, playback)}
        about["petsc_options"] = playback.settings.options.given
        Summary(space, {"": solution}, clock, about).write(folder)


def plot_solution(
    solution: Solution, operators: Operators, u: np.ndarray, time: float, kind: str
) -> Any:
    """`Solution.plot`: a figure on rank 0. Collective."""
    from .pictures.painter import history_figure

    space = on_mesh(operators)
    if kind not in PICTURE_KINDS:
        raise unknown("kind of plot", kind, PICTURE_KINDS)
    if kind == "history":
        histories, units = histories_of(space, solution), units_on(space)
        return history_figure(histories, "", units) if space.comm.rank == 0 else None
    if kind == "error" and solution.estimate is None:
        raise InputError("This solution has no estimate of its error to plot.")
    with scratch_file(space.comm) as path:
        _write_single_frame(path, space, time, u[:, None], {"": solution})
        with together(space.comm):
            return field_figure(path, kind, 0, 0) if space.comm.rank == 0 else None


def write_final(
    folder: Path,
    space: FineSpace,
    series: FieldSeries | None,
    solutions: Mapping[str, Solution],
    title: str,
    pictures: bool,
) -> None:
    """Write the error maps, the histories and the pictures of a finished run. Collective."""
    source = folder / (files.FRAMES if series else files.SCRATCH)
    if series:
        _write_errors(series.frames, [*solutions.values()])
        series.publish()
    elif pictures:
        drawn = dict([*solutions.items()][:MOST_DRAWN])
        u = np.column_stack([space.vector_of(one.u) for one in drawn.values()])
        _write_single_frame(source, space, next(iter(drawn.values())).times[-1], u, drawn)

    def write() -> None:
        places = files.scenario_folders(folder, [*solutions])
        for place, one in zip(places, solutions.values(), strict=True):
            write_history(place / files.HISTORY, histories := histories_of(space, one))
            if pictures and one.observed and len(solutions) <= MOST_DRAWN:
                from .pictures.painter import history_figure

                history_figure(histories, title, units_on(space)).save(place / "history.png")
        if pictures:
            draw_results(source, title, MOST_DRAWN)
            files.clear(folder, [files.SCRATCH])

    on_root(space.comm, write)


@contextmanager
def scratch_file(comm: MPI.Comm, within: Path | None = None) -> Iterator[Path]:
    """A place on rank 0's disk for a file of frames to draw from. Collective."""
    with ExitStack() as stack:
        folder = on_root(comm, lambda: stack.enter_context(tempfile.TemporaryDirectory(dir=within)))
        yield Path(folder) / files.FRAMES


def units_on(operators: Operators) -> Any:
    """Those for the pictures of a run."""
    from .pictures.axes import Units

    if not isinstance(operators, FineSpace):
        return Units()
    return Units(operators.legend["units"], operators.sampler.timeline)


def histories_of(space: FineSpace, one: Solution) -> Histories:
    inflow = space.by_label(one.inflow)
    optional = one.dates, one.wells, one.observed
    return Histories(one.times, one.probes, inflow, one.stored, one.source, *optional)


def _write_single_frame(
    path: Path, space: FineSpace, time: float, u: np.ndarray, solutions: Mapping[str, Solution]
) -> None:
    """A file to draw from, with the field `u` and the error maps of `solutions`. Collective."""
    level, steady = np.zeros(1, int), not next(iter(solutions.values())).steps
    frames = FrameFile(path, ActiveMesh(space), level, np.array([time]), [*solutions], steady)
    frames.start()
    frames.append(u)
    _write_errors(frames, [*solutions.values()])
    frames.commit()


def _write_errors(frames: FrameFile, solutions: Sequence[Solution]) -> None:
    if estimates := [one.estimate for one in solutions if one.estimate]:
        vector = frames.mesh.space.vector_of
        frames.write_errors([(vector(one.map), vector(one.max_map)) for one in estimates])
