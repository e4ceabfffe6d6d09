"""Read the files that a case names, on rank 0, and settle the domain from them."""

import hashlib
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import AccuracyWarning, InputError
from ..problem.conditions import Table
from ..problem.earlier import EarlierState
from ..problem.time.timeline import is_date
from ..readers import FieldFile, MeshFile, forget, is_time_table, read_field, read_mesh
from ..readers.limits import prefixed
from ..readers.sheets.rates import Series
from .domain import cells_of, settle_box
from .messages import Messages
from .overlay import Laid, doubt_middles, laid_over, refuse_mixed_maps
from .placing import Extent, edges_on_map, goes_by_position
from .schema import Case, Domain, Probe, RowsInFile, WellTable
from .time_tables import as_table_entry, doubt_clocks, read_series, table_of
from .values import EarlierResult, FileField, FileTable, GeneratedField, InlineTable, walk
from .well_table import probes_in, wells_in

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
    #: If its cells are unequal, the arguments of `grid_mesh` that shape them.
    grid: dict[str, Any] = field(default_factory=dict)
    mesh: MeshFile | None = None
    #: Arrays, tables, wells, probes and earlier states, by the text of the entry that names them.
    data: dict[str, Any] = field(default_factory=dict)
    #: The time tables and their files, by dotted key and the name of any well or probe.
    tables: dict[str, tuple[str, Table]] = field(default_factory=dict)
    #: `FieldFile.gross` of the fields that have it, by the same texts.
    gross: dict[str, tuple[int, np.ndarray]] = field(default_factory=dict)
    #: The fields that are averaged, or sampled by position, by the same texts.
    laid: dict[str, Laid] = field(default_factory=dict)
    #: The coordinate system as WKT, if the domain lies on the map of a file that names one.
    system: str = ""
    #: A hash of what was read, by dotted key.
    digests: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: `time.start` and `time.unit`, or what dated tables imply for them.
    start: Any = None
    unit: str | None = None

    @property
    def dim(self) -> int:
        return self.mesh.points.shape[1] if self.mesh else len(self.cells)

    def of(self, entry: Any, owner: str | None = None) -> Any:
        """A table's series of a well or a probe, if it has several. None if that is missing."""
        found = self.data[repr(entry)]
        return found.get(owner, found.get(None)) if isinstance(found, dict) else found

    def each(self, entries: list[Any]) -> list[Any]:
        """The wells or probes of a case, with those that its tables list."""
        groups = (self.of(one) if isinstance(one, RowsInFile) else [one] for one in entries)
        return [one for group in groups for one in group]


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
    inputs = Inputs(cells=cells_of(case.domain))
    # kappa comes first, since its file gives the grid.
    entries = sorted(walk(case), key=lambda pair: not pair[0].startswith("equation.kappa"))
    files: dict[str, tuple[str, FileField, FieldFile]] = {}
    by_name: dict[str, FieldFile] = {}
    timed: dict[str, Any] = {}
    key, messages = "domain.mesh", Messages()
    try:
        if case.domain.mesh:
            inputs.mesh = mesh = read_mesh(case.path(case.domain.mesh))
            inputs.digests[key] = _digest(*(getattr(mesh, name) for name in _MESH_ARRAYS))
            inputs.notes += mesh.notes
        for key, entry in entries:
            if isinstance(entry, FileTable) or _is_table_of_source(case, key, entry, inputs):
                timed[key] = entry
            elif key.endswith(".initial") and (state := _saved_state(case, entry)):
                inputs.data[repr(entry)] = state
                inputs.digests[key] = _digest(state.u.points, state.u.values)
            elif isinstance(entry, FileField):
                if repr(entry) not in files:
                    found = _read_field(case, key, entry, inputs)
                    files[repr(entry)] = key, entry, found
                    by_name.setdefault(entry.file, found)
                inputs.digests[key] = _digest(inputs.of(entry))
            elif isinstance(entry, RowsInFile):
                inputs.data[repr(entry)] = rows = _read_rows(case, entry, messages)
                inputs.digests[key] = _digest(np.array(repr(rows)))
            elif isinstance(entry, GeneratedField) and not inputs.mesh:
                inputs.cells = inputs.cells or tuple(entry.cells or ())
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    _read_time_tables(case, timed, inputs, messages)
    for name, count in Counter(probe.name for probe in inputs.each(case.probe)).items():
        if count > 1:
            raise InputError(f"{count} probes are named {name!r}.")
    if inputs.mesh is None:
        box = settle_box(case.domain, inputs.cells, by_name, messages)
        inputs.size, inputs.origin = box.size, box.origin
        if box.spacing or box.corners is not None:
            inputs.grid = {"spacing": box.spacing, "corners": box.corners}
            inputs.digests["the grid"] = _digest(box.corners, *box.spacing or ())
    _place_fields(case.domain, files, inputs, messages)
    inputs.notes = list(dict.fromkeys(inputs.notes + messages.notes))
    inputs.warnings = list(dict.fromkeys(inputs.warnings + messages.warnings))
    return inputs


