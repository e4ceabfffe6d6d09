"""What stands around a table's numbers: labels of rows, remarks, and a pivot table's axes."""

import re
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..contents import Shape
from ..headings import role_of
from ..places import is_even
from ..tokens import is_number
from .delimited import Table, parse_table
from .dialect import join, split

_NAMED_ROW = re.compile(r'^[ ]*(?:"[^"\n]*"|[^\W\d][^\s,;|"]*)(?=[ ]*[ \t,;|][ "]*[-+.]?\d)', re.M)
_TOTALS = re.compile(r'^[ "]*((?:grand )?totals?|sum|summe|mean|average)\b', re.M | re.I)
# A first row of coordinates, after a corner that is empty or names the axes, as in "y\x".
_PIVOT = re.compile(r'\A((?:\s*#.*\n)*)[ ]*("?[^\d\n,;\t]{0,30}"?)(?=[,;\t][ "]*[-+.]?\d)')


@dataclass(frozen=True)
class Labelled:
    table: Table
    #: The first column of `table` counts rows that the file labels with words.
    has_names: bool = False
    #: In a pivot table, the corner's text. The first row and column of `table` are coordinates.
    corner: str | None = None


def parse_labelled(text: str, decimal: str | None) -> Labelled:
    """`parse_table`, but every row may start with a word, and the first may hold coordinates."""
    try:
        table = parse_table(text, decimal)
    except InputError:
        if found := _with_labels(text, decimal):
            return found
        raise
    is_short = table.widths[0] + 1 == table.widths[-1]
    return (is_short and _with_labels(text, decimal)) or Labelled(table)


def _with_labels(text: str, decimal: str | None) -> Labelled | None:
    refuse_totals(text)
    names = _NAMED_ROW.findall(text)
    try:
        if len(names) > 1 and not any(is_number(name.strip(' "')) for name in names):
            table = parse_table(_NAMED_ROW.sub("0", text), decimal)
            if len(table.matrix()) == len(set(names)) and not table.matrix()[:, 0].any():
                return Labelled(table, has_names=True)
        elif corner := _PIVOT.match(text):
            table = parse_table(f"{corner[1]}0{text[corner.end() :]}", decimal)
            if _are_axes(table.matrix()):
                return Labelled(table, corner=corner[2].strip('" '))
        else:  # a row per cell may hold words too, such as the name of its rock
            table = parse_table(without_remarks(text), decimal)
            if sum(role_of(name) in ("x", "y") for name in table.header) == 2:
                return Labelled(table)
    except InputError:  # the complaint about the text as it stands is the clearer one
        pass
    return None


def without_remarks(text: str) -> str:
    """The table less any column of words alone, such as the well's name or a remark."""
    if not re.search(r'(?m)^[ "]*[-+.\d].*[;\t,][ "]*[^\W\d]', text):
        return text
    lines = text.split("\n")
    for separator in ";\t,":
        rows = [split(line, separator) if separator in line else [] for line in lines]
        data = [row for row in rows if row and is_number(row[0])]
        if not data:
            continue
        cells = [(i, cell) for row in data for i, cell in enumerate(row) if cell]
        worded = {i for i, cell in cells if cell[0].isalpha() and not is_number(cell)}
        worded -= {i for i, cell in cells if not cell[0].isalpha()}
        if not worded:
            break
        kept = ([cell for i, cell in enumerate(row) if i not in worded] for row in rows)
        return "\n".join(join(row, separator) or old for row, old in zip(kept, lines, strict=True))
    return text


def refuse_totals(text: str) -> None:
    """Refuse a last row of totals, which would pass for data once its label is dropped."""
    if found := _TOTALS.search(text, text.rstrip().rfind("\n") + 1 or len(text)):
        line = text.count("\n", 0, found.end()) + 1
        raise InputError(f"line {line}: {found[1]!r} seems to sum up the rows. Delete that line.")


def _are_axes(matrix: np.ndarray) -> bool:
    lines = matrix[0, 1:], matrix[1:, 0]
    return all(len(line) > 1 and line[0] != line[-1] and is_even(line) for line in lines)


def counts_rows(column: np.ndarray) -> bool:
    return column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def unnamed_first_column(table: Table) -> tuple[str, ...]:
    """The header, with an empty name first if it has one name too few, as R writes it."""
    if not table.header and table.titles:
        names = split(table.titles[-1], table.separator)
        is_quoted = table.titles[-1].lstrip().startswith('"')
        first = table.values[:: table.widths[0]]
        if len(names) + 1 == table.widths[0] and (is_quoted or counts_rows(first)):
            return ("", *names)
    return table.header


def without_margins(
    found: Labelled, shape: Shape | None, notes: list[str], warnings: list[str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The table and its header, less the row and column labels that data frames write."""
    table = found.table
    matrix, header = table.matrix(), unnamed_first_column(table)
    (rows, width), cells = matrix.shape, int(np.prod(shape or 0))
    role = role_of(header[0]) if header else None
    has_coordinates = any(role_of(name) in ("x", "i", "longitude") for name in header)
    # "row" is a coordinate only beside "column".
    is_label = role == "number" or (role == "j" and not has_coordinates)
    if found.has_names or (width > 1 and is_label and not header[0]):
        is_certain = found.has_names or has_coordinates or not table.header
        if not (is_certain or np.all(np.diff(matrix[:, 0]) == 1)):
            raise InputError("its first column has no heading. Name it, or delete it.")
    elif not (width > 1 and is_label and np.all(np.diff(matrix[:, 0]) == 1)):
        if header or min(rows, width) < 2 or cells == matrix.size:
            return matrix, header
        return _without_bare_numbers(matrix, table, cells, notes, warnings), header
    notes.append("The first column is taken as labels of the rows.")
    return matrix[:, 1:], header[1:]


def _without_bare_numbers(
    matrix: np.ndarray, table: Table, cells: int, notes: list[str], warnings: list[str]
) -> np.ndarray:
    """With no header, only the number of cells can tell labels from data."""
    rows, width = matrix.shape
    if np.array_equal(matrix[0], np.arange(width)):
        if cells == matrix[1:].size:
            notes.append("The first row is taken as column numbers.")
            return matrix[1:]
        if not cells and width > 2 and np.any(matrix != np.round(matrix)):
            raise InputError(
                f"line {table.lines[0]} counts 0, 1, 2, ... like column numbers. Set shape = "
                f"[{width}, {rows - 1}] if it is a header, or [{width}, {rows}] if it is data."
            )
    has_axes, has_numbers = min(rows, width) > 3 and _are_axes(matrix), counts_rows(matrix[:, 0])
    inner = matrix[int(has_axes) :, 1:]
    if has_axes or has_numbers:
        what = "first row and column" if has_axes else "first column"
        if cells == inner.size:
            notes.append(f"The numbers in the {what} are taken as labels.")
            return inner
        # In a field that rises evenly, the next column would do so too.
        if not cells and rows > 2 and not is_even(matrix[:, 1]):
            warnings.append(
                f"The numbers in its {what} look like labels, but are read as values. Set shape = "
                f"{list(inner.shape[::-1])} if they are labels, or [{width}, {rows}] if not."
            )
    return matrix
