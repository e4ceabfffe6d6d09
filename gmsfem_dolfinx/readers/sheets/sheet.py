"""The one reader of tables with named columns: rates, readings, wells, probes and samples.

Cells stay text until their column is asked for, so a remark can hold anything.
"""

import re
from collections import Counter
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..cache import remembered
from ..contents import find_name
from ..headings import bare
from ..labels import markers_of, matches, suspect
from ..tables.dialect import Dialect, find_dialect
from ..tables.preamble import stated_markers
from ..text import text_of
from ..tokens import not_a_number, to_number
from . import workbook
from .cells import GAPS, Kind, Row, Stored, kind_of, text_rows, without_brackets
from .outline import Outline, Remarks, lines_text

_PLAIN = re.compile(r"-?[0-9]+\.?[0-9]*")
_NUMERIC = re.compile(r"[-+\u2212(]?[\d.,][\d.,' ’eEdD+-]*\)?")
# So many filled cells, spread over a column, decide what it holds.
_LOOKED_AT = 30


class Sheet:
    """Columns of text under `headings`, which are empty where the table has none."""

    def __init__(self, rows: list[Row], separator: str | None, decimal: Any, is_headed: bool):
        if decimal not in (None, ".", ","):
            raise InputError(f'decimal is "." or ",", not {decimal!r}.')
        outline, self._separator, self._decimal = (
            Outline(rows, separator, is_headed),
            separator,
            decimal,
        )
        self.headings, self.remarks = outline.headings, outline.remarks
        self.lines = np.array([row.line for row in outline.rows])
        self.columns = [*zip(*(row.cells for row in outline.rows), strict=True)]
        self.kinds = [*map(_kind_of_column, self.columns)]
        self._markers = stated_markers(outline.titles)
        #: The date of a workbook's day number 0.
        self.epoch = workbook.USUAL_EPOCH
        #: The dates that have been read, since hundreds of series may share them.
        self.dates: dict[Any, Any] = {}
        self._places: dict[int, dict[str, np.ndarray]] = {}

    @classmethod
    def of_text(cls, text: str, decimal: str | None, is_headed: bool = False) -> "Sheet":
        return cls(*text_rows(text, is_headed), decimal, is_headed)

    def label(self, column: int) -> str:
        return self.headings[column] or str(column + 1)

    def find(self, name: str | int, among: list[int]) -> int:
        """A column by its heading, with or without the unit, or by its number from 1."""
        text, headed = str(name), [k for k in among if self.headings[k]]
        found = [k for k in headed if self.headings[k] == text]
        found = found or [k for k in headed if bare(self.headings[k]) == text.strip().lower()]
        if found[1:]:
            raise InputError(f"{len(found)} columns are headed {text!r}. Give one's number.")
        if found:
            return found[0]
        if text.isdecimal() and int(text) - 1 in among:
            return int(text) - 1
        labels = [*map(self.label, among)]
        return among[labels.index(find_name(text, labels, "column"))]

    def places_in(self, column: int) -> dict[str, np.ndarray]:
        """The rows of each text in a column, in lower case."""
        if column not in self._places:
            places: dict[str, list[int]] = {}
            for row, cell in enumerate(self.columns[column]):
                places.setdefault(cell.lower(), []).append(row)
            self._places[column] = {text: np.array(rows) for text, rows in places.items()}
        return self._places[column]

    def _dialect_of(self, columns: list[int]) -> Dialect:
        """Each number stands on its own line, so that a complaint can name it."""
        lines = [""] * int(self.lines[-1])
        rows = zip(*(self.columns[k] for k in columns), strict=True)
        for line, cells in zip(self.lines.tolist(), rows, strict=False):
            lines[line - 1] = " ".join(c for c in cells if type(c) is str and _NUMERIC.fullmatch(c))
        separator = ";" if self._separator == ";" else None
        return find_dialect("\n".join(lines), 1, separator, self._decimal)

    @cached_property
    def _dialect(self) -> Dialect | None:
        """That of all the numbers, unless they leave it in doubt."""
        with suppress(InputError):
            return self._dialect_of([k for k, kind in enumerate(self.kinds) if kind == "number"])
        return None

    def values(
        self, column: int, remarks: Remarks, nodata: Any = (), rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[int]]:
        """The numbers in some `rows`, with NaN for gaps and text, and the places of the text.

        If `nodata` is None, numbers that look like markers get a warning.
        """
        cells, dialect = self.columns[column], self._dialect or self._dialect_of([column])
        rows = np.arange(len(cells)) if rows is None else rows
        found, texts, bracketed = np.full(len(rows), np.nan), [], []
        for place, cell in enumerate(map(cells.__getitem__, rows.tolist())):
            if (number := _number(cell, dialect)) is not None:
                found[place] = number
            elif (number := _number(without_brackets(cell), dialect)) is not None:
                found[place] = number
                bracketed.append(place)
            elif cell.lower() not in GAPS:
                texts.append(place)
        if bracketed:
            lines = self.lines[rows[bracketed]].tolist()
            if (np.delete(found, bracketed) < 0).any():
                advice = "Its column has minus signs, so the brackets may mean anything."
                raise not_a_number(lines[0], cells[rows[bracketed[0]]], advice)
            remarks.warnings.append(
                f"{lines_text(lines)}: a number in brackets is read as negative, as spreadsheets "
                "write it. Write a minus sign, or leave out the brackets."
            )
        found[matches(found, [*self._markers, *markers_of(nodata)])] = np.nan
        if nodata is None and (doubt := suspect(found[~np.isnan(found)])):
            remarks.warnings.append(f"In the column {self.label(column)!r}, {doubt}")
        return found, texts

    def numbers(
        self, column: int, remarks: Remarks, nodata: Any = (), rows: np.ndarray | None = None
    ) -> np.ndarray:
        """Those `values`, of a column that may hold no text."""
        found, texts = self.values(column, remarks, nodata, rows)
        for place in texts[:1]:
            raise self.complaint(column, place if rows is None else rows[place])
        return found

    def complaint(self, column: int, row: int) -> InputError:
        """That a cell is no number."""
        cell, advice = self.columns[column][row], "Correct it, or start a line of text with #."
        if isinstance(cell, workbook.Unsaved):
            advice = "The workbook has no value for this formula. Open it and save it again."
        elif kind_of(cell) == "number":
            dialect = self._dialect or self._dialect_of([column])
            advice = f'It does not fit decimal = "{dialect.decimal}".'
        return not_a_number(int(self.lines[row]), cell, advice)


