"""`read_field`: any supported file to one array of cell values."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .compressed import unpacked
from .contents import Entry, Request, Shape, find_name, listed, permeability_axis
from .formats import READERS, TEXT_FORMATS, find_format
from .labels import convert, names_colours
from .layout import Arranged, arrange
from .limits import check_count, reading


@dataclass(frozen=True, eq=False)
class FieldFile:
    """Cell values indexed [z, y, x] or [y, x], with index 0 at the low end.

    `spacing` and `origin` are (x, y[, z]) where the file gives them. `notes` are for the user.
    """

    values: np.ndarray
    spacing: tuple[float, ...] | None = None
    origin: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()
    #: Where the cells are not all equal boxes: their `corners`, as `grid_mesh` takes them.
    corners: np.ndarray | None = None
    #: What the file says of its grid that no mesh here can represent, such as faults.
    flaws: tuple[str, ...] = ()
    #: Which cells the file marks as active, if it marks any as not.
    active: np.ndarray | None = None
    #: If NTG was applied: the axis that is vertical, and the values without it, which act along it.
    gross: tuple[int, np.ndarray] | None = None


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
    expected_shape: Sequence[int] | None = None,
) -> FieldFile:
    """Read one field; docs/file-formats.md describes the keys and the formats.

    The keys act in this order: name, shape, axes, layer, flip, threshold, values, scale, floor.
    `expected_shape` is the domain's cells. It stands in for `shape` where the count fits, and
    exposes a transposed table; a field of any other shape is returned for the caller to judge.
    """
    path = Path(path)
    with reading(path):
        request = Request(
            name=None if name is None else str(name),
            shape=_shape("shape", shape),
            expected_shape=_shape("cells", expected_shape),
            axes=_axes(axes),
            dtype=dtype,
            decimal=decimal,
            threshold=threshold is not None,
            colours=names_colours(values),
        )
        if layer is not None and not _is_count(layer):
            raise InputError(f"`layer` is a whole number from 1, not {layer!r}.")
        flipped = "" if flip is None else _letters("flip", flip)
        kind = find_format(path, format, dtype)
        with nullcontext(path) if kind in TEXT_FORMATS else unpacked(path) as plain:
            contents = READERS[kind](plain, request)
            chosen, found = _choose(contents.entries, request, layer, flipped)
        spacing, sources = _along(contents.spacing, found.sources), found.sources
        flags, net = (
            arrange(entry, request, layer, flipped).array
            if entry and entry.size == contents.entries[chosen].size
            else np.ones(1)
            for entry in (contents.active, contents.net_to_gross)
        )
        result, gross = convert(found.array, values, threshold, scale, floor), None
        notes, is_active = [*contents.notes], (flags != 0) & (net != 0)
        if (net != 1).any() and chosen in ("PERMX", "PERMY", "PORO"):
            gross = (sources.index(2), result) if 2 in sources else None
            result = convert(found.array * net, values, threshold, scale, floor)
            notes.append("NTG is applied to PERMX, PERMY and PORO.")
        corners = _corners(contents.grid.corners, found, layer, flipped, notes)
        if spacing and corners is not None and box_widths(corners):
            corners = None
        return FieldFile(
            result,
            spacing if spacing and min(spacing) > 0 else None,
            _along(contents.origin, sources),
            tuple(notes),
            corners,
            contents.grid.flaws + contents.grid.vertical_flaws * (2 in sources),
            None if is_active.all() else is_active,
            gross,
        )


def _corners(
    corners: np.ndarray | None, found: Arranged, layer: int | None, flip: str, notes: list[str]
) -> np.ndarray | None:
    """A grid's corners, cut, turned and mirrored as its field was."""
    if corners is None:
        return None
    sources = list(found.sources)
    cut = [axis for axis in range(3) if axis not in sources]
    corners = corners.transpose(*(2 - axis for axis in (*cut, *sources[::-1])), 3)
    if cut:
        first, second = corners[(layer or 1) - 1 :][:2]
        if np.ptp(thickness := (second - first)[..., cut[0]]) > 1e-3 * abs(thickness).max():
            notes.append("The layer's thickness varies, but in 2D every cell has the thickness 1.")
        corners = first
    corners = corners[..., sources]
    if corners.shape[:-1] != tuple(np.add(found.array.shape, 1)):
        return None
    for axis in map("xyz".index, flip):
        corners = np.flip(corners, -2 - axis).copy()
        corners[..., axis] = (
            corners[..., axis].min() + corners[..., axis].max() - corners[..., axis]
        )
    return corners


def box_widths(corners: np.ndarray) -> list[np.ndarray] | None:
    """The widths of a grid's cells along each axis, if all of them are boxes."""
    widths = []
    for axis in range(corners.shape[-1]):
        planes = np.moveaxis(corners[..., axis], -1 - axis, 0).reshape(corners.shape[-2 - axis], -1)
        widths.append(np.diff(planes[:, 0]))
        if not np.ptp(planes, axis=1).max() < 1e-6 * widths[-1].min():
            return None
    return widths


def _choose(
    entries: dict[str, Entry], request: Request, layer: int | None, flip: str
) -> tuple[str, Arranged]:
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
        return name, arrange(entries[name], request, layer, flip)

    names = [name for name, entry in entries.items() if not entry.minor] or list(entries)
    several = InputError(f"it holds several fields: {listed(names)}. Choose one with `name`.")
    if len(names) > 1 and not all(map(permeability_axis, names)):
        raise several
    first, *others = sorted(names, key=lambda name: permeability_axis(name) or "")
    found = arrange(entries[first], request, layer, flip)
    # kz plays no part in a horizontal plane, but it does in a vertical section.
    horizontal = found.array.ndim == 2 and (layer is not None or max(found.sources) < 2)
    for other in others:
        if horizontal and permeability_axis(other) == "z":
            continue
        array = arrange(entries[other], request, layer, flip).array
        if not np.array_equal(found.array, array, equal_nan=True):
            raise several
    return first, found


def _along(numbers: tuple[float, ...] | None, sources: Shape) -> tuple[float, ...] | None:
    if numbers is None or max(sources) >= len(numbers):
        return None
    picked = tuple(float(numbers[i]) for i in sources)
    return picked if all(map(math.isfinite, picked)) else None


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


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
