"""Cut the lines of a text table into cells, and say what kind of thing each cell holds."""

import re
from dataclasses import dataclass
from typing import Literal

from .. import limits
from ..tables.dialect import split
from ..tokens import is_number
from .dates import CLOCK, DATE, without_commas

type Kind = Literal["number", "date", "clock", "gap", "text"]

#: The kinds of cell that make a line a row of data.
DATA = ("number", "date")
GAPS = frozenset(["", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"])
#: A spreadsheet's error value starts like a comment, but stands for a number.
COMMENT = re.compile(r"#(?!N/?[AV]\b|[A-Z/0]+[!?]|##+$)#*|//|--+|[%!]")
_AFTER_A_NUMBER = re.compile(r"([-+.,\deE]+)\s+(?:#|//|--)")
_WORD = re.compile(rf'"([^"]*)"|((?:{DATE.pattern})(?!\S)|\S+)', DATE.flags)
# So many lines, spread over the file, decide its separator.
_LOOKED_AT, _LONGEST = 60, 2000


class Stored(str):
    """A workbook's number. It is written with a point, whatever the user's decimal mark is."""


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    #: The line as it was written. A workbook has none.
    text: str = ""

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return bool(COMMENT.match(first)) and not (
            first == "--" and self.text[:3] in ("--,", "--;")
        )


def without_brackets(cell: str) -> str:
    """Accountants write -5 as (5)."""
    return f"-{cell[1:-1].strip()}" if cell[:1] + cell[-1:] == "()" else cell


def kind_of(cell: str) -> Kind:
    if cell.lower() in GAPS:
        return "gap"
    if is_number(without_brackets(cell)):
        return "number"
    return "date" if DATE.fullmatch(cell) else "clock" if CLOCK.fullmatch(cell) else "text"


def cells_of(line: str, separator: str | None) -> list[str]:
    """Without any comment that follows a number."""
    if separator is not None:
        cells = split(line, separator)
    else:
        cells = [word[1] or word[2] or "" for word in _WORD.finditer(line)]
    if not re.search(r"\S\s+(#|//|--)", line):
        return cells
    for k, cell in enumerate(cells):
        if separator is None and k and COMMENT.match(cell) and cell[0] not in "%!":
            is_gap = cell == "--" and not "".join(cells[k + 1 : k + 2]).isalpha()
            if not (is_gap or COMMENT.match(cells[0])):
                return cells[:k]
        elif (found := _AFTER_A_NUMBER.match(cell)) and is_number(found[1]):
            return [*cells[:k], found[1]]
    return cells


def text_rows(text: str, is_headed: bool) -> tuple[list[Row], str | None]:
    """The lines that hold anything, and their separator. None stands for any white space."""
    if not text.isascii():
        text = re.sub(r"(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d))", "'", text)
    lines = {
        number: line
        for number, line in enumerate(without_commas(text).split("\n"), 1)
        if line.strip(' \t;,|"') and not line.startswith("sep=")
    }
    separator = _separator([*lines.values()], is_headed)
    rows = [Row(number, cells_of(line, separator), line) for number, line in lines.items()]
    return [row for row in rows if row.cells], separator


def _separator(lines: list[str], is_headed: bool) -> str | None:
    """The mark that gives the most numbers and dates, unless blanks stand between those."""
    rows = [line[:_LONGEST] for line in lines if not re.match(r"\s*(#\D|//|[%!])", line)]
    rows = rows[:: 1 + len(rows) // _LOOKED_AT]

    def data(line: str, mark: str | None) -> list[bool]:
        return [kind_of(cell) in DATA for cell in cells_of(line, mark)]

    marks = [mark for mark in ";\t|," if any(mark in row for row in rows)]
    # Under a single heading, "1,5" is one number.
    headings = (line for line in lines[: limits.MAX_HEADER_LINES] if "," in line)
    if is_headed and "," in marks and all(any(data(line, ",")) for line in headings):
        marks.remove(",")
    if not marks:
        return None
    best = max(marks, key=lambda mark: sum(sum(data(row, mark)) for row in rows if mark in row))

    def is_run(cell: str, row: str) -> bool:
        """Of several values. Only other blanks show that "0,5 100" is 0 and 5100."""
        is_one = is_number(cell) and (best != "," or "." in cell or ", " in row)
        return " " in cell and not is_one and data(cell, None)[:2] == [True, True]

    runs = [[cell for cell in cells_of(row, best) if is_run(cell, row)] for row in rows]
    clean = sum(
        best in r and any(data(r, best)) for r, run in zip(rows, runs, strict=True) if not run
    )
    is_mixed = best == "\t" and any(all(data(cell, None)) for run in runs for cell in run)
    return best if clean > sum(map(bool, runs)) / 2 and not is_mixed else None
