"""Time tables of well rates."""

import os
import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from .contents import find_name, listed
from .delimited import parse_table
from .limits import reading
from .text import text_of


def read_table(
    path: str | os.PathLike[str], *, name: str | None = None, decimal: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Times (the first column, strictly increasing) and values of a text table.

    `name` is a column's heading, or its number from 1, where several follow the time.
    """
    with reading(Path(path)):
        table = parse_table(text_of(Path(path)), decimal, one_column=False)
        columns = table.columns()
        if table.header[:1] == ("",):
            raise InputError("the first column has no heading. Name it, if it is the time.")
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


def _column(columns: dict[str, np.ndarray], name: str | None) -> np.ndarray:
    names = list(columns)
    if name is None:
        return columns[names[0]]
    name = str(name)
    if name not in columns:
        if name in (numbers := [str(i + 2) for i in range(len(names))]):
            return columns[names[numbers.index(name)]]
        without_unit = [n for n in names if re.split(r"\s*[(\[]", n)[0].lower() == name.lower()]
        if len(without_unit) == 1:
            return columns[without_unit[0]]
    return columns[find_name(name, names, "column")]
