"""Find a table's headings and rows among its titles, units, comments, totals and footers."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ..headings import REMARK_HEADING, TIME_HEADING, bare, is_unit
from ..tokens import shown, to_number
from .cells import COMMENT, DATA, Kind, Row, cells_of, kind_of, without_brackets

# So many rows, spread over the table, decide what its columns hold.
_LOOKED_AT = 100
# So many lines may stand between the headings and the first row of data.
_MOST_BETWEEN = 20
_SUM = re.compile(r"((grand|sub)[ -]?)?totals?\b|sum(me|a)?\b|gesamt\b", re.I)
_STATISTIC = re.compile(r"(mean|average|avg|median|min(imum)?|max(imum)?|count)\W*", re.I)


@dataclass
class Remarks:
    """What a reader has to tell. Each row that it leaves out has one or the other."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def lines_text(lines: list[int]) -> str:
    """Such as "Line 3", or "Lines 3, 4, 9 and 20 more"."""
    named, more = [*map(str, lines[:3])], len(lines) - 3
    *first, last = [*named, f"{more:,} more"] if more > 0 else named
    return f"Lines {', '.join(first)} and {last}" if first else f"Line {last}"


def left_out(lines: list[int], why: str) -> list[str]:
    return [f"{lines_text(lines)} {'are' if lines[1:] else 'is'} left out, {why}."] if lines else []


