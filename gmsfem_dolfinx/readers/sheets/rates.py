"""Time tables: of rates, sources, the values on sides, and readings."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import AccuracyWarning, InputError, unknown
from ..contents import listed
from ..formats import find_format
from ..headings import NAME_HEADINGS, TIME_HEADING, bare, role_of, words_of
from ..limits import reading
from ..tables.margins import counts_rows
from ..text import text_of
from . import workbook
from .cells import kind_of
from .outline import Remarks, left_out
from .sheet import Sheet, read_sheet
from .time_column import TimeColumn, Times

# So much of a file shows whether it is a time table.
_CHARACTERS_SEEN = 20_000


@dataclass(frozen=True)
class Series:
    """Values at times that increase strictly."""

    times: Times
    values: np.ndarray
    remarks: Remarks
    #: The note on rows that have no value, if there are any.
    gaps: list[str]


class TimeTable:
    """One column of times, and one or more series: a column each, or rows that name them."""

    def __init__(self, sheet: Sheet, time: str | int | None = None, date_order: str | None = None):
        self._sheet, self._time = sheet, TimeColumn(sheet, time, date_order)
        self._others = [k for k in range(len(sheet.columns)) if k not in self._time.columns]
        #: The column that says whose each row is.
        self._names = self._name_column()
        first, kinds = self._time.columns[0], sheet.kinds
        counting = [k for k in range(first) if role_of(sheet.headings[k]) in ("number", "j")]
        free = [k for k in self._others if k not in counting and k != self._names]
        filled = [k for k in free if kinds[k] != "gap"]
        self._values = [k for k in free if kinds[k] == "number"] or filled[:1]

    @classmethod
    def read(
        cls,
        path: Path,
        decimal: str | None = None,
        sheet: str | None = None,
        time: str | int | None = None,
        date_order: str | None = None,
    ) -> "TimeTable":
        return cls(read_sheet(path, decimal, sheet, is_headed=False), time, date_order)

    def _name_column(self) -> int | None:
        sheet = self._sheet
        headed = {words_of(sheet.headings[k]): k for k in self._others}
        named = [headed[heading] for heading in NAME_HEADINGS if heading in headed]
        # A column of numbers that is headed "well" may as well hold that well's rates.
        numbers = [k for k in self._others if sheet.kinds[k] == "number"]
        named = [
            k for k in named if k not in numbers or (numbers[1:] and _repeats(sheet.columns[k]))
        ]
        if (
            not named
            and _repeats(sheet.columns[self._time.columns[0]])
            and not self._time.columns[1:]
        ):
            # Under any heading, names are what tells rows of one time apart.
            few = {k: set(sheet.columns[k]) for k in self._others if self._others[1:]}
            few = {k: cells for k, cells in few.items() if 1 < len(cells) <= len(sheet.lines) / 2}
            named = [k for k, cells in few.items() if all(cells) and "text" in map(kind_of, cells)]
        return named[0] if named else None

    def has_rows_of(self, owner: str) -> bool:
        return self._names is not None and owner.strip().lower() in self._sheet.places_in(
            self._names
        )

    def has_column_of(self, owner: str) -> bool:
        """Whether this is one of several series that stand side by side."""
        found = (bare(self._sheet.headings[k]) for k in self._others)
        return len(self._others) > 1 and owner.strip().lower() in found

    def _rows_of(self, owner: str | None) -> np.ndarray:
        sheet = self._sheet
        if owner is None:
            return np.arange(len(sheet.lines))
        if self._names is None:
            raise InputError(f"no column says which rows are of {owner!r}. Head it 'name'.")
        places = sheet.places_in(self._names)
        for row in places.get("", ())[:1]:
            raise InputError(f"line {sheet.lines[row]} does not say whose row it is.")
        if not self.has_rows_of(owner):
            raise unknown("name of rows", owner, [*dict.fromkeys(sheet.columns[self._names])][:40])
        return places[owner.strip().lower()]

    def series(
        self,
        name: str | int | None = None,
        of: str | None = None,
        nodata: Any = None,
        are_readings: bool = False,
    ) -> Series:
        """That in the column `name`, in the rows `of` one well. Repeated readings are averaged."""
        sheet, remarks = self._sheet, Remarks()
        remarks.notes += sheet.remarks.notes
        remarks.warnings += sheet.remarks.warnings
        is_word = isinstance(name, str) and not name.isdecimal()
        if (
            of is None
            and is_word
            and self.has_rows_of(f"{name}")
            and not self.has_column_of(f"{name}")
        ):
            name, of = None, f"{name}"
        rows, column = self._rows_of(of), self._column(name)
        self._refuse_row_numbers(column)
        values = sheet.numbers(column, remarks, nodata, rows)
        is_gap, label = np.isnan(values), sheet.label(column)
        if is_gap.all():
            raise InputError(f"its column {label!r} has no values{f' of {of!r}' * bool(of)}.")
        gaps = left_out(sheet.lines[rows[is_gap]].tolist(), f"for lack of a value in {label!r}")
        rows, values = rows[~is_gap], values[~is_gap]
        for bad in np.flatnonzero(np.isinf(values))[:1]:
            raise InputError(f"line {sheet.lines[rows[bad]]}: the value is {values[bad]}.")
        times = self._time.of(rows, remarks)
        if len(rows) > 2 and (times.values[1:] < times.values[:-1]).all():
            remarks.notes.append("Its rows run from the last time to the first.")
            rows, times, values = rows[::-1], times.only(slice(None, None, -1)), values[::-1]
        if of is None and self._names is not None:
            self._doubt_several(rows, times, remarks)
        return Series(*self._in_order(rows, times, values, are_readings, remarks), remarks, gaps)

    def _column(self, name: str | int | None) -> int:
        if not self._others or (name is None and not self._values):
            raise InputError("it has one column, but a time and a value are needed on each line.")
        if name is not None:
            return self._sheet.find(name, self._others)
        if self._values[1:]:
            labels = listed(map(self._sheet.label, self._values))
            raise InputError(f"it has the columns {labels}. Choose one with `name`.")
        return self._values[0]

    def _refuse_row_numbers(self, column: int) -> None:
        if not self._time.is_assumed:
            return
        sheet, first = self._sheet, self._time.columns[0]
        times, others = sheet.values(first, Remarks())[0], set(self._values) - {column}
        could_be_time = len(times) > 1 and counts_rows(times)
        rising = ((np.diff(sheet.values(k, Remarks())[0]) > 0).all() for k in others)
        is_named = any(sheet.headings) and role_of(sheet.headings[first]) == "number"
        if is_named or (could_be_time and any(rising)):
            raise InputError(
                "its first column may only number the rows. Set `time` to the column of "
                "times, as in time = 1 or time = 2."
            )

    def _doubt_several(self, rows: np.ndarray, times: Times, remarks: Remarks) -> None:
        """The rows of several wells must not pass for the history of one."""
        assert self._names is not None
        names = [self._sheet.columns[self._names][row] for row in rows]
        if len(distinct := dict.fromkeys(filter(None, names))) < 2:
            return
        if (times.values[1:] <= times.values[:-1]).any():
            raise InputError(f"it has rows of {listed(distinct)}. Choose one with `of`.")
        if _repeats(names):
            remarks.warnings.append(
                f"The rows of {listed(distinct)} are read as one history. Choose one with `of`."
            )

    def _in_order(
        self, rows: np.ndarray, times: Times, values: np.ndarray, averages: bool, remarks: Remarks
    ) -> tuple[Times, np.ndarray]:
        at, lines = times.values, self._sheet.lines[rows]
        is_repeat = np.append(False, at[1:] == at[:-1])
        differs = is_repeat & np.append(False, values[1:] != values[:-1])
        is_bad = np.append(False, at[1:] < at[:-1]) | (differs & (not averages))
        for bad in np.flatnonzero(is_bad)[:1]:
            before, after = map(_shown, at[bad - 1 : bad + 1])
            raise InputError(
                f"line {lines[bad]}: time {after} follows {before}, but times must increase."
            )
        why = "as a repeat of the time before"
        why += ", whose reading is the mean of all at that time" * bool(differs.any())
        remarks.notes += left_out(lines[is_repeat].tolist(), why)
        if differs.any():
            group = np.cumsum(~is_repeat) - 1
            return times.only(~is_repeat), np.bincount(group, values) / np.bincount(group)
        return times.only(~is_repeat), values[~is_repeat]

    def is_certain(self) -> bool | None:
        """Whether it can only be a time table, or None if it could be a field too."""
        sheet, first = self._sheet, self._time.columns[0]
        if sheet.kinds[first] == "date":
            return len(sheet.lines) > 1
        times = self._time.of(np.arange(len(sheet.lines)), Remarks()).values
        is_long = self._names is not None and _repeats(sheet.columns[self._names])
        if not self._values or not (is_long or (times[1:] > times[:-1]).all()):
            return False
        if TIME_HEADING.fullmatch(bare(sheet.headings[first])):
            return True
        return None if len(self._values) == 1 and len(times) > 1 else False


def read_table(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    time: str | int | None = None,
    of: str | None = None,
    nodata: Any = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Times, which increase strictly, and values of a text table or a workbook.

    `name` and `time` are a column's heading, or its number from 1. By default the time is the
    column that is headed like one, or else the first. Dates come back as `datetime64`, and numbers
    in the table's own unit. Any row that is left out gets a warning.
    """
    with reading(path := Path(path)):
        found = TimeTable.read(path, decimal, sheet, time, date_order).series(name, of, nodata)
    warn_of(path, Remarks(found.remarks.notes + found.gaps, found.remarks.warnings))
    return found.times.values, found.values


def warn_of(path: Path, remarks: Remarks) -> None:
    """For the caller of a reader in Python, who has no place for notes."""
    for text in (*remarks.notes, *remarks.warnings):
        warnings.warn(f"{path}: {text}", AccuracyWarning, stacklevel=3)


def is_time_table(path: Path, decimal: str | None) -> bool | None:
    """Whether a file is a time table and no field, or None if its numbers could be either."""
    if path.suffix.lower() in workbook.SUFFIXES:
        return True
    with reading(path):
        if find_format(path, None, None) != "table":
            return False
        text = text_of(path)
    top = text if len(text) <= _CHARACTERS_SEEN else text[:_CHARACTERS_SEEN].rpartition("\n")[0]
    try:
        return TimeTable(Sheet.of_text(top, decimal)).is_certain()
    except InputError:  # the reader of fields will say what is wrong
        return False


def _repeats(cells: Any) -> bool:
    return len(set(cells)) < len(cells)


def _shown(time: Any) -> str:
    return str(time.astype("M8[s]")) if isinstance(time, np.datetime64) else f"{time:.12g}"
