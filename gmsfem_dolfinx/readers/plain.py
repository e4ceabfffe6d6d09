"""Fields in text: a grid of rows, a column per field, or a wrapped list as in spe_perm.dat."""

import math
from pathlib import Path

import numpy as np

from ..errors import InputError
from .cache import remembered
from .contents import Contents, Entry, Request, Shape, permeability_axis
from .delimited import Table, parse_table
from .layout import stored_dims
from .text import text_of


def read(path: Path, request: Request) -> Contents:
    table = remembered(_parse, path, request.decimal)
    shape = request.shape or request.expected_shape
    notes = list(table.notes)
    if uneven := table.uneven():
        # Only a list is ragged, and between commas only on its last line.
        if table.separator is not None and np.any(table.widths[:-1] != table.widths[0]):
            raise InputError(f"{uneven}.")
        if shape is None or not _blocks(table.values.size, shape):
            wanted = f", which do not fill {list(shape)} cells" if shape else ""
            raise InputError(
                f"{uneven}. Correct the row, or give the `shape` of this list of "
                f"{table.values.size:,} values{wanted}."
            )
        return Contents(_listed(table.values, shape), notes=table.notes)

    matrix, columns = _without_numbering(table, shape, notes)
    return Contents(_entries(matrix, columns, table, request, notes), notes=tuple(notes))


def _parse(path: Path, decimal: str | None) -> Table:
    return parse_table(text_of(path), decimal)


def _blocks(count: int, shape: Shape) -> int:
    """How many fields of `shape` there are, where that is one or one per axis; else 0."""
    blocks, rest = divmod(count, math.prod(shape))
    return blocks if not rest and blocks in (1, len(shape), 3) else 0


def _listed(values: np.ndarray, shape: Shape | None) -> dict[str, Entry]:
    blocks = _blocks(values.size, shape) if shape else 0
    if blocks < 2:
        return {"": Entry.of(values.ravel())}
    parts = values.reshape(blocks, -1)
    return {f"k{axis}": Entry.of(part) for axis, part in zip("xyz", parts, strict=False)}


def _without_numbering(
    table: Table, shape: Shape | None, notes: list[str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The table and its header, less the row and column numbers that data frames write."""
    matrix, header = table.matrix(), table.header
    if header[:1] == ("",) and len(header) > 1:
        if np.any(np.diff(matrix[:, 0]) != 1):
            raise InputError("its first column has no heading. Name it, or delete it.")
        notes.append("The first column is taken as row numbers.")
        return matrix[:, 1:], header[1:]
    rows, width = matrix.shape
    if not header and min(rows, width) > 1 and np.array_equal(matrix[0], np.arange(width)):
        if shape and math.prod(shape) == matrix[1:].size:
            notes.append("The first row is taken as column numbers.")
            return matrix[1:], header
        if not shape and width > 2 and np.any(matrix != np.round(matrix)):
            raise InputError(
                f"line {table.lines[0]} counts 0, 1, 2, ... like column numbers. Set shape = "
                f"[{width}, {rows - 1}] if it is a header, or [{width}, {rows}] if it is data."
            )
    return matrix, header


def _entries(
    matrix: np.ndarray, header: tuple[str, ...], table: Table, request: Request, notes: list[str]
) -> dict[str, Entry]:
    rows, width = matrix.shape
    shape = request.shape or request.expected_shape
    if width == 1 and header and request.name and not (shape and _blocks(rows, shape) > 1):
        return {header[0]: Entry.of(matrix[:, 0])}
    if rows == 1 or width == 1:
        return _listed(matrix, shape)

    lowered = {name.lower() for name in header}
    if {"x", "y"} <= lowered or {"i", "j"} <= lowered:
        return _by_coordinates(matrix, header)
    named = request.name in header or any(map(permeability_axis, header))
    if named or (shape and rows == math.prod(shape)):
        names = header if len(set(header)) == width else [str(i + 1) for i in range(width)]
        return {name: Entry.of(column) for name, column in zip(names, matrix.T, strict=True)}

    grid = {"": Entry.of(matrix)}
    if shape and _blocks(matrix.size, shape) > 1 and width == shape[0] and not request.shape:
        return grid  # more likely the wrong size than one field per axis
    if shape and _blocks(matrix.size, shape):
        dims = stored_dims(shape, request.axes)
        if matrix.shape in (dims, dims[::-1]):
            return grid
        if width == dims[-1] or (len(dims) == 3 and width == dims[-1] * dims[-2]):
            return _listed(matrix, shape)
        if table.separator is None and (request.shape or width <= 12):
            if not request.shape:
                notes.append(f"Its lines are read as one list that fills {list(shape)} cells.")
            return _listed(matrix, shape)
    if table.separator is None and width <= 12 and rows >= 20 * width:
        # Far more likely a wrapped list than a field this thin.
        return _listed(matrix, None)
    return grid


def _by_coordinates(matrix: np.ndarray, header: tuple[str, ...]) -> dict[str, Entry]:
    """One row per cell, in any order, placed by its x, y[, z] or i, j[, k] columns."""
    lowered = [name.lower() for name in header]
    axes = "xyz" if {"x", "y"} <= set(lowered) else "ijk"
    used = [lowered.index(axis) for axis in axes[::-1] if axis in lowered]
    if len(used) == len(header):
        used = used[1:] if len(used) == 3 else used  # in x, y, z alone, z is the value
    dims, indices = [], []
    for column in used:
        levels, index = np.unique(matrix[:, column], return_inverse=True)
        steps = np.diff(levels)
        if not np.isfinite(levels).all() or (steps.size and np.ptp(steps) > 0.05 * steps.max()):
            raise InputError(f"the values in column {header[column]!r} are not evenly spaced.")
        dims.append(len(levels))
        indices.append(index)
    order = np.lexsort(indices[::-1])
    if math.prod(dims) != len(matrix) or np.any(
        np.ravel_multi_index(indices, dims)[order] != np.arange(len(matrix))
    ):
        raise InputError(
            f"its {len(matrix):,} rows do not give each cell of a {dims[::-1]} grid exactly once."
        )
    return {
        name: Entry.of(matrix[order, column].reshape(dims))
        for column, name in enumerate(header)
        if column not in used
    }