class Outline:
    """The `headings`, the `rows` under them and the `titles` above. Rows have equally many cells.

    Args:
        separator: that of a text table, where None is any white space. A workbook has "".
        is_headed: whether the table must have headings.
    """

    def __init__(self, rows: list[Row], separator: str | None, is_headed: bool):
        self._separator, self._is_headed, self.remarks = separator, is_headed, Remarks()
        if separator == "\t" and _tabs_only_align(rows):
            texts = (re.sub(r"\s*\t\s*", "\t", row.text.strip()) for row in rows)
            rows = [Row(r.line, cells_of(t, "\t"), t) for r, t in zip(rows, texts, strict=True)]
        self._width, self._data = _data_columns(rows, separator is None)
        first = self._first_row(rows)
        self.headings, at, first = self._headings(rows, first)
        self.titles = [row.text or " ".join(row.cells) for row in rows[:at]]
        self.rows = self._evened(self._without_totals(self._without_text(rows[first:])))
        if not self.rows:
            raise InputError("it holds no rows of numbers.")
        self.headings += [""] * (len(self.rows[0].cells) - len(self.headings))

    def _kinds(self, row: Row) -> list[Kind]:
        """Those of the cells that should be data."""
        return [kind_of(row.cells[k]) if k < len(row.cells) else "gap" for k in self._data]

    def _share(self, row: Row) -> float:
        return sum(kind in DATA for kind in self._kinds(row)) / len(self._data)

    def _first_row(self, rows: list[Row]) -> int:
        def fits(row: Row) -> bool:
            is_text = row.is_comment and not self._is_a_name(row)
            return not is_text and "text" not in self._kinds(row) and self._share(row) >= 0.5

        def has_a_typo(row: Row) -> bool:
            """Wells may have numbers for names, so headings can be mostly numbers too."""
            is_heading = _has_time(row.cells[:2])
            is_title = self._separator is None and kind_of(row.cells[0]) not in DATA
            is_title = is_title and len(row.cells) != self._width
            return self._share(row) >= 0.5 and not (is_heading or is_title)

        filled = (k for k, row in enumerate(rows) if not row.is_comment and self._share(row))
        first = next((k for k, row in enumerate(rows) if fits(row)), None)
        first = next(filled, len(rows)) if first is None else first
        # A line such as "Serial, 12345" fits too, but the headings come after it.
        full = next((k for k in range(first, len(rows)) if self._share(rows[k]) == 1), first)
        worded = (k for k in range(full) if set(self._kinds(rows[k])) == {"text"})
        first = max(first, next(worded, -1) + 1)
        for k in reversed(range(first)):
            if not rows[k].is_comment:
                if not has_a_typo(rows[k]):
                    break
                first = k
        # pandas leaves the corner empty and numbers the columns.
        is_corner = first < len(rows) and rows[first].cells == [
            "",
            *map(str, range(self._width - 1)),
        ]
        return first + is_corner

    def _names(self, row: Row) -> list[str] | None:
        """The headings in a row, if it has any that suit the columns."""
        kinds = self._kinds(row)
        if "date" in kinds or (set(kinds) == {"gap"} and self._separator and not row.is_comment):
            return None
        line = COMMENT.sub("", row.text.lstrip(), count=1) if row.is_comment else row.text
        own = cells_of(line, self._separator) if row.text and row.is_comment else row.cells
        own = _joined(own, self._width) if self._separator is None else own
        # R leaves out the heading of its row names.
        if len(own) == self._data[-1] == self._width - 1 and line.startswith('"'):
            return ["", *own]
        if self._separator is None:
            has_remarks = bool(own and REMARK_HEADING.fullmatch(bare(own[-1])))
            if len(own) == self._width or (has_remarks and len(own) <= self._width + 1):
                return own
        elif sum(map(bool, own)) >= min(2, self._width - (own[:1] == [""])):
            is_whole = len(own) > self._data[-1]
            if is_whole or self._is_headed or _has_time(own):
                return own
        if self._is_headed and self._separator is not None:
            return None
        # Scripts often write the headings with another separator than the numbers.
        others = (cells_of(line, mark) for mark in ("\t", ",", ";", None))
        fitting = (names for names in others if len(names) == self._width)
        return next((names for names in fitting if "date" not in map(kind_of, names)), None)

    def _headings(self, rows: list[Row], first: int) -> tuple[list[str], int, int]:
        """The headings with their units, their place among the rows, and that of the first data."""
        above = [k for k in reversed(range(first)) if not rows[k].is_comment]
        comments = [k for k in reversed(range(first)) if rows[k].is_comment]
        # Between blanks, any line of the right number of words would pass for headings.
        for places in above[: 2 if self._separator is None else _MOST_BETWEEN], comments[:2]:
            for at in places:
                if (names := self._names(rows[at])) is not None:
                    names, top = self._with_upper_lines(names, rows, at)
                    return names, top, first if rows[at].is_comment else at + 1
        if self._is_headed:
            raise InputError("it needs a line of headings, and at least one row.")
        return [], first, first

    def _with_upper_lines(
        self, names: list[str], rows: list[Row], at: int
    ) -> tuple[list[str], int]:
        """Loggers put units and codes under the headings. Gives the headings, and their place."""
        below = names
        for top in reversed(range(max(at - 2, 0), at)):
            if not (upper := self._names(rows[top])):
                break
            is_named = len(upper) > 2 and _has_time(upper) and not _has_time(names)
            if is_named or (below is names and all(map(is_unit, names))):
                units = [unit.strip("()[]-") * is_unit(unit) for unit in below] + [""] * len(upper)
                pairs = zip(upper, units, strict=False)
                return [f"{name} ({unit})" if name and unit else name for name, unit in pairs], top
            below = upper
        return list(names), at

    def _is_a_name(self, row: Row) -> bool:
        """Whether a row that starts like a comment is that of something named like "#1"."""
        is_name = re.match(r"#\d|[%!/]", row.cells[0]) or re.match(r'\s*"#\S', row.text)
        return bool(is_name) and 0 not in self._data and self._share(row) >= 0.5

    def _without_text(self, rows: list[Row]) -> list[Row]:
        kept, commented, worded = [], [], []
        for row in rows:
            first = row.cells[0]
            if row.is_comment and not self._is_a_name(row):
                rest = replace(row, cells=[COMMENT.sub("", first, count=1).strip(), *row.cells[1:]])
                if self._separator is None and not rest.cells[0]:
                    rest.cells.pop(0)
                commented += [row] * (self._share(rest) >= 0.5)
            elif first[:1].isdigit() and len(row.cells) > 1 and row.cells != self.headings:
                kept.append(row)
            elif self._is_text(row):
                worded.append(row.line)
            else:
                kept.append(row)
        named = [r.line for r in commented if 0 not in self._data and re.match(r"#\w", r.cells[0])]
        others = [row.line for row in commented if row.line not in named]
        why = "as a comment. If # is part of a name, put the name in quotes, or else write '# '"
        self.remarks.warnings += left_out(named, why)
        self.remarks.notes += left_out(others, "as a comment") + left_out(worded, "as text")
        return kept

    def _is_text(self, row: Row) -> bool:
        """Such as a footer, the label of a group, or the headings once more."""
        filled = [*filter(None, row.cells)]
        if [*map(bare, row.cells)] == [*map(bare, self.headings)]:
            return True
        if self._separator is None:
            return set(self._kinds(row)) <= {"text", "gap"} and len(filled) != self._width
        is_prose = len(filled) == 1 and re.search(r"[ :]|^\W+$", filled[0])
        return bool(is_prose) and kind_of(filled[0]) == "text" and not filled[0][0].isdigit()

    def _without_totals(self, rows: list[Row]) -> list[Row]:
        kept: list[Row] = []
        totals, group = [], 0
        for row in rows:
            label = next(filter(None, row.cells))
            is_sum = label[0].isalpha() and _SUM.match(label)
            if not (is_sum or (label[0].isalpha() and _STATISTIC.fullmatch(label))):
                kept.append(row)
                continue
            # The label stands where a time or a coordinate should, or that place is empty.
            is_no_row = self._kinds(row)[0] not in DATA
            if is_no_row or (is_sum and any(self._equals(row, kept[k:], sum) for k in (0, group))):
                totals.append(row.line)
                group = len(kept)
                continue
            if is_sum and is_sum.end() == len(label.rstrip(" :")) and kept:
                raise InputError(
                    f"line {row.line}: {label!r} seems to sum up the rows, but is not their sum. "
                    "Delete that line, or give it another name."
                )
            if not is_sum and row is rows[-1] and self._equals(row, kept, np.mean):
                self.remarks.warnings.append(
                    f"Line {row.line} is read as a row named {label!r}, though it holds the mean "
                    "of the others. Delete it if it only sums them up."
                )
            kept.append(row)
        self.remarks.notes += left_out(totals, "as a summary of other rows")
        return kept

    def _equals(self, row: Row, others: list[Row], total: Callable[[list[float]], Any]) -> bool:
        """Whether any of its numbers is about the `total` of those in the other rows."""

        def number(one: Row, k: int) -> float:
            cell = without_brackets(one.cells[k]) if k < len(one.cells) else ""
            return to_number(cell, ".", True) or to_number(cell, ",", True) or 0.0

        wanted = {k: number(row, k) for k in self._data if others and number(row, k)}
        found = (total([number(one, k) for one in others]) / own for k, own in wanted.items())
        return any(abs(ratio - 1) < 0.005 for ratio in found)

    def _evened(self, rows: list[Row]) -> list[Row]:
        """Between blanks nothing shows which cell is missing, so such rows must be complete."""
        named, is_blank = len(self.headings), self._separator is None
        has_remarks = bool(named and REMARK_HEADING.fullmatch(bare(self.headings[-1])))
        width = named or (self._width if is_blank else max((len(r.cells) for r in rows), default=0))
        for row in rows:
            count, beyond = len(row.cells), [*filter(None, row.cells[width:])]
            is_short = is_blank and count < width - has_remarks
            is_long = beyond and (is_blank or "number" in map(kind_of, beyond))
            if is_short or (is_long and not (is_blank and has_remarks)):
                if named:
                    raise InputError(f"line {row.line} has {count} cells for {named} headings.")
                extra = (
                    f"{shown(beyond[0])} is one cell too many" if beyond else "a cell is missing"
                )
                raise InputError(f"line {row.line}: {extra}. Most lines have {width}.")
            row.cells[width:] = []
            row.cells.extend([""] * (width - count))
        return rows


