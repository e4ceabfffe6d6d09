"""The files that are written once a run has reached its end: histories, error maps, pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..fine.space import FineSpace
from ..parallel.collective import on_root
from ..simulation.solution import Solution
from . import folder as files
from .drawing import draw_results
from .frames import FrameFile
from .history import Histories, write_history
from .series import FieldSeries
from .slabs import ActiveMesh

#: Scenarios that a run draws; `gmsfem plot` draws all.
MOST_DRAWN = 10


def histories_of(space: FineSpace, one: Solution) -> Histories:
    inflow = space.by_label(one.inflow)
    return Histories(
        one.times, one.probes, inflow, one.stored, one.source, one.dates, one.wells, one.observed
    )


def write_single_frame(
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
        write_single_frame(source, space, next(iter(drawn.values())).times[-1], u, drawn)

    def write() -> None:
        places = files.scenario_folders(folder, [*solutions])
        for place, one in zip(places, solutions.values(), strict=True):
            write_history(place / files.HISTORY, histories := histories_of(space, one))
            if pictures and one.observed and len(solutions) <= MOST_DRAWN:
                from .pictures import history_figure

                history_figure(histories, title).save(place / "history.png")
        if pictures:
            draw_results(source, title, MOST_DRAWN)
            files.clear(folder, [files.SCRATCH])

    on_root(space.comm, write)
