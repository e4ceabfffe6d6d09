"""Time tables: of rates, sources and the values on sides."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..cache import remembered
from ..contents import find_name, listed
from ..formats import find_format
from ..headings import bare, role_of
from ..limits import MAX_HEADER_LINES, reading
from ..text import text_of
from . import workbook
from .dates import DatedText, compact_dates, has_dates, without_dates
from .delimited import Table, parse_table
from .dialect import join, split
from .margins import counts_rows, refuse_totals, without_remarks

# So much of a file shows whether it is a time table.
_CHARACTERS_SEEN = 20_000
DATE_HEADING = re.compile(r"date.*|datum|timestamp|yyyymmdd")
TIME_HEADING = re.compile(
    rf"t|time(?:[ _].*)?|(?:second|minute|hour|day|week|month|year)s?|{DATE_HEADING.pattern}"
)


def read_table(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    time: str | int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Times, which increase strictly, and values of a text table or a workbook.

    `name` and `time` are a column's heading, or its number from 1. By default the time is the
    column that is headed like one, or else the first. Dates come back as `datetime64`.
    """
    path = Path(path)
    with reading(path):
        text, order, dated, table = remembered(_parse, path, decimal, date_order, sheet, time)
        if str(name).isdigit() and int(str(name)) - 1 in order and not is_heading(text, name):
            name = str(order.index(int(str(name)) - 1) + 1)
        columns = table.columns()
        first = table.header[0] if table.header else "t"
        times = columns.pop(next(iter(columns)))
        numbers = [str(number + 2) for number in range(len(columns))]
        if dated.has_time_column:
            del columns[next(iter(columns))], numbers[0]
        if not columns:
            raise InputError("it has one column, but a time and a value are needed on each line.")
        if name is None and len(columns) > 1:
            raise InputError(f"it has the columns {listed(columns)}. Choose one with `name`.")
        values = _column(columns, name, numbers)
        if not (time or dated.dates or (table.header and TIME_HEADING.fullmatch(bare(first)))):
            others = [one for one in columns.values() if one is not values]
            could_be_time = any((np.diff(one) > 0).all() for one in others) and len(times) > 1
            if role_of(first) == "number" or (counts_rows(times) and could_be_time):
                raise InputError(
                    "its first column may only number the rows. Set `time` to the column of "
                    "times, as in time = 1 or time = 2."
                )

        for what, column in (("time", times), ("value", values)):
            if (bad := np.flatnonzero(~np.isfinite(column))).size:
                raise InputError(f"line {table.lines[bad[0]]}: the {what} is {column[bad[0]]}.")
        if dated.dates:
            if undated := set(table.lines.tolist()) - set(dated.dates):
                raise InputError(f"line {min(undated)} has no date, but other lines have.")
            times = np.array([dated.dates[line] for line in table.lines])
        elif DATE_HEADING.fullmatch(bare(first)) and (dates := compact_dates(times)) is not None:
            times = dates
        if (bad := np.flatnonzero(times[1:] <= times[:-1])).size:
            before, after = (_shown(time) for time in times[bad[0] :][:2])
            raise InputError(
                f"line {table.lines[bad[0] + 1]}: time {after} follows {before}, but times must "
                "increase."
            )
        return times.copy(), values.copy()


def _parse(
    path: Path, decimal: str | None, date_order: str | None, sheet: str | None, time: Any
) -> tuple[str, list[int], DatedText, Table]:
    """All that the columns share, since a file may hold the rates of hundreds of wells."""
    text = workbook.table_text(path, sheet)
    refuse_totals(text)
    text, order = time_first(text, time)
    dated = without_dates(text, date_order)
    return text, order, dated, parse_table(without_remarks(dated.text), decimal, one_column=False)