def _has_time(cells: list[str]) -> bool:
    return any(TIME_HEADING.fullmatch(bare(cell)) for cell in cells)


def _joined(words: list[str], width: int) -> list[str]:
    """Headings between blanks: a unit belongs to the word before, and so may "time" to "date"."""
    names: list[str] = []
    for k, word in enumerate(word.rstrip(",;") for word in words):
        if len(names) + len(words) - k > width and names:
            is_open = sum(map(names[-1].count, "([")) > sum(map(names[-1].count, ")]"))
            is_clock = (bare(names[-1]), bare(word)) == ("date", "time")
            if word[:1] in "([" or is_open or is_clock:
                names[-1] += f" {word}"
                continue
        names.append(word)
    return names


def _tabs_only_align(rows: list[Row]) -> bool:
    """Whether several tabs in a row are one separator, as all lines then have equal cells."""
    return len({sum(map(bool, row.cells)) for row in rows if len(row.cells) > 1}) == 1


def _data_columns(rows: list[Row], is_blank: bool) -> tuple[int, list[int]]:
    """The usual count of cells in a row, and the columns that mostly hold numbers or dates."""
    rows = [row for row in rows if not row.is_comment or re.match(r"#\d", row.cells[0])]
    found = [[*map(kind_of, row.cells)] for row in rows[:: -1 - len(rows) // _LOOKED_AT]]
    if not (found := [kinds for kinds in found if set(kinds) & set(DATA)]):
        start = f" It starts with {shown(rows[0].text or rows[0].cells[0])}." if rows else ""
        raise InputError(f"it holds no rows of numbers.{start}")
    # A preamble can be longer than the table, so rows count by their data.
    weights, widths = [sum(kind in DATA for kind in kinds) ** 2 for kinds in found], Counter[int]()
    votes = Counter[int]()
    for kinds, weight in zip(found, weights, strict=True):
        widths[len(kinds)] += weight
        for k, kind in enumerate(kinds):
            # A column that is mostly empty says little of whether a line is a row.
            votes[k] += weight * (kind in DATA)
    width = max(widths, key=lambda count: (widths[count], -count)) if is_blank else max(widths)
    most = max(votes[k] for k in range(width))
    return width, [k for k in range(width) if 2 * votes[k] >= most]
