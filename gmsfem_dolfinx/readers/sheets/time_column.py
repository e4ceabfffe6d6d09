"""Which columns of a table give the time, and what they say."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, unknown
from ..headings import DATE_HEADING, TIME_HEADING, bare, role_of, unit_of_time
from ..tokens import shown
from .cells import DATA, GAPS, kind_of
from .dates import DATE, ORDERS, compact_dates, read_dates
from .outline import Remarks
from .sheet import Sheet
from .workbook import Unsaved


@dataclass(frozen=True)
class Times:
    #: Numbers, or `datetime64`.
    values: np.ndarray
    #: What the heading says that numbers count, such as "minute", or "date".
    unit: str | None = None
    #: For dates: True if some have a time zone, and False if some have none.
    zones: frozenset[bool] = frozenset()
    #: The date of a spreadsheet's day number 0.
    epoch: np.datetime64 | None = None

    def only(self, rows: np.ndarray | slice) -> "Times":
        return replace(self, values=self.values[rows])


class TimeColumn:
    """The first of its `columns` has the time or the date. Others have the rest of a date."""

    def __init__(self, sheet: Sheet, time: str | int | None, order: str | None):
        if order is not None and order not in ORDERS:
            raise unknown("date_order", order, ORDERS)
        self._sheet, self._order = sheet, order
        names, kinds = [*map(bare, sheet.headings)], sheet.kinds
        dated = [k for k, kind in enumerate(kinds) if kind == "date"]
        found = self._headed() if time is None else [self._named(time)]
        #: Whether nothing but its place says that the column holds times.
        self.is_assumed = not (found or dated)
        first = (found or dated or [k for k, kind in enumerate(kinds) if kind in DATA] or [0])[0]
        self.columns = [first]
        if kinds[first] == "date":
            clocks = [k for k, kind in enumerate(kinds) if kind == "clock"]
            self.columns += [k for k in clocks if k == first + 1 or names[k] == "time"][:1]
        elif (
            time is None
            and names[first] in ("year", "month", "day")
            and {"year", "month"} <= {*names}
        ):
            parts = [name for name in ("year", "month", "day") if name in names]
            self.columns = [*map(names.index, parts)]

    def _named(self, time: str | int) -> int:
        try:
            return self._sheet.find(time, [*range(len(self._sheet.columns))])
        except InputError:
            raise InputError(f"time = {time!r}, but it has no such column.") from None

    def _headed(self) -> list[int]:
        headings, found = self._sheet.headings, []
        for k, heading in enumerate(headings):
            # After a column that may be the time, a capital T is more likely a temperature.
            follows = any(role_of(one) != "number" for one in headings[:k])
            is_temperature = bare(heading) == "t" and heading[0] == "T" and follows
            if TIME_HEADING.fullmatch(bare(heading)) and not is_temperature:
                found.append(k)
        kinds = self._sheet.kinds
        # A date outranks the parts of one, such as its year or its day of the week.
        dated = [k for k in found if kinds[k] == "date"]
        return dated or [k for k in found if kinds[k] == "number"] or found * ("date" not in kinds)

    def of(self, rows: np.ndarray, remarks: Remarks) -> Times:
        sheet, first = self._sheet, self.columns[0]
        if sheet.kinds[first] == "date":
            return self._dates(rows)
        parts = [sheet.numbers(k, remarks, rows=rows) for k in self.columns]
        for part in parts:
            for bad in np.flatnonzero(~np.isfinite(part))[:1]:
                what = sheet.columns[first][rows[bad]] or "missing"
                raise InputError(f"line {sheet.lines[rows[bad]]}: the time is {what}.")
        if parts[1:]:
            texts = ["-".join(f"{part:02.0f}" for part in one) for one in zip(*parts, strict=True)]
            return self._read(sheet.lines[rows].tolist(), texts)
        if not DATE_HEADING.fullmatch(bare(sheet.headings[first])):
            return Times(parts[0], unit_of_time(sheet.headings[first]), epoch=sheet.epoch)
        if (dates := compact_dates(parts[0])) is not None:
            return Times(dates, zones=frozenset([False]))
        return Times(parts[0], unit_of_time(sheet.headings[first]) or "date", epoch=sheet.epoch)

    def _dates(self, rows: np.ndarray) -> Times:
        """All rows are read, since any of them may settle the order of day and month."""
        sheet, key = self._sheet, (*self.columns, self._order)

        def text(row: int) -> str:
            cells = (sheet.columns[k][row] for k in self.columns)
            return " ".join(cell for cell in cells if cell.lower() not in GAPS)

        if key not in sheet.dates:
            cells = [*map(text, range(len(sheet.lines)))]
            dated = np.flatnonzero([bool(DATE.fullmatch(cell)) for cell in cells])
            found = self._read(sheet.lines[dated].tolist(), [cells[row] for row in dated])
            dates = np.full(len(cells), "NaT", "M8[us]")
            dates[dated] = found.values
            sheet.dates[key] = replace(found, values=dates)
        times = sheet.dates[key].only(rows)
        for row in rows[np.isnat(times.values)][:1]:
            if isinstance(sheet.columns[self.columns[0]][row], Unsaved):
                raise sheet.complaint(self.columns[0], row)
            if kind_of(text(row)) in ("gap", "number", "clock"):
                raise InputError(f"line {sheet.lines[row]} has no date, but other lines have.")
            raise InputError(f"line {sheet.lines[row]}: {shown(text(row))} is no date.")
        return times

    def _read(self, lines: list[int], texts: list[str]) -> Times:
        dates, zones = read_dates(dict(zip(lines, texts, strict=True)), self._order)
        return Times(dates, zones=zones)
