"""A basis as one HDF5 file that any number of ranks can load; see docs/stored-bases.md."""

import json
import zlib
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict
from functools import partial
from os import PathLike
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from ..basis.build import region_for
from ..basis.functions import Functions
from ..basis.global_functions import GlobalFunctions
from ..basis.settings import BasisSettings
from ..basis.spaces import LocalSpace, Spaces
from ..errors import InputError
from ..fine.fingerprint import fingerprint
from ..fine.space import FineSpace, fine_space
from ..parallel.collective import on_root, reduce_array, together
from ..parallel.threads import single_threaded
from ..problem.problem import Problem
from ..simulation.basis import Basis
from ..simulation.clock import Clock
from .atomic import replacing, write_failure
from .hdf5 import created, opened
from .slabs import Rows

VERSION = 2
# Neighborhoods travel to the writing rank in parcels of this many.
_PARCEL = 128


class StaleBasis(InputError):
    """The stored basis is sound, but was built for another problem."""


def _record(space: LocalSpace, ids: np.ndarray) -> np.ndarray:
    parts = ids[space.nodes], space.chi, space.functions.ravel(), space.eigenvalues
    return np.concatenate(parts, dtype="<f8")


def _offsets(index: np.ndarray) -> np.ndarray:
    nodes, functions, eigenvalues, _ = index.T
    return np.concatenate([[0], np.cumsum(nodes * (2 + functions) + eigenvalues)])


def _checksum(comm: MPI.Comm, places: np.ndarray, values: np.ndarray) -> int:
    """Of a global function, from each rank's nodes; no partition changes it. Collective."""
    words = np.ascontiguousarray(values).view(np.uint64) * (2 * places.astype(np.uint64) + 1)
    return comm.allreduce(int(words.sum())) % 2**63


def _node_order(space: FineSpace) -> Rows:
    return Rows(space.comm, space.geometry.ids[: space.owned].astype(np.int64))


def save_basis(basis: Basis, path: str | PathLike[str]) -> None:
    """Store a basis. Collective; rank 0 writes, and never holds more than a parcel of the rest."""
    functions, path = basis._functions, Path(path)
    space, spanning, comm = functions.space, functions.spanning, functions.space.comm
    local = functions.local.local if functions.local else []
    ids = functions.local.region.ids if functions.local else np.empty(0, int)
    index = np.zeros((basis.counts.size if functions.local else 0, 4), np.int64)
    for one in local:
        index[one.coarse_node] = (
            *one.functions.shape,
            len(one.eigenvalues),
            zlib.crc32(_record(one, ids)),
        )
    index, nodes = reduce_array(comm, index), _node_order(space)
    offsets, prints = _offsets(index), fingerprint(space)
    checksums = [_checksum(comm, nodes.position, column) for column in spanning.values.T]

    def create(temporary: Path) -> list[int]:
        """The file without its two large arrays, and where those begin."""
        with created(temporary, "basis", VERSION) as file:
            file.attrs["fingerprint"] = json.dumps(prints)
            file.attrs["settings"] = json.dumps(asdict(basis.settings), default=lambda v: v.item())
            file.attrs.update(method=basis.method, shift=spanning.shift)
            file["index"], file["checksums"] = index, np.array(checksums, np.int64)
            for name in ("mass", "stiffness") if spanning.size else ():
                file.create_dataset(name, data=getattr(spanning, name), fletcher32=True)
            shapes = {"records": (offsets[-1],), "global": (spanning.size, nodes.count)}
            for name, shape in shapes.items():
                array = file.create_dataset(name, shape, "<f8", fill_time="never")
                if array.size:
                    array[(-1,) * len(shape)] = 0
            return [file[name].id.get_offset() for name in shapes]

    def write(array: int, first: int, offset: int, values: np.ndarray) -> None:
        """Raw bytes, since HDF5 does not recover from a full disk."""
        try:
            file.seek(starts[array] + 8 * first + offset)
            file.write(values.tobytes())
        except OSError as error:
            raise write_failure(path, error) from error

    with ExitStack() as writing:
        with together(comm):
            if comm.rank == 0:
                try:
                    temporary = writing.enter_context(replacing(path))
                    starts = create(temporary)
                    file = writing.enter_context(open(temporary, "r+b"))
                except (OSError, RuntimeError) as error:
                    raise write_failure(path, error) from error
        for rank, count in enumerate(comm.allgather(len(local))):
            for first in range(0, count, _PARCEL):
                mine = local[first : first + _PARCEL] if comm.rank == rank else []
                parcels = comm.gather([(one.coarse_node, _record(one, ids)) for one in mine])
                with together(comm):
                    for node, record in parcels[rank] if parcels else []:
                        write(0, offsets[node], 0, record)
        for number, column in enumerate(spanning.values.T):
            nodes.stream(column, partial(write, 1, number * nodes.count))
        with together(comm):
            writing.close()


