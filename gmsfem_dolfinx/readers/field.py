"""`read_field`: any supported file to one array of cell values."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import AccuracyWarning, InputError
from .compressed import unpacked
from .contents import (
    Contents,
    Entry,
    Footprint,
    Request,
    Shape,
    find_name,
    listed,
    permeability_axis,
)
from .formats import READERS, TEXT_FORMATS, find_format
from .headings import doubt_logarithms
from .labels import Conversion, finite, markers_of, masked, matches, names_colours, suspect
from .layout import Arranged, arrange
from .limits import check_count, reading
from .places import are_equal, box_widths, cut_corners

# Eclipse's names, and MRST's.
_SCALED_BY_NTG = re.compile(r"PERM[XY]|PORO|k[xy]{1,2}|(.*\.)?(perm|poro)")


@dataclass(frozen=True, eq=False)
class FieldFile:
    """Cell values indexed [z, y, x] or [y, x], with index 0 at the low end.

    `values` is a masked array if some cells have no data, which then hold NaN, or if it is a
    permeability and the file marks cells as inactive. As kappa, masked cells are inactive.
    `spacing` and `origin` are (x, y[, z]) where the file gives them. `notes` and `warnings` are for
    the user.
    """

    values: np.ndarray
    spacing: tuple[float, ...] | None = None
    origin: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()
    #: Where the cells are not all equal boxes: their `corners`, as `grid_mesh` takes them.
    corners: np.ndarray | None = None
    #: What the file says of its grid that no mesh here can represent, such as faults.
    flaws: tuple[str, ...] = ()
    #: Which cells have data and are active, unless all are.
    active: np.ndarray | None = None
    #: If NTG was applied: the axis that is vertical, and the values without it, which act along it.
    gross: tuple[int, np.ndarray] | None = None
    warnings: tuple[str, ...] = ()
    #: Whether the coordinates are those of a map, which other files and meshes may share.
    is_on_map: bool = False
    footprint: Footprint | None = None


def read_field(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    shape: Sequence[int] | None = None,
    layer: int | None = None,
    values: Mapping[Any, float] | None = None,
    threshold: float | None = None,
    scale: float | None = None,
    floor: float | None = None,
    axes: str | None = None,
    flip: str | Sequence[str] | None = None,
    dtype: str | None = None,
    format: str | None = None,
    decimal: str | None = None,
    nodata: float | Sequence[float] | None = None,
    fill: float | None = None,
    transform: str | None = None,
    expected_shape: Sequence[int] | None = None,
    expected_size: Sequence[float] | None = None,
) -> FieldFile:
    """Read one field; docs/file-formats.md describes the keys, their order and the formats.

    `expected_shape` is the domain's cells. It stands in for `shape` where the count fits, and
    exposes a transposed table; a field of any other shape is returned for the caller to judge.
    `expected_size` is the domain's size, which exposes rows that are wrapped over several lines.
    Whatever may make the field differ from what the file means gives an `AccuracyWarning`.
    """
    path = Path(path)
    with reading(path):
        settling = {"scale": scale, "flip": flip, "nodata": nodata, "transform": transform}
        request = Request(
            name=None if name is None else str(name),
            shape=_shape("shape", shape),
            expected_shape=_shape("cells", expected_shape),
            axes=_axes(axes),
            dtype=dtype,
            decimal=decimal,
            threshold=threshold is not None,
            colours=names_colours(values),
            size=None if expected_size is None else tuple(expected_size),
            layer=_layer(layer),
            flip="" if flip is None else _letters("flip", flip),
            given=frozenset(key for key, value in settling.items() if value is not None),
        )
        kind = find_format(path, format, dtype)
        with nullcontext(path) if kind in TEXT_FORMATS else unpacked(path) as plain:
            contents = READERS[kind](plain, request)
            chosen, found = _choose(contents.entries, request)
        entry, notes, doubts = contents.entries[chosen], [*contents.notes], [*contents.warnings]
        if found.needless_flips:
            doubts.append(
                f"The file itself says that {' and '.join(found.needless_flips)} must be reversed, "
                "which is done once. Leave that out of `flip`."
            )
        doubts += doubt_logarithms(chosen, request)
        conversion = Conversion(nodata, threshold, values, transform, scale, floor, fill)
        numbers, conversion = _unpacked(found.array, entry, conversion, notes, doubts)
        companions = [
            np.ma.filled(arrange(one, request).array, 0)
            if one and one.size == entry.size
            else np.ones(1)
            for one in (contents.active, contents.net_to_gross)
        ]
        field = _converted(chosen, replace(found, array=numbers), conversion, *companions)
        field = _located(field, contents, found, request)
    doubts = [f"{path}: {one}" for one in doubts]
    field = replace(field, notes=(*notes, *field.notes), warnings=tuple(doubts))
    if flaws := " and ".join(field.flaws):
        doubts.append(f"{path}: Its grid has {flaws}, which the field leaves out.")
    for message in doubts:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return field


def _unpacked(
    stored: np.ndarray, entry: Entry, conversion: Conversion, notes: list[str], doubts: list[str]
) -> tuple[np.ndarray, Conversion]:
    """The numbers that the file means, masked where it has none, and what is left to convert."""
    if np.ma.isMaskedArray(stored) and (labels := conversion.labels()):
        stored = np.ma.MaskedArray(stored.data, np.ma.getmask(stored) & ~matches(stored, labels))
    markers = markers_of(conversion.nodata)
    stored = masked(stored, markers)
    is_labelled = conversion.values is not None and conversion.threshold is None
    is_settled = is_labelled or (conversion.nodata is not None and not markers)
    if not is_settled and (doubt := suspect(stored)):
        doubts.append(doubt)
    if (entry.factor, entry.offset) == (1, 0):
        return stored, conversion
    offset = f", and its offset {entry.offset:g} is added" * bool(entry.offset)
    factor = f"{entry.factor:g}{offset}"
    notes.append(f"The stored numbers are multiplied by the file's factor {factor}.")
    if conversion.scale is not None and entry.factor != 1:
        if math.isclose(finite("scale", conversion.scale), entry.factor, rel_tol=1e-6):
            doubts.append("`scale` repeats the file's factor, which is applied once. Leave it out.")
            conversion = replace(conversion, scale=None)
        else:
            notes.append("`scale` is applied on top of that factor.")
    return stored.astype(float) * entry.factor + entry.offset, conversion


def _converted(
    name: str, found: Arranged, conversion: Conversion, flags: np.ndarray, net: np.ndarray
) -> FieldFile:
    """The values and their active cells. `flags` and `net` are the file's ACTNUM and NTG."""
    result, missing = conversion.of(found.array), np.ma.getmask(found.array)
    gross, notes = None, []
    if ((net != 1) & (flags != 0)).any() and _SCALED_BY_NTG.fullmatch(name):
        gross = (found.sources.index(2), result) if 2 in found.sources else None
        result = conversion.of(found.array, net)
        notes.append("NTG is applied to the porosity and the horizontal permeability.")
    if (fill := conversion.fill) is not None and missing.any():
        for array in (result, gross[1] if gross else result):
            array[missing] = finite("fill", fill)
        notes.append(f"The {np.count_nonzero(missing):,} cells with no data are set to {fill:g}.")
        missing = np.ma.nomask
    is_active = (flags != 0) & (net != 0) & ~missing
    hidden = ~is_active if permeability_axis(name) else missing
    if hidden.any():
        result = np.ma.MaskedArray(result, np.broadcast_to(hidden, result.shape).copy())
    active = None if is_active.all() else is_active
    return FieldFile(result, notes=tuple(notes), active=active, gross=gross)


