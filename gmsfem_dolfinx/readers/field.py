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
            found = _choose(contents.entries, request, layer, flipped)
        spacing = _along(contents.spacing, found.sources)
        return FieldFile(
            convert(found.array, values, threshold, scale, floor),
            spacing if spacing and min(spacing) > 0 else None,
            _along(contents.origin, found.sources),
            contents.notes,
        )


def _choose(entries: dict[str, Entry], request: Request, layer: int | None, flip: str) -> Arranged:
    """The named array, or the only one that the file could mean."""
    if not entries:
        raise InputError("it holds no array of numbers.")
    if request.name is not None:
        if list(entries) == [""]:
            # Were the name passed over, name = "kz" would quietly give kx.
            raise InputError(
                f"name = {request.name!r}, but it holds one unnamed field. "
                "Leave `name` out, or check `shape`."
            )
        return arrange(entries[find_name(request.name, entries)], request, layer, flip)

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
    return found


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