def _place_fields(
    domain: Domain,
    files: dict[str, tuple[str, FileField, FieldFile]],
    inputs: Inputs,
    messages: Messages,
) -> None:
    """Decide which fields go by position, and which are stretched. Kappa's comes first."""
    if inputs.mesh:
        extent = Extent(inputs.mesh.points.min(axis=0), inputs.mesh.points.max(axis=0))
    else:
        extent = Extent(np.array(inputs.origin), np.add(inputs.origin, inputs.size))
    frame = "size" if domain.size or domain.spacing or domain.origin else "file"
    frame = "case" if inputs.mesh or any(domain.origin or ()) else frame
    stretched: dict[str, str] = {}
    placed: set[str] = set()
    for number, (text, (key, entry, file)) in enumerate(files.items()):
        name, edges = entry.file, edges_on_map(file)
        if inputs.mesh and (file.flaws or (file.corners is not None and not edges)):
            messages.warn(f"The grid in {name} is left out, and its field stretched over the mesh.")
        if edges is not None and len(edges) != inputs.dim:
            continue
        if edges and goes_by_position(name, edges, extent, inputs.cells, frame, messages):
            inputs.laid[text] = Laid(edges)
            inputs.digests[f"the place of {name}"] = _digest(*edges)
            placed.add(name)
            if number == 0 and file.spacing and not (inputs.mesh or inputs.grid or domain.cells):
                counts = np.round(np.divide(inputs.size, file.spacing)).clip(1)
                inputs.cells = tuple(map(int, counts))
        elif edges:
            stretched.setdefault(str(Extent.of(edges)), name)
        is_there = name in placed or (frame == "file" and (edges or file.corners is not None))
        if file.footprint and is_there:
            inputs.system = inputs.system or file.footprint.system
        if edges or file.footprint:
            _average(domain, key, entry, inputs, extent, messages)
    refuse_mixed_maps({entry.file: file for _, entry, file in files.values()}, placed)
    if len(stretched) > 1 and frame == "size":
        messages.warn(
            f"{' and '.join(stretched.values())} cover different places, but are laid over each "
            "other. To take each at its own place, give domain.origin in their coordinates."
        )


def _average(
    domain: Domain, key: str, entry: FileField, inputs: Inputs, extent: Extent, messages: Messages
) -> None:
    """If a raster's pixels do not suit the cells, lay it over them by its averages."""
    values, pixels = inputs.of(entry), inputs.laid.get(repr(entry), Laid()).edges
    if inputs.mesh or inputs.grid.get("corners") is not None:
        if pixels:
            count = len(inputs.mesh.cells) if inputs.mesh else np.prod(inputs.cells)
            doubt_middles(entry.file, pixels, extent, count * domain.refine**inputs.dim, messages)
        return
    widths = inputs.grid.get("spacing") or [*map(np.ones, inputs.cells)]
    cells = extent.cut([np.repeat(one, domain.refine) for one in widths])
    if pixels is None and inputs.grid:  # a stretched array is spread evenly over unequal cells
        return
    pixels = pixels or extent.cut([*map(np.ones, values.shape[::-1])])
    values = abs(values) if key == "domain.active" else values
    if laid := laid_over(entry, values, pixels, cells, marks_cells(key), messages):
        inputs.laid[repr(entry)] = laid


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


def _owners(case: Case, key: str, entry: Any, inputs: Inputs) -> list[str]:
    """The wells or probes that take their values from the table under a dotted key."""
    section, *rest = key.split(".", 3)
    if section == "scenario" and rest[1] == "rates":
        return [rest[2]]
    if section not in ("well", "probe"):
        return []
    rows = inputs.each([getattr(case, section)[int(rest[0]) - 1]])
    return [one.name for one in rows if getattr(one, rest[1]) == entry]


