"""solution.h5: the mesh, κ and the saved fields. docs/command.md has the format.

Every dataset gets its place when the file is made. After that only raw bytes are written, never
HDF5's own records, so a kill at any moment leaves a file that opens.
"""

import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from ...errors import InputError
from ...parallel.collective import on_root, together
from .atomic import replacing, reporting_failure
from .hdf5 import created, opened
from .xdmf import ERROR_MAPS, VERTEX_ORDER, Outline

if TYPE_CHECKING:  # a case reads an earlier result before DOLFINx is loaded
    from .slabs import ActiveMesh

VERSION = 3
SLAB = 2**18  #: rows read at a time


def open_frames(
    path: Path, advice: str = "Remove it, or run again with --overwrite."
) -> AbstractContextManager[h5py.File]:
    return opened(path, "solution", VERSION, advice)


def is_steady(file: h5py.File) -> bool:
    """Older files do not say, but only a steady state ends at t = 0 in them."""
    return bool(file.attrs["steady"] if "steady" in file.attrs else not file["times"][-1])


def scenario_names(file: h5py.File) -> list[str]:
    return list(json.loads(file["scenarios"][()]))


def legend_of(file: h5py.File) -> dict[str, Any]:
    """The "units", the "crs", and the places of "wells" and "probes". Older files have none."""
    return dict(json.loads(file["legend"][()])) if "legend" in file else {}


def mesh_arrays(file: h5py.File, rows: slice = slice(None)) -> tuple[str, np.ndarray, np.ndarray]:
    """The cell type, the points and the cells, with their vertices in the order of DOLFINx."""
    kind = file.attrs["cell_type"]
    points = file["points"][rows, : len(file.attrs["lower"])]
    cells = file["cells"][rows][:, VERTEX_ORDER.get(kind, slice(None))]
    return kind, np.ascontiguousarray(points), np.ascontiguousarray(cells)


def complete_levels(path: Path) -> np.ndarray:
    """The time levels of the frames that are complete, if there is such a file."""
    if not path.exists():
        return np.empty(0, int)
    with open_frames(path, advice="") as file:
        return file["steps"][: file["written"][0]]


