"""Time tables of well rates."""

import os
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .contents import find_name, listed
from .delimited import parse_table
from .dialect import split
from .limits import reading
from .text import text_of
from .tokens import is_number

_TIME = re.compile(r"time(?:[ _].*)?|days?|hours?|minutes?|seconds?|years?")


def read_table(
    path: str | os.PathLike[str], *, name: str | None = None, decimal: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Times (the first column, strictly increasing) and values of a text table.

    `name` is a column's heading, or its number from 1, where several follow the time.
    """
    with reading(Path(path)):
        table = parse_table(_without_remarks(text_of(Path(path))), decimal, one_column=False)
        columns = table.columns()
        if table.header[:1] == ("",):
            raise InputError("the first column has no heading. Name it, if it is the time.")
        timelike = [heading for heading in table.header if _TIME.fullmatch(_bare(heading))]
        if timelike and timelike[0] != table.header[0] and _bare(table.header[0]) != "t":
            raise InputError(f"the time must be the first column, but {timelike[0]!r} is not.")
        times = columns.pop(next(iter(columns)))
        if not columns:
            raise InputError("it has one column, but a time and a value are needed on each line.")
        if name is None and len(columns) > 1:
            raise InputError(f"it has the columns {listed(columns)}. Choose one with `name`.")
        values = _column(columns, name)

        for what, column in (("time", times), ("value", values)):
            if (bad := np.flatnonzero(~np.isfinite(column))).size:
                raise InputError(f"line {table.lines[bad[0]]}: the {what} is {column[bad[0]]}.")
        if (bad := np.flatnonzero(times[1:] <= times[:-1])).size:
            row = bad[0] + 1
            raise InputError(
                f"line {table.lines[row]}: time {times[row]:.12g} follows {times[row - 1]:.12g}, "
                "but times must increase."
            )
        return times.copy(), values.copy()


def _bare(heading: str) -> str:
    """A heading in lower case and without its unit."""
    return re.split(r"[(\[]", heading)[0].strip().lower()


def _without_remarks(text: str) -> str:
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
        return "\n".join(
            separator.join(
                f'"{cell}"' if separator in cell else cell
                for i, cell in enumerate(row)
                if i not in worded
            )
            or line
            for line, row in zip(lines, rows, strict=True)
        )
    return text


def _column(columns: dict[str, np.ndarray], name: str | None) -> np.ndarray:
    names = list(columns)
    if name is None:
        return columns[names[0]]
    name = str(name)
    if name not in columns:
        if name in (numbers := [str(i + 2) for i in range(len(names))]):
            return columns[names[numbers.index(name)]]
        without_unit = [n for n in names if _bare(n) == name.lower()]
        if len(without_unit) == 1:
            return columns[without_unit[0]]
    return columns[find_name(name, names, "column")]