def _read_time_tables(
    case: Case, timed: dict[str, Any], inputs: Inputs, messages: Messages
) -> None:
    """Their dates can settle the run's clock, and their numbers are then put on that clock."""
    found: dict[str, dict[str | None, Series]] = {}
    entries = {key: as_table_entry(entry) for key, entry in timed.items()}
    for key, entry in entries.items():
        owners, are_readings = _owners(case, key, timed[key], inputs), key.endswith(".observed")
        inputs.data[repr(timed[key])] = {}
        # A default that no row uses need not suit any.
        if owners or not key.startswith(("well.", "probe.")):
            with prefixed(f"{key}: "):
                found[key] = read_series(case, entry, owners, are_readings, messages)
    pairs = [(entries[key], series) for key in found for series in found[key].values()]
    unit, has_dates = _settle_start(case, inputs, [series.times.values for _, series in pairs])
    messages.tell(warnings=doubt_clocks(case, pairs, unit))
    for key in found:
        for owner, series in found[key].items():
            with prefixed(f"{key}: "):
                table = table_of(entries[key], series, unit, has_dates, messages)
            label = key if len(found[key]) == 1 else f"{key} of {owner}"
            inputs.data[repr(timed[key])][owner] = table
            inputs.tables[label] = entries[key].file, table
            first = None if table.dates is None else table.dates[:1].view(np.int64)
            inputs.digests[label] = _digest(table.times, table.values, first)


def _saved_state(case: Case, entry: Any) -> EarlierState | None:
    """The field of an earlier run, if the entry names one: as a result, or in its solution.h5."""
    from ..results.earlier import read_named_state, read_state

    if isinstance(entry, EarlierResult):
        return read_state(case.path(entry.result), entry.time, entry.scenario)
    if isinstance(entry, FileField) and not entry.given("file", "name", "shape", "axes"):
        return read_named_state(case.path(entry.file), entry.name or "")
    return None


def _settle_start(case: Case, inputs: Inputs, times: list[np.ndarray]) -> tuple[str | None, bool]:
    """The unit of t, and whether t = 0 has a date. If nothing else does, tables give that."""
    if case.time:
        inputs.start, inputs.unit = case.time.start, case.time.unit
    initial = case.equation.initial
    if isinstance(initial, EarlierResult) and (timeline := inputs.of(initial).timeline):
        when = f"t = {timeline.start:g}"
        inputs.notes.append(f"The initial state is that of {initial.result} at {when}.")
        return inputs.unit or timeline.unit, is_date(inputs.start) or timeline.origin is not None
    inline = [Table(**one.given()).dates for _, one in walk(case) if isinstance(one, InlineTable)]
    firsts = [one[0] for one in (*times, *inline) if one is not None and one.dtype.kind == "M"]
    if firsts and inputs.start is None:
        inputs.start, inputs.unit = min(firsts), inputs.unit or "day"
        inputs.warnings.append(
            f"The tables have dates, but the case has none for t = 0. It is taken to be their "
            f"first, {inputs.start.astype('M8[s]')}, and t to count {inputs.unit}s. Set time.start "
            "and time.unit to say so, or otherwise."
        )
    return inputs.unit, is_date(inputs.start)


def marks_cells(key: str) -> bool:
    """Whether the field under a dotted key makes cells inactive where it has no data."""
    return key.startswith("equation.kappa") or key == "domain.active"


def _read_field(case: Case, key: str, entry: FileField, inputs: Inputs) -> FieldFile:
    path = case.path(entry.file)
    domain, keys, is_mask = case.domain, entry.reading_keys(), marks_cells(key)
    if not is_mask and entry.floor is not None:
        keys.setdefault("fill", entry.floor)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        expected = {"expected_shape": inputs.cells or None, "expected_size": domain.size}
        found = read_field(path, **keys | expected)
    inputs.warnings += found.warnings
    inputs.notes += [f"{entry.file}: {note}" for note in found.notes]
    values = np.ma.getdata(found.values)
    if found.active is not None and is_mask:
        values = np.where(found.active, values, 0.0)
        count = np.count_nonzero(~found.active)
        inputs.notes.append(f"{entry.file} has {count:,} cells that are inactive or have no data.")
    elif found.active is not None and not np.isnan(values).any():
        kappas = [one.file for _, one in walk(case.equation.kappa) if isinstance(one, FileField)]
        if entry.file not in kappas and domain.active is None:
            inputs.warnings.append(
                f"The ACTNUM of {entry.file} is not applied, as kappa is not from that file. Name "
                "it under domain.active."
            )
    if found.gross and entry.formulas():
        raise InputError(f"{path} has NTG, which cannot be applied to labels.")
    if found.gross:
        inputs.gross[repr(entry)] = found.gross[0], np.where(values != 0, found.gross[1], 0.0)
    dim = inputs.dim or len(domain.size or domain.spacing or domain.origin or values.shape)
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
