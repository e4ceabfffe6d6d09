"""A basis as one HDF5 file that any number of ranks can load; see docs/stored-bases.md."""

import json
import zlib
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from ..basis.build import region_for
from ..basis.settings import BasisSettings
from ..basis.spaces import LocalSpace, Spaces
from ..errors import InputError
from ..fine.fingerprint import fingerprint
from ..fine.space import fine_space
from ..parallel.collective import on_root, reduce_array, together
from ..parallel.threads import single_threaded
from ..problem.problem import Problem
from ..simulation.basis import Basis
from ..simulation.clock import Clock
from .atomic import replacing, write_failure
from .hdf5 import created, opened

VERSION = 1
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


def save_basis(basis: Basis, path: str | PathLike[str]) -> None:
    """Store a basis. Collective; rank 0 writes, and never holds more than a parcel of the rest."""
    spaces, path = basis._spaces, Path(path)
    comm, ids = spaces.comm, spaces.region.ids
    index = np.zeros((spaces.region.grid.size, 4), np.int64)
    for one in spaces.local:
        index[one.coarse_node] = (
            *one.functions.shape,
            len(one.eigenvalues),
            zlib.crc32(_record(one, ids)),
        )
    index = reduce_array(comm, index)
    offsets, prints = _offsets(index), fingerprint(spaces.space)

    def create(temporary: Path) -> int:
        with created(temporary, "basis", VERSION) as file:
            file.attrs["fingerprint"] = json.dumps(prints)
            file.attrs["settings"] = json.dumps(asdict(basis.settings), default=lambda v: v.item())
            file["index"] = index
            records = file.create_dataset("records", (offsets[-1],), "<f8", fill_time="never")
            records[-1] = 0
            return records.id.get_offset()

    with ExitStack() as writing:
        with together(comm):
            if comm.rank == 0:
                try:
                    temporary = writing.enter_context(replacing(path))
                    start = create(temporary)
                    # Raw writes, since HDF5 does not recover from a full disk.
                    file = writing.enter_context(open(temporary, "r+b"))
                except (OSError, RuntimeError) as error:
                    raise write_failure(path, error) from error
        for rank, count in enumerate(comm.allgather(len(spaces.local))):
            for first in range(0, count, _PARCEL):
                mine = spaces.local[first : first + _PARCEL] if comm.rank == rank else []
                parcels = comm.gather([(one.coarse_node, _record(one, ids)) for one in mine])
                with together(comm):
                    try:
                        for node, record in parcels[rank] if parcels else []:
                            file.seek(start + 8 * offsets[node])
                            file.write(record)
                    except OSError as error:
                        raise write_failure(path, error) from error
        with together(comm):
            writing.close()


def _opened(path: Path) -> AbstractContextManager[h5py.File]:
    if not path.is_file():
        raise InputError(f"There is no basis file {path}.")
    return opened(path, "basis", VERSION, "Remove it, or name another file.")


def _header(path: Path) -> tuple[BasisSettings, dict[str, str]]:
    with _opened(path) as file:
        settings = json.loads(file.attrs["settings"])
        settings["coarse"] = tuple(settings["coarse"])
        return BasisSettings(**settings), json.loads(file.attrs["fingerprint"])


@single_threaded
def load_basis(path: str | PathLike[str], problem: Problem) -> Basis:
    """Load a basis that was built for this mesh, medium and kinds of side. Collective."""
    path, comm, clock = Path(path), problem.mesh.comm, Clock()
    settings, stored = on_root(comm, lambda: _header(path))
    with clock("setup"):
        space = fine_space(problem)
    with clock("offline"):
        if changed := [
            name for name, value in fingerprint(space).items() if stored.get(name) != value
        ]:
            what = "mesh" if "mesh" in changed else " and ".join(changed)
            raise StaleBasis(f"The basis in {path} was built for another {what}.")
        region, local = region_for(space, settings), []
        order = np.argsort(region.ids).astype(np.int32)
        ids = region.ids[order]
        with together(comm), _opened(path) as file:
            index, records = file["index"][:], file["records"]
            offsets = _offsets(index)
            for node in region.coarse_nodes[index[region.coarse_nodes, 0] > 0].tolist():
                nodes, count, _, checksum = index[node]
                record = records[offsets[node] : offsets[node + 1]]
                if zlib.crc32(record) != checksum:
                    raise ValueError("a checksum does not match")
                given, chi, functions, values = np.split(
                    record, nodes * np.array([1, 2, 2 + count])
                )
                support = order[np.searchsorted(ids, given.astype(np.int64))]
                local.append(
                    LocalSpace(node, support, chi, functions.reshape(nodes, count), values)
                )
        spaces = Spaces(region, settings, local)
    return Basis(spaces, clock)
