"""netCDF and HDF5 files, with what the CF conventions say of packing, gaps and coordinates."""

import math
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..compressed import first_bytes
from ..contents import Contents, Entry, Grid, Request, find_name
from ..headings import doubt_logarithms, role_of
from ..labels import masked
from ..places import IN_DEGREES, between_edges
from ..rasters.georeference import on_map
from .dimensions import cell_edges, dimension_role, only_counts, with_auxiliary
from .variables import Variable, of_classic, of_hdf5

CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_MARKERS = ("_FillValue", "missing_value", "nodata", "NoData", "nodatavals", "NODATA_value")
_PACKING = ("scale_factor", "add_offset", "_Unsigned", "valid_range", "valid_min", "valid_max")
_DESCRIPTIVE = re.compile(
    r"_.*|.*name|units?|description|comment|title|coordinates|grid_mapping|actual_range|cell_methods"
)
_FACTOR = re.compile(r".*(scal(e|ing)|factor|offset|gain|slope|intercept|multiplier).*", re.I)
# What netCDF puts where nothing was written, if a variable has no _FillValue.
_UNWRITTEN = {"f4": 9.96921e36, "f8": 9.96921e36, "i2": -32767, "i4": -2147483647}


def read_variables(path: Path) -> dict[str, Variable]:
    signature = first_bytes(path, 4)
    if signature == CLASSIC_SIGNATURES[2]:
        raise InputError("netCDF's 64-bit data format is not read. Convert it: nccopy -k nc4.")
    return (of_classic if signature in CLASSIC_SIGNATURES else of_hdf5)(path)


def read(path: Path, request: Request) -> Contents:
    variables = read_variables(path)
    named = " ".join(one.text(k) for one in variables.values() for k in ("bounds", "coordinates"))
    entries = {}
    for name, one in variables.items():
        if not one.shape:
            continue
        is_minor = name in (*one.dimensions, *named.split()) or math.prod(one.shape) <= 3
        entries[name] = Entry(one.shape, partial(_stored, one), minor=is_minor)
    if request.name is not None and entries:
        wanted = [find_name(request.name, entries)]
    else:
        wanted = [name for name, entry in entries.items() if not entry.minor] or list(entries)
    if len(wanted) > 3 or not wanted:  # the caller names the choices
        return Contents(entries)
    each = [_described(name, entries[name], variables, request) for name in wanted]
    return replace(each[0], entries={k: v for one in each for k, v in one.entries.items()})


def _stored(variable: Variable) -> np.ndarray:
    """The stored numbers, masked where there are no data."""
    array, markers = variable.load(), variable.numbers(*_MARKERS)
    if any(variable.dimensions):
        unwritten = _UNWRITTEN.get(array.dtype.str[1:], np.nan)
        markers += [np.nan, *[unwritten] * ("_FillValue" not in variable.attributes)]
    missing = np.ma.getmaskarray(masked(array, markers))
    if variable.text("_Unsigned").lower() == "true" and array.dtype.kind == "i":
        array = array.view(array.dtype.str.replace("i", "u"))
    valid = variable.numbers("valid_range")
    for ends, is_beyond in (
        (valid[:1] + variable.numbers("valid_min"), np.less),
        (valid[1:] + variable.numbers("valid_max"), np.greater),
    ):
        for end in ends:
            if np.asarray(end).dtype.kind == "f" and array.dtype.kind != "f":
                # A limit of another type than the stored numbers is one of the unpacked values.
                missing |= is_beyond(variable.unpacked(array), end)
            else:
                missing |= is_beyond(array, np.asarray(end).astype(array.dtype))
    return np.ma.MaskedArray(array, missing) if missing.any() else array


