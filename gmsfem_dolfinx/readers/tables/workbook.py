"""A sheet of an .xlsx workbook, as the text of a table."""

import csv
import io
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from ...errors import InputError
from .. import limits
from ..contents import find_name, listed
from ..text import text_of

SUFFIXES = (".xlsx", ".xlsm")
_MOST_CELLS = 10**7


def table_text(path: Path, sheet: str | None) -> str:
    """Read the text of a table from a workbook or from a text file."""
    if path.suffix.lower() in SUFFIXES:
        return _sheet_text(path, sheet)
    if sheet is not None:
        raise InputError("only a workbook has a `sheet`.")
    return text_of(path)


def _sheet_text(path: Path, sheet: str | None) -> str:
    """Write a sheet as comma-separated lines. A formula gives the value that was saved."""
    import openpyxl

    # Its warnings are about styles and other parts that hold no values.
    with limits.quiet_library("an Excel workbook"):
        with zipfile.ZipFile(path) as archive:
            expanded = sum(entry.file_size for entry in archive.infolist())
        if expanded > 4 * limits.FREE_EXPANDED_BYTES:
            raise InputError("it expands to too much for a table. Save the sheet as CSV.")
        with open(path, "rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            names = list(pages) if sheet is None else [find_name(sheet, list(pages), "sheet")]
            filled = {name: rows for name in names if any(rows := _rows(pages[name]))}
    if not filled:
        raise InputError("the sheet is empty.")
    if len(filled) > 1:
        raise InputError(f"it has the sheets {listed(filled)}. Choose one with `sheet`.")
    [rows] = filled.values()
    margin = min(next(k for k, cell in enumerate(row) if cell) for row in rows if row)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(row[margin:] for row in rows)
    return text.getvalue()


def _rows(page: Any) -> list[list[str]]:
    # The size that a sheet claims for itself is often wrong.
    page.reset_dimensions()
    rows, count = [], 0
    for row in page.iter_rows(values_only=True):
        if (count := count + 1 + len(row)) > _MOST_CELLS:
            raise InputError(f"sheet {page.title!r} has over {_MOST_CELLS:,} cells.")
        cells = [_text(value) for value in row]
        rows.append(cells if any(cells) else [])
    return rows


def _text(value: Any) -> str:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()  # the time of day may follow in a column of its own
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        raise InputError("it holds a duration, such as 36:00. Give the times as numbers or dates.")
    return "" if value is None else " ".join(str(value).split())
