"""Tables with a row for each cell, which columns of coordinates or indices put in its place."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ..contents import Contents, Entry, Request
from ..headings import role_of
from ..limits import check_count
from ..places import IN_DEGREES, between_edges, edges_around, is_even

# Points that fill less than this share of their grid are scattered, not cells with holes.
_LEAST_FILLED = 0.05


@dataclass(frozen=True)
class _Axis:
    centres: np.ndarray
    #: Of each row, among the centres.
    index: np.ndarray


def coordinate_columns(matrix: np.ndarray, header: tuple[str, ...]) -> list[int]:
    """The columns whose headings make them x, y and perhaps z, or none."""
    roles = [role_of(name) for name in header]
    for axes in (("x", "y", "z"), ("longitude", "latitude", "z"), ("i", "j", "k"), ("x", "z", "")):
        if axes[0] in roles and axes[1] in roles:
            used = [roles.index(axis) for axis in axes if axis in roles]
            if len(used) == 3 and (len(header) == 3 or _are_distinct(matrix[:, used[:2]])):
                return used[:2]  # a third column that separates no rows is a value
            return used if len(used) < len(header) else []
    return []


def unnamed_coordinates(matrix: np.ndarray) -> list[int]:
    """The first two or three columns, if they visit most cells of an even grid, each once."""
    rows, width = matrix.shape
    for count in (2, 3):
        if not count < width <= 12 or rows < 6 or not np.isfinite(matrix[:, :count]).all():
            break
        levels = [np.unique(column) for column in matrix.T[:count]]
        cells = math.prod(map(len, levels))
        is_grid = min(map(len, levels[:2])) > 1 and all(map(is_even, levels))
        is_filled = rows == cells or 12 <= rows <= cells <= 2 * rows
        if is_grid and is_filled and _are_distinct(matrix[:, :count]):
            is_flat = count == 2 and width > 3 and np.ptp(matrix[:, 2]) == 0
            return list(range(count + is_flat))
    return []


def _are_distinct(points: np.ndarray) -> bool:
    ordered = points[np.lexsort(points.T)]
    return bool((ordered[1:] != ordered[:-1]).any(axis=1).all())


def _axis(column: np.ndarray, name: str) -> _Axis:
    """The cells' centres along an axis, with those of whole rows of cells that are left out."""
    if not np.isfinite(column).all():
        raise InputError(f"the values in column {name!r} are not all finite.")
    levels, index = np.unique(column, return_inverse=True)
    # Centres that a program has computed differ in their last digits.
    is_new = np.append(True, np.diff(levels) > 1e-9 * np.ptp(levels))
    levels, index = levels[is_new], (np.cumsum(is_new) - 1)[index]
    if is_even(levels):
        return _Axis(levels, index)
    steps = np.diff(levels) / np.diff(levels).min()
    if abs(steps - np.round(steps)).max() > 0.01 or steps.sum() > 2 * len(steps):
        return _Axis(levels, index)
    places = np.append(0, np.cumsum(np.round(steps))).astype(int)
    return _Axis(np.linspace(levels[0], levels[-1], places[-1] + 1), places[index])


def by_coordinates(
    matrix: np.ndarray, header: tuple[str, ...], used: list[int], request: Request
) -> Contents:
    """A field for each of the other columns. Cells without a row have no data."""
    axes = [_axis(matrix[:, column], header[column]) for column in used]
    dims = tuple(len(axis.centres) for axis in axes[::-1])
    cells, roles = math.prod(dims), [role_of(name) for name in header]
    is_scattered = len(matrix) < cells and not all(is_even(axis.centres) for axis in axes[:2])
    if len(matrix) < _LEAST_FILLED * cells or (is_scattered and 2 * len(matrix) < cells):
        raise InputError(
            f"its {len(matrix):,} points do not lie on a grid. Interpolate them onto one first."
        )
    check_count(cells)
    places = np.ravel_multi_index([axis.index for axis in axes[::-1]], dims)
    if np.bincount(places).max() > 1:
        raise InputError(
            f"its {len(matrix):,} rows do not give each cell of a {dims[::-1]} grid exactly once."
        )
    # Rows from north to south are kept in that order, so that a `flip` for it is not repeated.
    names = set(map(str.lower, header))
    is_plain = {"x", "y"} <= names or {"i", "j"} <= names
    is_north_first = not is_plain and axes[1].index[0] > axes[1].index[-1]

    def entry(column: int) -> Entry:
        values = np.ma.MaskedArray(np.full(cells, np.nan), True)
        values[places] = matrix[:, column]
        is_permeability = roles[column] == "k" and not (matrix[:, column] % 1 == 0).all()
        is_place = roles[column] is not None and not is_permeability
        grid = np.flip(values.reshape(dims), -2) if is_north_first else values.reshape(dims)
        return Entry.of(grid, minor=is_place, backwards=(1,) * bool(is_north_first))

    entries = {name: entry(column) for column, name in enumerate(header) if column not in used}
    if "k" in entries and "i" not in roles and "j" not in roles:
        entries["k"] = replace(entries["k"], minor=False)
    notes = [f"The columns {', '.join(repr(header[column]) for column in used)} place the rows."]
    warnings = []
    if len(matrix) < cells and "nodata" not in request.given:
        warnings.append(
            f"{cells - len(matrix):,} cells of its {list(dims[::-1])} grid have no row, and so no "
            "data. Set nodata = [] if that is meant."
        )
    if roles[used[0]] == "longitude":
        notes.append(IN_DEGREES)
    elif not all(is_even(axis.centres) for axis in axes):
        notes.append("The points are unevenly spaced, so cells meet halfway between them.")
    if roles[used[1]] == "j" and not is_plain and "flip" not in request.given:
        notes.append(
            'The first row of cells is put at low y. For MODFLOW\'s order, set flip = "y".'
        )
    contents = Contents(entries, notes=tuple(notes), warnings=tuple(warnings))
    if roles[used[0]] in ("longitude", "i"):
        return contents
    return between_edges(contents, [edges_around(axis.centres) for axis in axes])


def pivoted(matrix: np.ndarray, corner: str, request: Request) -> Contents:
    """Read a table with x in its first row and y in its first column, or as its `corner` says."""
    across, down = np.meshgrid(matrix[0, 1:], matrix[1:, 0])
    first = role_of(corner.replace("/", "\\").partition("\\")[0])
    names = {"x": ("x", "y"), "longitude": ("lon", "lat"), "latitude": ("lat", "lon")}
    rows = np.column_stack([down.ravel(), across.ravel(), matrix[1:, 1:].ravel()])
    header = (*names.get(first or "", ("y", "x")), "value")
    contents = by_coordinates(rows, header, coordinate_columns(rows, header), request)
    note = f"The first column is taken as {header[0]}, and the first row as {header[1]}."
    entries = {"": contents.entries["value"]}
    return replace(contents, entries=entries, notes=(note, *contents.notes[1:]))
