"""A table with a named record in each row: a well, a probe or a sample."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..headings import NAME_HEADINGS, bare, words_of
from .cells import kind_of
from .outline import Remarks, left_out
from .sheet import read_sheet
from .workbook import Unsaved

type Record = dict[str, Any]


class Records:
    """The caller says which key each of the `headings` stands for, and then reads the rows."""

    def __init__(self, path: Path, decimal: str | None, sheet: str | None):
        self._sheet = found = read_sheet(path, decimal, sheet, is_headed=True)
        self.remarks = Remarks([*found.remarks.notes], [*found.remarks.warnings])
        #: By column, of those that hold anything: in lower case, and with no unit.
        self.headings = {
            k: bare(heading) for k, heading in enumerate(found.headings) if any(found.columns[k])
        }
        #: The columns that mostly hold numbers.
        self.numeric = {k for k in self.headings if found.kinds[k] == "number"}

    def name_column(self, taken: Collection[int]) -> int | None:
        """The one with the most telling heading, such as "name" before "id"."""
        free = {words_of(heading): k for k, heading in self.headings.items() if k not in taken}
        return next((free[heading] for heading in NAME_HEADINGS if heading in free), None)

    def read(self, keys: dict[int, str], texts: Collection[str], nodata: Any) -> dict[int, Record]:
        """Map each line's number to the filled cells of the columns that have `keys`.

        The key "name" is text. Those in `texts` may be, and all others must be numbers.
        """
        sheet, lines = self._sheet, self._sheet.lines.tolist()
        for key in keys.values():
            if same := [sheet.label(k) for k in keys if keys[k] == key][1:]:
                raise InputError(f"two of its columns mean the same, one of which is {same[0]!r}.")
        records: list[Record] = [{} for _ in lines]
        for column, key in keys.items():
            cells = sheet.columns[column]
            if key == "name":
                numbers, worded = np.full(len(lines), np.nan), np.flatnonzero([*map(bool, cells)])
            else:
                numbers, worded = sheet.values(column, self.remarks, nodata)  # type: ignore[assignment]
            for row in np.flatnonzero(~np.isnan(numbers)):
                records[row][key] = float(numbers[row])
            for row in worded:
                cell = cells[row]
                is_text = key == "name" or kind_of(cell) == "text" or re.fullmatch(r"\d+/\d+", cell)
                if isinstance(cell, Unsaved) or not is_text:
                    raise sheet.complaint(column, int(row))
                if key != "name" and key not in texts:
                    raise InputError(f"line {lines[row]}: {key} must be a number; got {cell!r}.")
                records[row][key] = str(cell)
        kept, first, repeats, empty = {}, dict[str, Record](), [], []
        for line, record in zip(lines, records, strict=True):
            if not record:
                empty.append(line)
            elif (earlier := first.setdefault(record.get("name", line), record)) is record:
                kept[line] = record
            elif earlier == record:
                repeats.append(line)
            else:
                raise InputError(f"line {line}: an earlier row is also named {record['name']!r}.")
        self.remarks.notes += left_out(repeats, "as a repeat of an earlier row")
        self.remarks.notes += left_out(empty, "for lack of any value")
        return kept
