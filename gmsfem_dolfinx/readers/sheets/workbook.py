"""A sheet of an .xlsx workbook, as rows of cells."""

import re
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .. import limits
from ..contents import find_name, listed
from .cells import Row, Stored

SUFFIXES = (".xlsx", ".xlsm")
#: The date of a spreadsheet's day number 0, unless the workbook counts from 1904.
USUAL_EPOCH = np.datetime64("1899-12-30", "us")
_MOST_CELLS = 10**7


class Unsaved(str):
    """A formula that no spreadsheet program has worked out."""


def read_rows(path: Path, sheet: str | None) -> tuple[list[Row], np.datetime64]:
    """The rows that hold anything, as a spreadsheet shows them, and the date of day number 0."""
    import openpyxl

    # Its warnings are about styles and other parts that hold no values.
    with limits.quiet_library("an Excel workbook"), open(path, "rb") as file:
        with zipfile.ZipFile(file) as archive:
            if sum(one.file_size for one in archive.infolist()) > 4 * limits.FREE_EXPANDED_BYTES:
                raise InputError("it expands to too much for a table. Save the sheet as CSV.")
            settings = b"".join(archive.read(n) for n in archive.namelist() if "workbook.xml" in n)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        names = list(pages) if sheet is None else [find_name(sheet, list(pages), "sheet")]
        filled = {name: cells for name in names if any(map(any, cells := _cells(pages[name])))}
        if not filled:
            raise InputError("the sheet is empty.")
        if len(filled) > 1:
            raise InputError(f"it has the sheets {listed(filled)}. Choose one with `sheet`.")
        [(name, cells)] = filled.items()
        # openpyxl tells of merged cells only if it loads all of them, which may be billions.
        with pages[name]._get_source() as source:  # noqa: SLF001
            xml = source.read()
        if re.search(rb"<(\w+:)?f[ >]", xml):
            # Some libraries save 0 for every formula, and ask for it to be worked out on opening.
            has_dummies = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
            formulas = openpyxl.load_workbook(file, read_only=True)[name]
            _mark_unsaved(cells, pages[name], formulas, has_dummies)
        for merged in re.findall(rb'mergeCell ref="([A-Z\d]+:[A-Z\d]+)"', xml):
            _spread(cells, *openpyxl.utils.range_boundaries(merged.decode()))
    margin = min(next(k for k, cell in enumerate(row) if cell) for row in cells if any(row))
    rows = [Row(line, row[margin:]) for line, row in enumerate(cells, 1) if any(row)]
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    return rows, np.datetime64(book.epoch, "us")


def _cells(page: Any) -> list[list[str]]:
    # The size that a sheet claims for itself is often wrong.
    page.reset_dimensions()
    rows, count = [], 0
    for row in page.iter_rows(values_only=True):
        if (count := count + 1 + len(row)) > _MOST_CELLS:
            raise InputError(f"sheet {page.title!r} has over {_MOST_CELLS:,} cells.")
        rows.append([*map(_text, row)])
    return rows


def _mark_unsaved(cells: list[list[str]], values: Any, formulas: Any, has_dummies: bool) -> None:
    formulas.reset_dimensions()
    for row, saved, written in zip(cells, values.iter_rows(), formulas.iter_rows(), strict=True):
        for k, (value, formula) in enumerate(zip(saved, written, strict=True)):
            # A formula that gives empty text has another type.
            is_missing = value.value is None or (has_dummies and value.value == 0)
            if formula.data_type == "f" and value.data_type == "n" and is_missing:
                row[k] = Unsaved(getattr(formula.value, "text", formula.value))


def _spread(cells: list[list[str]], left: int, top: int, right: int, bottom: int) -> None:
    """Give all merged cells the value of the first. A title across the table stays one cell."""
    if top > len(cells) or left > len(first := cells[top - 1]) or not (value := first[left - 1]):
        return
    is_title = sum(map(bool, first)) == 1 and right > left
    right = left if is_title else min(right, max(map(len, cells)))
    for row in cells[top - 1 : top if is_title else bottom]:
        row += [""] * (right - len(row))
        row[left - 1 : right] = [value] * (right - left + 1)


def _text(value: Any) -> str:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()  # the time of day may follow in a column of its own
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"a duration of {value}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(value)
    return "" if value is None else " ".join(str(value).split())