def _opened(path: Path) -> AbstractContextManager[h5py.File]:
    if not path.is_file():
        raise InputError(f"There is no basis file {path}.")
    return opened(path, "basis", VERSION, "Remove it, or name another file.")


def _header(path: Path) -> tuple[BasisSettings, dict[str, str], str]:
    """The settings, the fingerprint and the method. In format 1 that is the settings' own."""
    with _opened(path) as file:
        settings = json.loads(file.attrs["settings"])
        settings["coarse"] = tuple(settings["coarse"])
        method = file.attrs.get("method", settings["method"])
        return BasisSettings(**settings), json.loads(file.attrs["fingerprint"]), method


def _read_local(path: Path, space: FineSpace, settings: BasisSettings) -> Spaces:
    region, local = region_for(space, settings), []
    order = np.argsort(region.ids).astype(np.int32)
    ids = region.ids[order]
    with together(space.comm), _opened(path) as file:
        index, records = file["index"][:], file["records"]
        offsets = _offsets(index)
        for node in region.coarse_nodes[index[region.coarse_nodes, 0] > 0].tolist():
            nodes, count, _, checksum = index[node]
            record = records[offsets[node] : offsets[node + 1]]
            if zlib.crc32(record) != checksum:
                raise ValueError("a checksum does not match")
            given, chi, functions, values = np.split(record, nodes * np.array([1, 2, 2 + count]))
            support = order[np.searchsorted(ids, given.astype(np.int64))]
            local.append(LocalSpace(node, support, chi, functions.reshape(nodes, count), values))
    return Spaces(region, settings, local)


def _read_global(path: Path, space: FineSpace) -> GlobalFunctions:
    def header() -> tuple | None:
        with _opened(path) as file:
            if "mass" not in file:
                return None
            checksums, shift = file["checksums"][:].tolist(), float(file.attrs["shift"])
            return checksums, shift, file["mass"][:], file["stiffness"][:]

    if (found := on_root(space.comm, header)) is None:
        return GlobalFunctions.none(space)
    places, checksums = _node_order(space).position, found[0]
    first, last = (places.min(), places.max() + 1) if len(places) else (0, 0)
    values = np.empty((len(checksums), space.owned))
    with together(space.comm), _opened(path) as file:
        stored = file["global"]
        for number, row in enumerate(values):
            stored[number, first:last].take(places - first, out=row)
    if checksums != [_checksum(space.comm, places, row) for row in values]:
        with _opened(path):
            raise ValueError("a checksum does not match")
    return GlobalFunctions(space, values.T, *found[1:])


@single_threaded
def load_basis(path: str | PathLike[str], problem: Problem) -> Basis:
    """Load a basis that was built for this mesh, medium and kinds of side. Collective."""
    path, comm, clock = Path(path), problem.mesh.comm, Clock()
    settings, stored, method = on_root(comm, lambda: _header(path))
    with clock("setup"):
        space = fine_space(problem)
    with clock("offline"):
        if changed := [
            name for name, value in fingerprint(space).items() if stored.get(name) != value
        ]:
            what = "mesh" if "mesh" in changed else " and ".join(changed)
            raise StaleBasis(f"The basis in {path} was built for another {what}.")
        local = _read_local(path, space, settings) if settings.is_local else None
        functions = Functions(local, _read_global(path, space))
    return Basis(functions, settings, clock, is_fine=method == "fine")