def _described(
    name: str, entry: Entry, variables: dict[str, Variable], request: Request
) -> Contents:
    """One variable, with its packing, its axes and its place."""
    variable = variables[name]
    notes, warnings = _remarks(variable, request)
    variables, unused = with_auxiliary(variable, variables)
    if unused and "flip" not in request.given:
        names = " and ".join(unused)
        warnings += (f"Its coordinates {names} are no grid of boxes, and are not used.",)
    # Axes of one step in time, or of one band, say nothing about space.
    roles = [dimension_role(one, variables) for one in variable.dimensions]
    kept = list(range(len(roles)))
    for i, role in enumerate(roles):
        if any(roles) and role not in ("x", "y", "z") and variable.shape[i] == 1 and len(kept) > 2:
            kept.remove(i)
    dims, roles = tuple(variable.shape[i] for i in kept), [roles[i] for i in kept]
    if "t" in roles and (len(dims) > 3 or not (request.layer or request.axes)):
        cure = "Choose one with `layer`" if len(dims) == 3 else "Save one of them alone"
        along = variable.dimensions[kept[roles.index("t")]]
        what = "times" if along.lower() in ("t", "time") else f"steps along {along!r}"
        raise InputError(f"{name!r} has {dims[roles.index('t')]} {what}. {cure}.")
    factor, offset = variable.packing()
    entry = replace(entry, dims=dims, factor=factor, offset=offset)
    if len(dims) not in (2, 3):
        return Contents({name: entry}, notes=tuple(notes), warnings=warnings)

    known = [role if role in ("x", "y", "z") else None for role in roles]
    free = iter([axis for axis in "zyx"[-len(dims) :] if axis not in known])
    axes = "".join(role or next(free) for role in known)
    if len(dims) == 2 and "z" in axes:  # a vertical section
        axes = "".join("y" if axis == "z" else "x" for axis in axes)
    scales = [variables.get(variable.dimensions[i]) for i in kept[::-1]]
    lines = [cell_edges(scale, variables, notes) for scale in scales]
    backwards = tuple(k for k, line in enumerate(lines) if line[0] > line[-1])
    for k, scale in enumerate(scales):
        if scale and roles[::-1][k] not in ("x", "y", "z") and only_counts(scale, any(known)):
            notes.append(f"{scale.dimensions[0]!r} only counts its cells, and gives no lengths.")
            lines[k] = np.full(2, np.nan)
    entry = replace(
        entry,
        axes=axes if any(known) and len(set(axes)) == len(axes) else None,
        backwards=backwards,
    )
    contents = Contents({name: entry}, notes=tuple(notes), warnings=warnings)
    in_space = [scale for scale, role in zip(scales, roles[::-1], strict=True) if role != "t"]
    units = {scale.text("units").lower() for scale in in_space if scale and scale.text("units")}
    roles_by_name = {role_of(one.rpartition("/")[2]) for one in variable.dimensions}
    is_in_degrees = "longitude" in roles_by_name or any(unit.startswith("degree") for unit in units)
    metric = {re.sub("met(er|re)s?", "m", unit) for unit in units}
    if len(metric) > 1 and not is_in_degrees:
        differ = f"Its coordinates have the units {' and '.join(sorted(units))}, and give no size."
        return replace(contents, notes=(*notes, differ))
    if sum(not np.isnan(line[0]) for line in lines) >= 2:
        contents = between_edges(contents, [np.sort(line) for line in lines])
    mapping = variables.get(variable.text("grid_mapping"))
    system = mapping.text("crs_wkt") or mapping.text("spatial_ref") if mapping else ""
    if axes[-2:] != "yx":  # a footprint is that of rows and columns
        unplaced = replace(contents, spacing=None, grid=Grid(), is_on_map=False)
        return replace(unplaced, notes=(*notes, IN_DEGREES)) if is_in_degrees else contents
    return on_map(contents, system, is_in_degrees)


def _remarks(variable: Variable, request: Request) -> tuple[list[str], tuple[str, ...]]:
    """Notes and warnings about the attributes that are not applied."""
    others = [
        name
        for name in variable.attributes
        if name not in (*_MARKERS, *_PACKING) and not _DESCRIPTIVE.fullmatch(name)
    ]
    factors = [name for name in others if _FACTOR.fullmatch(name)]
    notes = [f"Its unit is {variable.text('units')}."] * bool(variable.text("units"))
    notes += [f"Its attributes {', '.join(others)} are skipped."] * bool(others)
    warnings = []
    if factors and "scale" not in request.given:
        warnings.append(
            f"Its attribute {factors[0]} may change the numbers, but is not applied. Set `scale` "
            "to the factor that they need, or to 1."
        )
    words = " ".join(map(variable.text, ("long_name", "units", "description")))
    return notes, (*warnings, *doubt_logarithms(words, request))
