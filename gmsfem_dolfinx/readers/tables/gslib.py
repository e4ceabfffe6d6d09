"""GSLIB and SGeMS: a title, the number of variables, their names, then a row per cell."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..cache import remembered
from ..contents import Contents, Entry, Request, Shape
from ..labels import masked
from ..text import text_of
from ..tokens import is_number, shown, to_number
from .coordinates import by_coordinates, coordinate_columns
from .delimited import parse_table
from .preamble import read_preamble

type _Numbers = tuple[float, ...] | None
type _Geometry = tuple[Shape | None, _Numbers, _Numbers]

_COUNT = re.compile(r"\s*([1-9]\d{0,3})(?:\s|$)", re.A)
_SGEMS_MARKER = -9966699


def looks_like(head: str) -> bool:
    lines = head.split("\n", 3)
    if len(lines) < 4 or not _COUNT.match(lines[1]):
        return False
    # One word alone tells a variable's name from a table's second row with a typo in it.
    words = lines[2].split()
    return bool(words) and words[0][0].isalpha() and not any(map(is_number, words[:2]))


def read(path: Path, request: Request) -> Contents:
    title, names, columns, (grid, spacing, origin) = remembered(_parse, path, request.decimal)
    above = read_preamble((), [title], columns.shape[1], request)
    columns = masked(columns, [_SGEMS_MARKER, *above.markers])
    grid = grid or above.shape
    used = coordinate_columns(columns.T, names)
    if used and not (request.axes and request.shape):
        contents = by_coordinates(columns.T, names, used, request)
        return replace(contents, warnings=(*above.warnings, *contents.warnings))
    if grid is not None:
        if math.prod(grid) != columns.shape[1]:
            raise InputError(
                f"its header gives {list(grid)} cells, {math.prod(grid):,} in all, "
                f"but {columns.shape[1]:,} values follow."
            )
        columns = columns.reshape(len(names), *grid[::-1])
    entries = {name: Entry.of(column) for name, column in zip(names, columns, strict=True)}
    return Contents(entries, spacing or above.spacing, origin, warnings=tuple(above.warnings))


def _parse(path: Path, decimal: str | None) -> tuple[str, tuple[str, ...], np.ndarray, _Geometry]:
    """The title, the variables' names, a row of values for each, and the header's grid."""
    title, second, rest = (*text_of(path).split("\n", 2), "", "")[:3]
    if not (match := _COUNT.match(second)):
        raise InputError(f"line 2: {shown(second)} is not the number of GSLIB variables.")
    count = int(match[1])
    *names, body = rest.split("\n", count)
    names = [name.strip() for name in names]
    if len(set(names)) < count or any(is_number(name) for name in names):
        raise InputError(f"line 2 announces {count} variables, but as many names do not follow.")
    table = parse_table(body, decimal, one_column=count == 1, first_line=count + 3)
    if table.titles:
        raise InputError(f"more lines of text follow the {count} names that line 2 announces.")
    if count > 1 and (table.uneven() or table.widths[0] != count):
        row = int((table.widths != count).argmax())
        raise InputError(
            f"line {table.lines[row]} has {table.widths[row]} values for {count} variables."
        )
    return title, tuple(names), table.values.reshape(-1, count).T, _geometry(title, second)


def _geometry(title: str, second: str) -> _Geometry:
    """Cells, spacing and low corner, from the three kinds of header that give them."""
    numbers = _leading_numbers(second)[1:]
    if grid := _grid(numbers):
        if len(numbers) < 9:
            return grid, None, None
        centre, spacing = numbers[3:6], numbers[6:9]
        return grid, spacing, tuple(c - h / 2 for c, h in zip(centre, spacing, strict=True))
    numbers = _leading_numbers(title)
    if grid := _grid(numbers):
        if len(numbers) not in (6, 9) or not min(numbers[3:6]) > 0:
            return grid, None, None
        return grid, numbers[3:6], numbers[6:9] or None
    if match := re.search(r"\((\d{1,9}) ?x ?(\d{1,9}) ?x ?(\d{1,9})\)", title):
        return tuple(map(int, match.groups())), None, None
    return None, None, None


def _leading_numbers(line: str) -> tuple[float, ...]:
    numbers = []
    for word in line.split()[:12]:
        if (number := to_number(word)) is None:
            break
        numbers.append(number)
    return tuple(numbers)


def _grid(numbers: tuple[float, ...]) -> Shape | None:
    if len(numbers) >= 3 and all(n >= 1 and n.is_integer() for n in numbers[:3]):
        return tuple(map(int, numbers[:3]))
    return None
