"""Read the files that a case names, on rank 0, and settle the domain from them."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..problem.conditions import Table
from ..readers import FieldFile, MeshFile, forget, read_field, read_mesh, read_table
from .schema import Case
from .values import FileField, FileTable, GeneratedField, walk

if TYPE_CHECKING:
    from mpi4py import MPI

_MESH_ARRAYS = ("points", "cells", "cell_tags", "facets", "facet_tags")


@dataclass
class Inputs:
    """What the files of a case hold. Only rank 0 has the rows of a mesh."""

    #: The box, with its cells before `refine`. Empty with a mesh file.
    size: tuple[float, ...] = ()
    cells: tuple[int, ...] = ()
    origin: tuple[float, ...] = ()
    mesh: MeshFile | None = None
    #: Arrays and time tables, by the text of the entry that names them.
    data: dict[str, Any] = field(default_factory=dict)
    #: A hash of what was read, by dotted key.
    digests: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return self.mesh.points.shape[1] if self.mesh else len(self.cells)

    def of(self, entry: FileField | FileTable) -> Any:
        return self.data[repr(entry)]


def read_inputs(case: Case, comm: "MPI.Comm") -> Inputs:
    """Every rank gets the result or the error. Collective."""
    from ..parallel.collective import on_root

    whole: list[MeshFile] = []

    def read() -> Inputs:
        try:
            inputs = _read(case)
        finally:
            forget()
        if inputs.mesh:
            whole.append(inputs.mesh)
            arrays = {name: getattr(inputs.mesh, name) for name in _MESH_ARRAYS}
            empty = {name: rows[:0] for name, rows in arrays.items() if rows is not None}
            inputs.mesh = replace(inputs.mesh, **empty)
        return inputs

    inputs = on_root(comm, read)
    return replace(inputs, mesh=whole[0]) if whole else inputs


def _digest(*arrays: np.ndarray | None) -> str:
    total = hashlib.sha256()
    for array in arrays:
        if array is not None:
            total.update(str(array.shape).encode())
            total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()[:16]


def _read(case: Case) -> Inputs:
    inputs = Inputs(cells=tuple(case.domain.cells or ()))
    # kappa comes first, since its file gives the grid.
    entries = sorted(walk(case), key=lambda pair: not pair[0].startswith("equation.kappa"))
    files: dict[str, FieldFile] = {}
    key = "domain.mesh"
    try:
        if case.domain.mesh:
            inputs.mesh = mesh = read_mesh(case.path(case.domain.mesh))
            inputs.digests[key] = _digest(*(getattr(mesh, name) for name in _MESH_ARRAYS))
        for key, entry in entries:
            if isinstance(entry, FileTable):
                name = None if entry.name is None else str(entry.name)
                columns: Any = read_table(case.path(entry.file), name=name, decimal=entry.decimal)
                inputs.data[repr(entry)] = Table(columns[0], columns[1], entry.interpolation)
                inputs.digests[key] = _digest(*columns)
            elif isinstance(entry, FileField):
                if repr(entry) not in files:
                    files[repr(entry)] = _read_field(case, entry, inputs)
                inputs.digests[key] = _digest(inputs.of(entry))
            elif isinstance(entry, GeneratedField) and not inputs.mesh:
                inputs.cells = inputs.cells or tuple(entry.cells or ())
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    inputs.notes = list(dict.fromkeys(note for file in files.values() for note in file.notes))
    if inputs.mesh is None:
        _settle_box(case, inputs, list(files.values()))
    return inputs


def _read_field(case: Case, entry: FileField, inputs: Inputs) -> FieldFile:
    path = case.path(entry.file)
    found = read_field(path, **entry.given("file"), expected_shape=inputs.cells or None)
    values = found.values
    dim = inputs.dim or len(case.domain.size or case.domain.origin or values.shape)
    if values.ndim == 2 and dim == 3 and inputs.cells[2:] == (1,):
        values = values[None]
    if values.ndim != dim:
        cure = ' Choose a `layer`, or a section with axes = "yx".' if dim == 2 else ""
        raise InputError(
            f"{path} holds a {values.ndim}D field of {list(values.shape[::-1])} cells, but the "
            f"domain is {dim}D.{cure}"
        )
    if inputs.mesh is None:
        inputs.cells = inputs.cells or values.shape[::-1]
    # Only a contiguous array reaches the other ranks without a copy.
    inputs.data[repr(entry)] = np.ascontiguousarray(values)
    return found


def _settle_box(case: Case, inputs: Inputs, files: list[FieldFile]) -> None:
    domain, dim = case.domain, inputs.dim
    if not inputs.cells:
        raise InputError("domain.cells is missing, and no field file gives the grid.")
    inputs.size, origin = tuple(domain.size or ()), None
    if not inputs.size:
        file = next((file for file in files if len(file.spacing or ()) == dim), None)
        if file is None:
            raise InputError("domain.size is missing, and no field file gives the cells' size.")
        inputs.size = tuple((np.array(file.spacing) * file.values.shape[::-1]).tolist())
        origin = file.origin
    inputs.origin = tuple(domain.origin or origin or (0.0,) * dim)
