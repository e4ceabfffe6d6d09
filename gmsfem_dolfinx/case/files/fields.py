"""Read the fields that a case names, and lay them over its domain."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import AccuracyWarning, InputError, unknown
from ...readers import FieldFile, read_field
from ...readers.arrays.in_time import starts_of_periods
from ...readers.shapes import Shapes, read_shapes
from ..messages import Messages
from ..schema import Case, Domain
from ..values import FileField, walk
from .found import Inputs, digest
from .overlay import Laid, doubt_middles, laid_over, refuse_mixed_maps
from .placing import Extent, edges_on_map, goes_by_position
from .regions import numbers_of


def marks_cells(key: str) -> bool:
    """Whether the field under a dotted key makes cells inactive where it has no data."""
    return key.startswith("equation.kappa") or key == "domain.active"


def field_of_case(case: Case, key: str, entry: FileField, inputs: Inputs, **more: Any) -> FieldFile:
    path = case.path(entry.file)
    domain, keys, is_mask = case.domain, entry.reading_keys() | more, marks_cells(key)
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


def read_maps(case: Case, key: str, entry: FileField, inputs: Inputs) -> FieldFile | None:
    """If a source's file has a series of maps, read them all and give the first."""
    if not key.endswith((".source", ".leakage.level")) or entry.layer or entry.axes or entry.format:
        return None
    if not (series := starts_of_periods(path := case.path(entry.file), entry.name)):
        return None
    first = field_of_case(case, key, entry, inputs, layer=1, axes=series[1])
    keys = entry.reading_keys() | {"axes": series[1]}
    keys.setdefault("fill", entry.floor)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        whole = read_field(path, **keys)
    maps = np.ma.getdata(whole.values)
    inputs.warnings += whole.warnings
    inputs.notes.append(f"{entry.file}: each of its {len(maps)} maps holds until the next.")
    inputs.maps[repr(entry)] = series[0], maps
    inputs.digests[f"the maps of {key}"] = digest(maps, series[0].values.view(np.int64))
    return first


def shapes_of_case(case: Case, entry: FileField) -> Shapes:
    valid = ("file", "name", "layer", "values", "transform", "scale", "floor", "fill")
    for key in entry.given(*valid):
        raise unknown("key for a file of shapes", key, valid)
    shapes = read_shapes(case.path(entry.file), entry.name, entry.layer)
    return replace(shapes, values=numbers_of(entry, shapes).tolist())


def place_fields(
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
            inputs.digests[f"the place of {name}"] = digest(*edges)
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