class FrameFile:
    """Writes u at planned time `levels`. Every method is collective; rank 0 does the writing."""

    def __init__(
        self,
        path: Path,
        mesh: "ActiveMesh",
        levels: np.ndarray,
        times: np.ndarray,
        scenarios: Sequence[str],
        steady: bool,
        with_flux: bool = False,
    ):
        self._attributes = {"steady": steady, **mesh.space.sampler.timeline.attributes()}
        self.path, self.mesh, self.comm = path, mesh, mesh.space.comm
        self.levels, self.times, self.scenarios = levels, times, list(scenarios)
        self.written, self.has_error = 0, False
        geometry = mesh.space.geometry
        axes = "xyz"[: geometry.dim] * (mesh.space.medium.kappa.shape[1] == geometry.dim)
        kappas = "kappa", *(f"kappa_{axis}" for axis in axes)
        sizes = mesh.points.count, mesh.cells.count, geometry.cells.shape[1]
        self.outline = Outline(geometry.cell_type, *sizes, kappas, with_flux)
        self._offsets: dict[str, int] = {}
        self._target = path

    def start(self, keep: int = 0) -> None:
        """Make the file, with the first `keep` frames of the one that is there."""
        self.written = keep
        if keep and on_root(self.comm, self._adopt):
            return self.commit()
        with ExitStack() as stack:
            datasets = self.mesh.datasets()
            on_root(self.comm, partial(self._create, stack, datasets))
            for name, (rows, values) in datasets.items():
                rows.stream(values, partial(self._write, name))
            on_root(self.comm, self._copy_frames)
            self.commit()
            with together(self.comm):
                stack.close()
        self._target = self.path

    def append(self, u: np.ndarray) -> None:
        """Write the next frame, from owned nodes with a column per scenario."""
        for scenario in range(len(self.scenarios)):
            self._write_nodal(f"u/{scenario}/{self.written}", u[:, scenario])
            if self.outline.has_flux:
                write = partial(self._write, f"flux/{scenario}/{self.written}")
                self.mesh.cells.stream(self.mesh.flux(u[:, scenario]), write)
        self.written += 1

    def write_errors(self, maps: Sequence[Sequence[np.ndarray]]) -> None:
        """Write each scenario's maps, in the order of `ERROR_MAPS`."""
        for scenario in range(len(self.scenarios)):
            for name, values in zip(ERROR_MAPS, maps[scenario], strict=True):
                self._write_nodal(f"{name}/{scenario}", values)
        self.has_error = True

    def commit(self) -> None:
        """Put the frames on disk, and only then count them as written."""

        def count() -> None:
            with self._descriptor() as descriptor:
                os.fsync(descriptor)
                record = np.array([self.written, self.has_error], "<i8")
                os.pwrite(descriptor, record.tobytes(), self._offsets["written"])
                os.fsync(descriptor)

        on_root(self.comm, count)

    def _write_nodal(self, name: str, values: np.ndarray) -> None:
        self.mesh.points.stream(self.mesh.on_points(values), partial(self._write, name))

    @contextmanager
    def _descriptor(self) -> Iterator[int]:
        with reporting_failure(self.path), open(self._target, "r+b", buffering=0) as file:
            yield file.fileno()

    def _write(self, name: str, offset: int, values: np.ndarray) -> None:
        rest, offset = values.ravel().view(np.uint8), self._offsets[name] + offset
        with self._descriptor() as descriptor:
            while rest.size:
                count = os.pwrite(descriptor, rest.data, offset)
                rest, offset = rest[count:], offset + count

    def _frame_shapes(self, frames: int) -> dict[str, tuple[int, ...]]:
        """The datasets of the first frames."""
        outline, scenarios = self.outline, range(len(self.scenarios))
        fields: dict[str, tuple[int, ...]] = {"u": (outline.nodes,)}
        if outline.has_flux:
            fields["flux"] = (outline.cells, 3)
        each = product(fields.items(), scenarios, range(frames))
        return {f"{field}/{scenario}/{frame}": shape for (field, shape), scenario, frame in each}

    def _result_shapes(self) -> dict[str, tuple[int, ...]]:
        errors = (f"{name}/{k}" for name in ERROR_MAPS for k in range(len(self.scenarios)))
        return self._frame_shapes(len(self.levels)) | dict.fromkeys(errors, (self.outline.nodes,))

    def _create(self, stack: ExitStack, datasets: dict[str, tuple]) -> None:
        shapes = {
            name: ((rows.count, *values.shape[1:]), f"<{values.dtype.kind}8")
            for name, (rows, values) in datasets.items()
        }
        shapes["written"] = ((2,), "<i8")
        shapes |= {name: (shape, "<f8") for name, shape in self._result_shapes().items()}
        early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        geometry = self.mesh.space.geometry
        self._target = stack.enter_context(replacing(self.path))
        with reporting_failure(self.path), created(self._target, "solution", VERSION) as file:
            file.attrs.update(cell_type=geometry.cell_type, **self._attributes)
            file.attrs.update(lower=geometry.lower, upper=geometry.upper)
            file["scenarios"] = json.dumps(self.scenarios)
            file["legend"] = json.dumps(self.mesh.space.legend)
            file["steps"], file["times"] = self.levels, self.times
            for name, (shape, dtype) in shapes.items():
                dataset = file.create_dataset(name, shape, dtype, dcpl=early, fill_time="never")
                self._offsets[name] = dataset.id.get_offset()

    def _adopt(self) -> bool:
        """Go on in the file that is there, if it was made for the same frames."""
        with open_frames(self.path) as file:
            if len(file["points"]) + len(self._lacking(file)) != self.outline.nodes:
                raise InputError(f"{self.path} belongs to another run. Remove it.")
            if file.attrs["version"] < VERSION or not np.array_equal(file["times"], self.times):
                return False
            for name in ("written", *self._result_shapes()):
                self._offsets[name] = file[name].id.get_offset()
        return True

    def _copy_frames(self) -> None:
        if self.written:
            with open_frames(self.path) as file:
                for name, (count, *width) in self._frame_shapes(self.written).items():
                    for first in range(0, count, SLAB):
                        rows = np.arange(first, min(first + SLAB, count))
                        rows -= np.searchsorted(self._lacking(file), rows, side="right")
                        values = file[name][rows[0] : rows[-1] + 1][rows - rows[0]]
                        self._write(name, 8 * first * math.prod(width), values)

    def _lacking(self, file: h5py.File) -> np.ndarray:
        """Before format 3, the copies of a node had no points of their own."""
        return self.mesh.repeats[: 0 if file.attrs["version"] >= 3 else None]
