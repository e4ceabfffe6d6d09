"""Read the files that a case names, on rank 0, and settle the domain from them."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..problem.earlier import EarlierState
from ..readers import FieldFile, MeshFile, forget, is_time_table, read_mesh
from ..readers.shapes import Shapes, holds_shapes
from .files.clock import read_time_tables
from .files.domain import cells_of, settle_box
from .files.fields import field_of_case, place_fields, read_maps, shapes_of_case
from .files.found import Inputs, digest
from .files.well_table import probes_in, wells_in
from .messages import Messages
from .schema import Case, Probe, RowsInFile, WellTable
from .values import EarlierResult, FileField, FileTable, GeneratedField, walk

if TYPE_CHECKING:
    from mpi4py import MPI

_MESH_ARRAYS = ("points", "cells", "cell_tags", "facets", "facet_tags")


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


def _read(case: Case) -> Inputs:
    inputs = Inputs(cells=cells_of(case.domain))
    # kappa comes first, since its file gives the grid.
    entries = sorted(walk(case), key=lambda pair: not pair[0].startswith("equation.kappa"))
    files: dict[str, tuple[str, FileField, FieldFile]] = {}
    by_name: dict[str, FieldFile] = {}
    timed: dict[str, Any] = {}
    key, messages = "domain.mesh", Messages()
    try:
        if case.domain.mesh:
            mesh = read_mesh(case.path(case.domain.mesh))
            inputs.mesh = mesh = replace(mesh, points=mesh.points * (case.domain.scale or 1))
            inputs.digests[key] = digest(*(getattr(mesh, name) for name in _MESH_ARRAYS))
            inputs.tags = (
                () if mesh.cell_tags is None else tuple(np.unique(mesh.cell_tags).tolist())
            )
            inputs.notes += mesh.notes
        for key, entry in entries:
            if isinstance(entry, FileField) and holds_shapes(Path(entry.file)):
                inputs.data[repr(entry)] = shapes = shapes_of_case(case, entry)
                encoded = b"".join(one.wkb for one in shapes.geometries)
                inputs.digests[key] = digest(
                    np.frombuffer(encoded, np.uint8), np.array(shapes.values)
                )
            elif isinstance(entry, FileTable) or _is_table_of_source(case, key, entry, inputs):
                timed[key] = entry
            elif key.endswith(".initial") and (state := _saved_state(case, entry)):
                inputs.data[repr(entry)] = state
                inputs.digests[key] = digest(state.u.points, state.u.values)
            elif isinstance(entry, FileField):
                if repr(entry) not in files:
                    found = read_maps(case, key, entry, inputs) or field_of_case(
                        case, key, entry, inputs
                    )
                    files[repr(entry)] = key, entry, found
                    by_name.setdefault(entry.file, found)
                inputs.digests[key] = digest(inputs.of(entry))
            elif isinstance(entry, RowsInFile):
                inputs.data[repr(entry)] = rows = _read_rows(case, entry, messages)
                inputs.digests[key] = digest(np.array(repr(rows)))
            elif isinstance(entry, GeneratedField) and not inputs.mesh:
                inputs.cells = inputs.cells or tuple(entry.cells or ())
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    read_time_tables(case, timed, inputs, messages)
    for name, count in Counter(probe.name for probe in inputs.each(case.probe)).items():
        if count > 1:
            raise InputError(f"{count} probes are named {name!r}.")
    if inputs.mesh is None:
        box = settle_box(case.domain, inputs.cells, by_name, messages)
        inputs.size, inputs.origin = box.size, box.origin
        if box.spacing or box.corners is not None:
            inputs.grid = {"spacing": box.spacing, "corners": box.corners}
            inputs.digests["the grid"] = digest(box.corners, *box.spacing or ())
    place_fields(case.domain, files, inputs, messages)
    for text, found in inputs.data.items():
        if isinstance(found, Shapes):
            inputs.data[text] = found.in_system(inputs.system)
    inputs.notes = list(dict.fromkeys(inputs.notes + messages.notes))
    inputs.warnings = list(dict.fromkeys(inputs.warnings + messages.warnings))
    return inputs


def _is_table_of_source(case: Case, key: str, entry: Any, inputs: Inputs) -> bool:
    """A source's file may hold a field or a time table. The file decides, if no key does."""
    if not (key.endswith((".source", ".leakage.level")) and isinstance(entry, FileField)):
        return False
    if entry.given("file", "name", "decimal", "scale", "nodata"):
        return False
    path = case.path(entry.file)
    found = is_time_table(path, entry.decimal)
    if found is None and entry.nodata is not None:
        return False
    if found is None and inputs.cells[:1] != (2,):
        raise InputError(
            f"{path} could be a time table, or a field that is two cells wide. Add "
            'interpolation = "linear" or "step" for the first, or `shape` for the second.'
        )
    return bool(found)


def _read_rows(case: Case, entry: RowsInFile, messages: Messages) -> list[Any]:
    """A default that is a time table stays an entry of the case until `build_problem`."""
    path, rows = case.path(entry.file), list[Any]()
    if isinstance(entry, WellTable):
        rows, remarks = wells_in(path, **entry.given("file"))
    else:
        records, remarks = probes_in(path, entry.decimal, entry.sheet, entry.nodata)
        defaults = entry.given(*RowsInFile.model_fields)
        rows = [Probe.model_construct(**defaults | record) for record in records]
    messages.tell_of(entry.file, remarks.notes, remarks.warnings)
    return rows


def _saved_state(case: Case, entry: Any) -> EarlierState | None:
    """The field of an earlier run, if the entry names one: as a result, or in its solution.h5."""
    from ..results.earlier import read_named_state, read_state

    if isinstance(entry, EarlierResult):
        return read_state(case.path(entry.result), entry.time, entry.scenario)
    if isinstance(entry, FileField) and not entry.given("file", "name", "shape", "axes"):
        return read_named_state(case.path(entry.file), entry.name or "")
    return None