def _located(field: FieldFile, contents: Contents, found: Arranged, request: Request) -> FieldFile:
    """Add what the file says of its cells' places to the field."""
    sources, notes = found.sources, [*field.notes]
    spacing, origin = _along(contents.spacing, sources), _along(contents.origin, sources)
    corners = contents.grid.corners
    if corners is not None:
        mirrored = "".join(axis for axis in request.flip if axis not in found.needless_flips)
        corners = cut_corners(corners, sources, request.layer, mirrored, notes)
        corners = corners if corners.shape[:-1] == tuple(np.add(field.values.shape, 1)) else None
    if corners is not None and (widths := box_widths(corners)):
        if spacing:
            corners = None
        elif are_equal(widths):
            spacing = tuple(float(one[0]) for one in widths)
            origin = tuple(corners.reshape(-1, len(widths))[0].tolist())
    spacing = spacing if spacing and min(spacing) > 0 else None
    flaws = contents.grid.flaws + contents.grid.vertical_flaws * (2 in sources)
    field = replace(field, notes=tuple(notes), flaws=flaws, is_on_map=contents.is_on_map)
    return replace(
        field, spacing=spacing, origin=origin, corners=corners, footprint=contents.footprint
    )


def _choose(entries: dict[str, Entry], request: Request) -> tuple[str, Arranged]:
    """The named array, or the only one that the file could mean, with its name."""
    if not entries:
        raise InputError("it holds no array of numbers.")
    if request.name is not None:
        if list(entries) == [""]:
            # Were the name passed over, name = "kz" would quietly give kx.
            raise InputError(
                f"name = {request.name!r}, but it holds one unnamed field. "
                "Leave `name` out, or check `shape`."
            )
        name = find_name(request.name, entries)
        return name, arrange(entries[name], request)

    names = [name for name, entry in entries.items() if not entry.minor] or list(entries)
    several = InputError(f"it holds several fields: {listed(names)}. Choose one with `name`.")
    if len(names) > 1 and not all(map(permeability_axis, names)):
        raise several
    first, *others = sorted(names, key=lambda name: permeability_axis(name) or "")
    found = arrange(entries[first], request)
    # kz plays no part in a horizontal plane, but it does in a vertical section.
    horizontal = found.array.ndim == 2 and (request.layer is not None or max(found.sources) < 2)
    for other in others:
        if horizontal and permeability_axis(other) == "z":
            continue
        array = arrange(entries[other], request).array
        packings = {(entries[name].factor, entries[name].offset) for name in (first, other)}
        if len(packings) > 1 or not np.array_equal(found.array, array, equal_nan=True):
            raise several
    return first, found