def read_sheet(path: Path, decimal: str | None, sheet: str | None, is_headed: bool) -> Sheet:
    """A text table or a workbook's sheet. It is parsed once, however many columns are read."""
    return remembered(_parse, path, decimal, sheet, is_headed)


def _parse(path: Path, decimal: str | None, sheet: str | None, is_headed: bool) -> Sheet:
    if path.suffix.lower() not in workbook.SUFFIXES:
        if sheet is not None:
            raise InputError("only a workbook has a `sheet`.")
        return Sheet.of_text(text_of(path), decimal, is_headed)
    rows, epoch = workbook.read_rows(path, sheet)
    found = Sheet(rows, "", decimal, is_headed)
    found.epoch = epoch
    return found


def _number(cell: str, dialect: Dialect) -> float | None:
    if isinstance(cell, Stored) or (dialect.decimal == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    return to_number(cell, dialect.decimal, dialect.grouped)


def _kind_of_column(cells: tuple[str, ...]) -> Kind:
    """Text has to be more common than all else."""
    filled = [cell for cell in cells if cell.lower() not in GAPS]
    counts = Counter(map(kind_of, filled[:: 1 + len(filled) // _LOOKED_AT]))
    return max(counts, key=lambda kind: (counts[kind], kind != "text"), default="gap")
