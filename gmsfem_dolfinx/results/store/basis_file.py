"""A basis as one HDF5 file that any number of ranks can load; see docs/stored-bases.md."""

import json
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from ...basis.krylov.functions import GlobalFunctions
from ...basis.local.build import region_for
from ...basis.local.functions import LocalFunctions, LocalSpace
from ...basis.local.updating import rebuilt
from ...basis.methods import METHODS, method_of
from ...basis.settings import BasisSettings, ParameterCoverage
from ...basis.space import CoarseSpace
from ...errors import InputError
from ...fem.checks.fingerprint import fingerprint, medium_hashes
from ...fem.discretization import FiniteElements
from ...fem.space import FineSpace, on_mesh
from ...parallel.collective import on_root, reduce_array, together
from ...parallel.environment import single_threaded
from ...parallel.options import Options
from ...parallel.progress import Clock
from ...problem.parameters import values_of
from ...problem.problem import Problem
from ...simulation.basis import Basis
from . import keys
from .atomic import replacing, reporting_failure, write_failure
from .hdf5 import created, opened
from .slabs import Rows

VERSION = 5
# Neighborhoods travel to the writing rank in parcels of this many.
_PARCEL = 128
IF_DAMAGED = "Remove it, or name another file."


class StaleBasis(InputError):
    """The stored basis is sound, but was built for another problem."""


def _record(space: LocalSpace, ids: np.ndarray) -> np.ndarray:
    parts = ids[space.unknowns], space.chi, space.functions.ravel(), space.eigenvalues
    return np.concatenate(parts, dtype="<f8")


def _offsets(index: np.ndarray) -> np.ndarray:
    nodes, functions, eigenvalues, _ = index.T
    return np.concatenate([[0], np.cumsum(nodes * (2 + functions) + eigenvalues)])


def _checksum(comm: MPI.Comm, places: np.ndarray, values: np.ndarray) -> int:
    """A global function's checksum, which is the same on any number of ranks. Collective."""
    words = np.ascontiguousarray(values).view(np.uint64) * (2 * places.astype(np.uint64) + 1)
    return comm.allreduce(int(words.sum())) % 2**63


def _node_order(space: FineSpace, ids: np.ndarray) -> Rows:
    return Rows(space.comm, ids[: space.owned].astype(np.int64))


def _places(space: FineSpace, functions: CoarseSpace) -> np.ndarray:
    """A hash of the medium in each coarse cell, which tells later where it has changed."""
    if functions.local is None:
        return np.empty(0, np.uint64)
    grid = functions.local.region.grid
    return medium_hashes(space, grid.cell_of, grid.size)


def save_basis(basis: Basis, path: str | PathLike[str]) -> None:
    """Store a basis. Collective; rank 0 writes, and never holds more than a parcel of the rest."""
    functions, path = basis.functions, Path(path)
    space, spanning, comm = on_mesh(functions.operators), functions.spanning, functions.comm
    local = functions.local.local if functions.local else []
    ids = functions.local.region.ids if functions.local else np.empty(0, int)
    index = np.zeros((basis.counts.size if functions.local else 0, 4), np.int64)
    for one in local:
        checksum = zlib.crc32(_record(one, ids))
        index[one.coarse_node] = *one.functions.shape, len(one.eigenvalues), checksum
    index, nodes = reduce_array(comm, index), _node_order(space, space.nodes.ids)
    offsets, prints = _offsets(index), fingerprint(space)
    checksums = [_checksum(comm, nodes.position, column) for column in spanning.values.T]
    places = _places(space, functions)

    def create(temporary: Path) -> list[int]:
        """The file without its two large arrays, and where those begin."""
        with created(temporary, "basis", VERSION) as file:
            file.attrs["fingerprint"] = json.dumps(prints)
            settings = keys.stored(basis.settings, keys.BASIS_SETTINGS)
            file.attrs["settings"] = json.dumps(settings, default=lambda v: v.item())
            if basis.coverage:
                file.attrs["served"] = json.dumps(keys.stored(basis.coverage, keys.COVERAGE))
            file["places"] = places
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
        with reporting_failure(path):
            file.seek(starts[array] + 8 * first + offset)
            file.write(values.tobytes())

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


