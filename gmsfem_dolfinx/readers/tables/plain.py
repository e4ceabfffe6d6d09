"""Fields in text: a grid of rows, a column per field, or a wrapped list as in spe_perm.dat."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..cache import remembered
from ..contents import Contents, Entry, Request, Shape, permeability_axis
from ..labels import masked
from ..layout import stored_dims
from ..text import text_of
from ..tokens import is_number
from .coordinates import by_coordinates, coordinate_columns, pivoted, unnamed_coordinates
from .delimited import Table
from .margins import Labelled, parse_labelled, unnamed_first_column, without_margins
from .preamble import Preamble, read_preamble
from .wrapped import doubt_wrapping, row_length

_FORTRAN_LINE = re.compile(r"^(?: *-?\d?\.\d+E[-+]\d\d)+ *$", re.M)


def read(path: Path, request: Request) -> Contents:
    found, is_fixed_width = remembered(_parse, path, request.decimal)
    table = found.table
    # Several columns' headings are no title. That of a lone column may be one.
    header = unnamed_first_column(table)
    has_header = len(header) > 1 and not (header[0] and any(map(is_number, header)))
    titles = [line for line in table.titles if not (has_header and line == table.titles[-1])]
    above = read_preamble(titles, table.comments, table.values.size, request)
    if request.axes:  # the user's word on the order outranks the header's
        above.shape = None
    request = replace(request, shape=request.shape or above.shape)
    notes, warnings = above.notes, above.warnings
    if found.corner is not None:
        contents = pivoted(table.matrix(), found.corner, request)
    elif table.uneven():
        contents = Contents(_ragged(table, request.grid, notes))
    else:
        contents = _rectangular(found, request, is_fixed_width, notes, warnings)
    entries = {name: _finished(one, above) for name, one in contents.entries.items()}
    contents = replace(contents, entries=entries, spacing=contents.spacing or above.spacing)
    return replace(
        contents, notes=(*notes, *contents.notes), warnings=(*warnings, *contents.warnings)
    )


def _finished(entry: Entry, above: Preamble) -> Entry:
    """Give an entry the grid and the markers that the lines above the numbers state."""
    is_list = len(entry.dims) == 1 and above.shape and math.prod(above.shape) == entry.size
    dims = above.shape[::-1] if above.shape and is_list else entry.dims
    return replace(entry, dims=dims, load=lambda: masked(entry.array(), above.markers))


def _parse(path: Path, decimal: str | None) -> tuple[Labelled, bool]:
    text = text_of(path)
    return parse_labelled(text, decimal), bool(_FORTRAN_LINE.search(text, 0, 2**14))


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


def _ragged(table: Table, shape: Shape | None, notes: list[str]) -> dict[str, Entry]:
    # Only a list is ragged, and between commas only on its last line.
    if table.separator is not None and np.any(table.widths[:-1] != table.widths[0]):
        raise InputError(f"{table.uneven()}.")
    length = row_length(table.widths)
    if shape and _blocks(table.values.size, shape):
        if length and length != shape[0] and length in shape and len(shape) == 2:
            return {"": Entry.of(table.values.reshape(-1, length))}  # it looks transposed
        return _listed(table.values, shape)
    if length and not shape:
        notes.append(f"Each row of {length} values is wrapped over several lines.")
        return {"": Entry.of(table.values.reshape(-1, length))}
    wanted = f", which do not fill {list(shape)} cells" if shape else ""
    raise InputError(
        f"{table.uneven()}. Correct the row, or give the `shape` of this list of "
        f"{table.values.size:,} values{wanted}."
    )


def _rectangular(
    found: Labelled, request: Request, is_fixed_width: bool, notes: list[str], warnings: list[str]
) -> Contents:
    shape, doubts = request.grid, list[str]()
    matrix, header = without_margins(found, shape, notes, doubts)
    rows, width = matrix.shape
    if width == 1 and header and request.name and not (shape and _blocks(rows, shape) > 1):
        return Contents({header[0]: Entry.of(matrix[:, 0])})
    if rows == 1 or width == 1:
        return Contents(_listed(matrix, shape))

    names = header if len(set(header)) == width else tuple(str(i + 1) for i in range(width))
    has_a_row_per_cell = shape is not None and rows == math.prod(shape)
    used = coordinate_columns(matrix, header)
    if request.axes and has_a_row_per_cell and not {"x", "i"} & set(map(str.lower, header)):
        used = []  # the user has said in which order the rows come
    elif not used and not (shape and math.prod(shape) == matrix.size):
        used = unnamed_coordinates(matrix)
        if doubts and not used and (used := [n + 1 for n in unnamed_coordinates(matrix[:, 1:])]):
            names = ("index", *names[1:])
    if used:
        return by_coordinates(matrix, names, used, request)
    warnings += doubts
    if has_a_row_per_cell or request.name in header or any(map(permeability_axis, header)):
        return Contents({name: Entry.of(one) for name, one in zip(names, matrix.T, strict=True)})
    is_list = found.table.separator is None and len(header) < 2
    if is_list and not shape and not doubts:
        warnings += doubt_wrapping(matrix, request.size, is_fixed_width)
    return Contents(_grid_or_list(matrix, found.table.separator is None, request, notes))


def _grid_or_list(
    matrix: np.ndarray, may_be_list: bool, request: Request, notes: list[str]
) -> dict[str, Entry]:
    (rows, width), shape = matrix.shape, request.grid
    grid = {"": Entry.of(matrix)}
    if shape and _blocks(matrix.size, shape) > 1 and width == shape[0] and not request.shape:
        return grid  # more likely the wrong size than one field per axis
    if shape and _blocks(matrix.size, shape):
        dims = stored_dims(shape, request.axes)
        if matrix.shape == dims[::-1] != dims and may_be_list and not request.axes:
            raise InputError(
                f"it has {rows} lines of {width} values for {list(shape)} cells. It looks "
                'transposed: if so, set axes = "xy". If its rows are wrapped over lines, set '
                f'shape = {list(shape)} and axes = "yx".'
            )
        if matrix.shape == dims or (matrix.shape == dims[::-1] and request.axes != "yx"):
            return grid
        if width == dims[-1] or (len(dims) == 3 and width == dims[-1] * dims[-2]):
            return _listed(matrix, shape)
        if may_be_list and (request.shape or width <= 12 or matrix.size == math.prod(shape)):
            if not request.shape:
                notes.append(f"Its lines are read as one list that fills {list(shape)} cells.")
            return _listed(matrix, shape)
    if may_be_list and width <= 12 and rows >= 20 * width:
        # Far more likely a wrapped list than a field this thin.
        return _listed(matrix, None)
    return grid