def _along(numbers: tuple[float, ...] | None, sources: Shape) -> tuple[float, ...] | None:
    if numbers is None or max(sources) >= len(numbers):
        return None
    picked = tuple(float(numbers[i]) for i in sources)
    return picked if all(map(math.isfinite, picked)) else None


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _layer(given: int | None) -> int | None:
    if given is not None and not _is_count(given):
        raise InputError(f"`layer` is a whole number from 1, not {given!r}.")
    return given


def _shape(key: str, given: Sequence[int] | None) -> Shape | None:
    if given is None:
        return None
    counts = tuple(given) if isinstance(given, Iterable) else ()
    if len(counts) not in (2, 3) or not all(map(_is_count, counts)):
        raise InputError(f"`{key}` is [nx, ny] or [nx, ny, nz] in whole numbers, not {given!r}.")
    shape = tuple(map(int, counts))
    check_count(math.prod(shape), f"{key} = {list(shape)}")
    return shape


def _letters(key: str, given: str | Sequence[str]) -> str:
    letters = "".join(map(str, given)).lower() if isinstance(given, Iterable) else "?"
    letters = letters.replace(",", "").replace(" ", "")
    if set(letters) - set("xyz") or len(set(letters)) < len(letters):
        raise InputError(f"`{key}` names axes among x, y and z, each once, not {given!r}.")
    return letters


def _axes(given: str | None) -> str | None:
    if given is None:
        return None
    axes = _letters("axes", given)
    if sorted(axes) not in (["x", "y"], ["x", "y", "z"]):
        raise InputError(
            f'`axes` orders x and y, or x, y and z, slowest first, as in "yx"; not {given!r}.'
        )
    return axes