class _StoredBasis:
    """Reads one file. Building it and `load` are collective.

    Args:
        advice: what to do if the file cannot be read.
    """

    def __init__(self, path: Path, comm: MPI.Comm, advice: str):
        self.path, self.comm, self.advice = path, comm, advice
        self.version, self.settings, self.prints, self.method = on_root(comm, self._header)
        self.served, self._places = on_root(comm, self._later_parts)

    def _opened(self) -> AbstractContextManager[h5py.File]:
        if not self.path.is_file():
            raise InputError(f"There is no basis file {self.path}.")
        return opened(self.path, "basis", VERSION, self.advice)

    def _header(self) -> tuple[int, BasisSettings, dict[str, str], str]:
        """The version, settings, fingerprint and method. Format 1 has that among its settings."""
        with self._opened() as file:
            settings = json.loads(file.attrs["settings"])
            settings["coarse"] = tuple(settings["coarse"])
            method = file.attrs.get("method", settings["method"])
            prints = json.loads(file.attrs["fingerprint"])
            return int(file.attrs["version"]), BasisSettings(**settings), prints, method

    def _later_parts(self) -> tuple[ParameterCoverage | None, np.ndarray]:
        """The parameters covered and the hashes of the medium, which came with format 5."""
        with self._opened() as file:
            served = json.loads(file.attrs.get("served", "null"))
            if served:
                served["ranges"] = {name: tuple(ends) for name, ends in served["ranges"].items()}
            places = file["places"][:] if "places" in file else np.empty(0)
            return served and ParameterCoverage(**served), places

    def load(self, space: FineSpace, may_differ: bool) -> tuple[CoarseSpace, np.ndarray | None]:
        """With `may_differ`, the medium may have changed in some coarse cells, which are marked."""
        ids = space.geometry.ids if self.version >= 3 else space.geometry.input_ids
        prints = fingerprint(space, ids)
        changed = [name for name, value in prints.items() if self.prints.get(name) != value]
        what = "mesh" if "mesh" in changed else " and ".join(changed)
        stale = StaleBasis(f"The basis in {self.path} was built for another {what}.")
        # The first half of the boundary's hash is that of the Dirichlet nodes.
        is_of_medium = set(changed) <= {"kappa", "storage", "boundary"}
        is_of_medium &= self.prints["boundary"][:16] == str(prints["boundary"])[:16]
        if changed and not (may_differ and is_of_medium and self._places.size):
            raise stale
        # Before format 4, a node's copies were one with it.
        ids = space.nodes.ids if self.version >= 4 else space.nodes.from_geometry(ids)
        local = self._local(space, ids) if method_of(self.settings).is_local else None
        functions = CoarseSpace(local, self._global(space, ids))
        if not changed:
            return functions, None
        is_changed = _places(space, functions) != self._places
        if 2 * is_changed.sum() > np.count_nonzero(self._places):
            raise stale
        return functions, is_changed

    def _local(self, space: FineSpace, ids: np.ndarray) -> LocalFunctions:
        region, local = region_for(space, self.settings), []
        ids = region.window.read(ids[: space.owned])
        order = np.argsort(ids).astype(np.int32)
        ids = ids[order]
        with together(self.comm), self._opened() as file:
            index, records = file["index"][:], file["records"]
            offsets = _offsets(index)
            for node in region.coarse_nodes[index[region.coarse_nodes, 0] > 0].tolist():
                nodes, count, _, checksum = index[node]
                record = records[offsets[node] : offsets[node + 1]]
                if zlib.crc32(record) != checksum:
                    raise ValueError("a checksum does not match")
                given, chi, columns, values = np.split(record, nodes * np.array([1, 2, 2 + count]))
                first = np.searchsorted(ids, given.astype(np.int64), "left")
                last = np.searchsorted(ids, given.astype(np.int64), "right")
                rows = np.repeat(np.arange(nodes), last - first)
                support = order[first[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)]
                functions = columns.reshape(nodes, count)[rows]
                local.append(LocalSpace(node, support, chi[rows], functions, values))
        return LocalFunctions(region, self.settings, local)

    def _global(self, space: FineSpace, ids: np.ndarray) -> GlobalFunctions:
        def header() -> tuple | None:
            with self._opened() as file:
                if "mass" not in file:
                    return None
                checksums, shift = file["checksums"][:].tolist(), float(file.attrs["shift"])
                return checksums, shift, file["mass"][:], file["stiffness"][:]

        if (found := on_root(self.comm, header)) is None:
            return CoarseSpace.of(space).spanning
        places, checksums = _node_order(space, ids).position, found[0]
        first, last = (places.min(), places.max() + 1) if len(places) else (0, 0)
        values = np.empty((len(checksums), space.owned))
        with together(self.comm), self._opened() as file:
            stored = file["global"]
            for number, row in enumerate(values):
                stored[number, first:last].take(places - first, out=row)
        own = slice(None if self.version >= 4 else space.geometry.owned)
        if checksums != [_checksum(self.comm, places[own], row[own]) for row in values]:
            with self._opened():
                raise ValueError("a checksum does not match")
        return GlobalFunctions(space, values.T, *found[1:])


def load_basis(path: str | PathLike[str], problem: Problem) -> Basis:
    """Load a basis that was built for this mesh, medium and kinds of side. Collective."""
    return read_basis(Path(path), problem, IF_DAMAGED)


@single_threaded
def read_basis(
    path: Path,
    problem: Problem,
    advice: str,
    on_update: Callable[[int], None] | None = None,
    options: Options = None,
) -> Basis:
    """`load_basis`, with the `advice` to give if the file is damaged.

    With `on_update`, a basis whose medium has changed in less than half of its coarse cells is
    updated, and that function is told the number of patches that were built again.
    """
    stored, clock = _StoredBasis(path, problem.mesh.comm, advice), Clock()
    with clock("setup"):
        if served := stored.served:
            home = served.home_among(problem.parameters)
            is_home = home.items() <= values_of(problem.parameters).items()
            problem = problem if is_home else problem.replace(parameters=home)
        elements = FiniteElements(problem)
        space = elements.operators
    with clock("offline"):
        functions, is_changed = stored.load(space, on_update is not None)
        if on_update and functions.local and is_changed is not None:
            region = functions.local.region
            is_stale = region.reaching(is_changed[region.coarse_cell])
            local = rebuilt(functions.local, is_stale, elements, options)
            functions = CoarseSpace(local, functions.on(space, False).spanning)
            served = served and replace(served, errors={}, checked=0)
            on_update(int(is_stale.sum()))
        functions.summands()
    is_fine = METHODS[stored.method].is_fine
    return Basis(elements, functions, stored.settings, clock.seconds, served, is_fine)
