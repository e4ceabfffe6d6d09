"""The time tables that a case names: whose series each one is, and its times on the run's clock."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import numpy as np

from ...errors import InputError
from ...problem.conditions import Table
from ...problem.time.timeline import SECONDS_IN
from ...readers.contents import listed
from ...readers.limits import reading
from ...readers.sheets.rates import Series, TimeTable
from ...readers.sheets.time_column import Times
from ..messages import Messages
from ..schema import Case
from ..values import FileTable, walk

_SECONDS_IN = SECONDS_IN | {"millisecond": 0.001}
# Numbers in these ranges are calendar years, and a spreadsheet's days from 1954 to 2119.
_YEARS, _DAY_NUMBERS = (1800, 2300), (20_000, 80_000)
_DAY = np.timedelta64(1, "D")


def read_series(
    case: Case, entry: FileTable, owners: Sequence[str], are_readings: bool, messages: Messages
) -> dict[str | None, Series]:
    """A series for each of the `owners` if the file names any of them, or else one under None."""
    with reading(path := case.path(entry.file)):
        table = TimeTable.read(path, entry.decimal, entry.sheet, entry.time, entry.date_order)
        wanted: dict[str | None, tuple[Any, Any]] = {None: (entry.name, entry.of)}
        is_open = entry.of is None and not table.has_rows_of(str(entry.name))
        if is_open and (named := [*filter(table.has_rows_of, owners)]):
            wanted = {owner: (entry.name, owner) for owner in named}
        elif is_open and entry.name is None and (named := [*filter(table.has_column_of, owners)]):
            wanted = {owner: (owner, None) for owner in named}
        if missing := [owner for owner in owners if None not in wanted and owner not in wanted]:
            if not are_readings:
                raise InputError(f"it has values of {named[0]!r}, but none of {listed(missing)}.")
            messages.note(f"{entry.file} has no readings of {listed(missing)}.")
        found = {
            owner: table.series(*keys, entry.nodata, are_readings) for owner, keys in wanted.items()
        }
    notes = [text for one in found.values() for text in one.remarks.notes]
    doubts = [text for one in found.values() for text in one.remarks.warnings]
    gaps = [text for one in found.values() for text in one.gaps]
    # A blank rate may mean that the well stood still.
    if are_readings or entry.nodata is not None:
        notes += gaps
    else:
        cure = "The values around a gap bridge it. Fill in any that mean 0, or set nodata = []."
        doubts += [f"{text} {cure}" for text in gaps]
    messages.tell_of(entry.file, notes, doubts)
    return found


def table_of(
    entry: FileTable, series: Series, unit: str | None, has_dates: bool, messages: Messages
) -> Table:
    """For a case whose t counts a `unit`, and which may have a date for t = 0."""
    times = on_clock(entry, series.times, unit, has_dates, messages)
    values = series.values * (entry.scale if isinstance(entry.scale, float) else 1)
    if entry.stamped == "end" and len(times) > 1:
        times, values = _with_first_start(times), np.append(values, values[-1])
    return Table(list(times), list(values), entry.interpolation)


def on_clock(
    entry: FileTable, times: Times, unit: str | None, has_dates: bool, messages: Messages
) -> np.ndarray:
    numbers, own = times.values, entry.unit or times.unit
    if numbers.dtype.kind == "M" or own is None:
        return numbers

    def are_within(low: float, high: float) -> bool:
        return has_dates and low <= numbers[0] and numbers[-1] <= high

    if own == "date":
        if not (entry.unit or are_within(*_DAY_NUMBERS)):
            return numbers
        dates = times.epoch + np.rint(numbers * 86_400).astype("m8[s]")
        messages.note(f"{entry.file}: its times are a spreadsheet's days, from {_shown(dates[0])}.")
        return dates
    if own == "year" and not entry.unit and are_within(*_YEARS):
        years = (np.floor(numbers) - 1970).astype("M8[Y]")
        first, following = years.astype("M8[s]"), (years + np.timedelta64(1, "Y")).astype("M8[s]")
        messages.note(f"{entry.file}: its times are calendar years.")
        return first + (following - first) * (numbers % 1)
    if unit is None or own == unit:
        return numbers
    if own == "month":
        raise InputError(
            f"{entry.file} counts months, which differ in length. Give it dates such as 2021-01, "
            f'or set unit = "{unit}" if its numbers are {unit}s.'
        )
    messages.note(f"{entry.file}: its times are {own}s, and are converted to {unit}s.")
    return numbers * _SECONDS_IN[own] / _SECONDS_IN[unit]


def _with_first_start(ends: np.ndarray) -> np.ndarray:
    """The starts of periods, and the last end. The first period is like the second."""
    if ends.dtype.kind == "M":
        # A month's value is often dated on its last day, which is then part of it.
        for later in (ends, ends + _DAY):
            if ((months := later.astype("M8[M]")) == later).all():
                return np.append(months[0] - (months[1] - months[0]), months).astype("M8[s]")
    return np.append(ends[0] - (ends[1] - ends[0]), ends)


def _shown(moment: np.datetime64) -> str:
    return re.sub("T00:00:00$", "", str(moment.astype("M8[s]")))


def doubt_clocks(
    case: Case, tables: Sequence[tuple[FileTable, Series]], unit: str | None
) -> list[str]:
    """Warn where the times of a case may not be on one clock."""
    zones, units, found = dict[bool, str](), dict[str, str](), []
    for key, value in walk(case):
        if isinstance(value, date):
            zones.setdefault(isinstance(value, datetime) and value.tzinfo is not None, key)
    for entry, series in tables:
        for has_zone in series.times.zones:
            zones.setdefault(has_zone, entry.file)
        if (own := entry.unit or series.times.unit) not in (None, "date"):
            units.setdefault(str(own), entry.file)
    if len(zones) > 1:
        found.append(
            f"A date in {zones[True]} has a time zone, and one in {zones[False]} has none. That "
            "one is taken as UTC, which puts it hours off if it is local time. Give all dates a "
            "zone, as in 2021-06-01T08:00:00-05:00, or none."
        )
    if unit is None and len(units) > 1:
        counts = " and ".join(f"{file} counts {own}s" for own, file in units.items())
        found.append(f"{counts}, but they are read alike. Set time.unit, which converts them.")
    return found


def as_table_entry(entry: Any) -> FileTable:
    """A source's file that has turned out to hold a time table."""
    if isinstance(entry, FileTable):
        return entry
    return FileTable.model_construct(**entry.given())
