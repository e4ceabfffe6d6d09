"""Read a results folder back."""

from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from ..errors import InputError, unknown
from ..parallel.collective import on_root, together
from ..problem.earlier import EarlierState
from ..problem.meshes import mesh_from_arrays
from ..problem.time.timeline import Moment, Timeline
from ..readable import Readable, Row
from .earlier import frame_at, read_state
from .folder import files
from .pictures.drawing import PICTURE_KINDS, field_figure, saved_history_figure
from .pictures.raster import take
from .store.frames import is_steady, mesh_arrays, open_frames, scenario_names
from .store.tables import read_history
from .summary import read_summary, summary_rows


class Result(Readable):
    """What one run, or one of its scenarios, has written. Methods are collective.

    `times`, `dates`, `probes`, `inflow`, `stored` and `source` are as in a `Solution`. So is
    `wells`, for those with a radius. `summary` is summary.json, and is empty if the run has not
    reached its end. `saved_times` are those for which `at` has a field.
    """

    def __init__(self, comm: MPI.Comm, folder: Path, place: Path, scenario: int, name: str):
        self.folder, self._comm, self._scenario, self._name = place, comm, scenario, name
        self._frames = folder / files.FRAMES

        def read_frames() -> tuple[np.ndarray, bool, Timeline]:
            if not self._frames.exists():
                return np.empty(0), False, Timeline()
            with open_frames(self._frames) as file:
                timeline = Timeline.from_attributes(file.attrs)
                return file["times"][: file["written"][0]], is_steady(file), timeline

        self.saved_times, self._is_steady, self._timeline = on_root(comm, read_frames)
        self.summary = on_root(comm, lambda: read_summary(place))
        found = on_root(comm, lambda: read_history(place / files.HISTORY))
        self.times, self.dates, self.probes = found.times, found.dates, found.probes
        self.inflow, self.wells = found.inflow, found.wells
        self.stored, self.source = found.stored, found.source

    @cached_property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The active cells."""
        self._frame(None)  # This refuses a folder that holds no fields.
        with together(self._comm), open_frames(self._frames) as file:
            arrays = mesh_arrays(file, slice(0 if self._comm.rank else None))
        return mesh_from_arrays(self._comm, *arrays)

    @cached_property
    def _space(self) -> dolfinx.fem.FunctionSpace:
        return dolfinx.fem.functionspace(self.mesh, ("Lagrange", 1))

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """At the last saved time."""
        return self.at(None)

    def at(self, t: Moment) -> dolfinx.fem.Function:
        """u at one of the `saved_times`, on `mesh`."""
        frame, geometry = self._frame(t), self.mesh.geometry
        u = dolfinx.fem.Function(self._space, name="u")
        with together(self._comm), open_frames(self._frames) as file:
            values = take(file[f"u/{self._scenario}/{frame}"], geometry.input_global_indices)
        u.x.array[self._space.dofmap.list] = values[geometry.dofmaps[0]]
        return u

    def plot(self, t: Moment = None, kind: str = "solution") -> Any:
        """As `Solution.plot`, at one of the `saved_times`."""
        if kind not in PICTURE_KINDS:
            raise unknown("kind of plot", kind, PICTURE_KINDS)
        frame = None if kind == "history" else self._frame(t)
        with together(self._comm):
            if self._comm.rank:
                return None
            if frame is None:
                return saved_history_figure(self.folder / files.HISTORY, self._frames, "")
            return field_figure(self._frames, kind, self._scenario, frame)

    def as_initial(self, t: Moment = None) -> EarlierState:
        """u at a saved time or else at the last, as the `initial` of a problem on any mesh."""
        return on_root(self._comm, lambda: read_state(self._frames.parent, t, self._name or None))

    def _frame(self, t: Moment) -> int:
        time = None if t is None or self._is_steady else self._timeline.number(t, "t")
        return frame_at(self.folder, self.saved_times, time)

    def _title(self) -> str:
        return f"Result in {self.folder}"

    def _rows(self) -> Iterator[Row]:
        yield from summary_rows(self.summary) if self.summary else [("state", "not finished")]
        yield "saved fields", f"{len(self.saved_times):,}"


def load_result(
    folder: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
) -> Result | dict[str, Result]:
    """What the command, `run_case` or `Solution.write` has written; for scenarios, by name.

    Collective.
    """
    folder = Path(folder)
    names = on_root(comm, lambda: _scenarios_in(folder))
    places = files.scenario_folders(folder, names)
    # A scenario with a medium of its own has a whole run in its folder.
    is_apart = on_root(
        comm, lambda: [place != folder and (place / files.FRAMES).exists() for place in places]
    )
    results = {
        name: Result(comm, place, place, 0, "")
        if is_apart[k]
        else Result(comm, folder, place, k, name)
        for k, (name, place) in enumerate(zip(names, places, strict=True))
    }
    return results.get("", results)


def _scenarios_in(folder: Path) -> list[str]:
    if folder.parent.name == "scenarios" and (folder.parents[1] / files.FRAMES).exists():
        raise InputError(f"{folder} is one scenario's. Load {folder.parents[1]}, which has all.")
    if not files.present(folder, [files.HISTORY]):
        if (folder / files.ENSEMBLE).exists():
            raise InputError(
                f"{folder} holds an ensemble. Read its {files.ENSEMBLE} or its tables."
            )
        raise InputError(f"{folder} holds no results of a run.")
    if (folder / files.FRAMES).exists():
        with open_frames(folder / files.FRAMES) as file:
            return scenario_names(file)
    return list(read_summary(folder).get("scenarios", [""]))