def is_time_table(path: Path, decimal: str | None) -> bool | None:
    """Whether a file is a time table and no field, or None if its numbers could be either."""
    if path.suffix.lower() in workbook.SUFFIXES:
        return True
    with reading(path):
        if find_format(path, None, None) != "table":
            return False
        text = text_of(path)
    text = time_first(text, None)[0]
    top = text if len(text) <= _CHARACTERS_SEEN else text[:_CHARACTERS_SEEN].rpartition("\n")[0]
    if has_dates(top):
        return True
    try:
        table = parse_table(without_remarks(top), decimal, one_column=False)
        matrix = table.matrix()
    except InputError:  # the reader of fields will say what is wrong
        return False
    if matrix.shape[1] < 2 or not (np.diff(matrix[:, 0]) > 0).all():
        return False
    if table.header and TIME_HEADING.fullmatch(bare(table.header[0])):
        return True
    return None if matrix.shape[1] == 2 and len(matrix) > 1 else False


def _shown(time: Any) -> str:
    return str(time.astype("M8[s]")) if isinstance(time, np.datetime64) else f"{time:.12g}"


def _column(columns: dict[str, np.ndarray], name: str | None, numbers: list[str]) -> np.ndarray:
    names = list(columns)
    if name is None:
        return columns[names[0]]
    name = str(name)
    if name not in columns:
        if name in numbers:
            return columns[names[numbers.index(name)]]
        without_unit = [n for n in names if bare(n) == name.lower()]
        if len(without_unit) == 1:
            return columns[without_unit[0]]
    return columns[find_name(name, names, "column")]


def is_heading(text: str, name: object) -> bool:
    """Whether a name of digits is a heading, as a well's may be, and not a column's number."""
    return str(name) in re.split(r'[,;\t"]', text.lstrip().partition("\n")[0])


def time_first(text: str, time: str | int | None) -> tuple[str, list[int]]:
    """The table with the time as its first column and without row numbers, and its old columns."""
    lines = text.split("\n", MAX_HEADER_LINES)[:MAX_HEADER_LINES]
    filled = [line for line in lines if line.strip(' \t,;"') and not line.startswith("sep=")]
    rows = [line for line in filled if re.search(r'(?:^|[\s,;|])"?[-+.]?\d', line)]
    rows = [line for line in rows if not line.lstrip().startswith(("#", "%", "!", "--", "//"))]
    if not rows:
        return text, []
    separator = next((mark for mark in ";\t|," if mark in rows[-1]), None)
    width, header, at = len(split(rows[-1], separator)), list[str](), None
    for line in filled:
        cells = split(re.sub(r"^\s*# +", "", line), separator)
        if not line.lstrip().startswith("#") and 2 * sum(map(_is_datum, cells)) > len(cells):
            break
        # R leaves out the heading of its row names.
        cells = [""] * (len(cells) + 1 == width and line.startswith('"')) + cells
        if len(cells) >= width and (found := _time_column(cells, time)) is not None:
            header, at, heading = cells, found, line
            break
    if at is None and time is not None:
        if not (str(time).isdigit() and 1 <= int(time) <= width):
            raise InputError(f"time = {time!r}, but it has no such column.")
        at = int(time) - 1
    if not at:
        return text, []
    count = len(header) or width
    before = [k for k in range(at) if not (header and role_of(header[k]) in ("number", "j"))]
    order = [*range(at, count), *before]

    def moved(line: str) -> str:
        cells = header if header and line == heading else split(line, separator)
        if len(cells) <= at or (cells is not header and line.lstrip().startswith("#")):
            return line
        return join((cells[k] if k < len(cells) else "" for k in order), separator or " ")

    return "\n".join(map(moved, text.split("\n"))), order


def _is_datum(cell: str) -> bool:
    return bool(re.match(r"[-+.]?\d", cell))


def _time_column(header: list[str], time: str | int | None) -> int | None:
    names = [bare(heading) for heading in header]
    if time is not None:
        if bare(str(time)) in names and not isinstance(time, int):
            return names.index(bare(time))
        is_number = str(time).isdigit() and 1 <= int(time) <= len(names)
        return int(time) - 1 if is_number and not _is_datum(header[int(time) - 1]) else None
    for k, name in enumerate(names):
        # After a column that may be the time, a capital T is more likely a temperature.
        is_temperature = name == "t" and header[k][0] == "T"
        if is_temperature and any(role_of(one) != "number" for one in header[:k]):
            continue
        if TIME_HEADING.fullmatch(name):
            return k
    return None
