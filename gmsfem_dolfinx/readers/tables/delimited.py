"""Rows of numbers under an optional title and header: the parser behind all text tables."""

import re
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from .. import limits
from ..tokens import chunks, is_number, not_a_number, shown, to_number
from .dialect import Dialect, find_dialect, find_separator, split

# A spreadsheet's error value starts like a comment but stands for a number.
_COMMENT = re.compile(
    r"""(?:^[ \t]*"?|[ \t])(?:\#(?!N/?[AV]\b|[A-Z/0]+[!?]|\#\#+[,;\t])"""
    r"|//|--(?=-|.{0,80}[A-Za-z]{2}|[ \t]*$)).*"
    r"|^[ \t]*[%!].*",
    re.M,
)
_LONG_LINE = 100_000
_FILLED = re.compile(r'[^\s,;|"]')
_MISSING = {"na", "n/a", "null", "none", "?"}


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # flat, row after row
    widths: np.ndarray  # of each row
    lines: np.ndarray  # of each row, from 1
    separator: str | None
    header: tuple[str, ...]  # one name for each column, or none
    #: The lines above the numbers, the header among them.
    titles: tuple[str, ...]
    comments: tuple[str, ...]

    def uneven(self) -> str | None:
        """Where the rows first differ in length, in words."""
        odd = np.flatnonzero(self.widths != self.widths[0])
        if not odd.size:
            return None
        return (
            f"line {self.lines[odd[0]]} has {self.widths[odd[0]]} values, "
            f"but line {self.lines[0]} has {self.widths[0]}"
        )

    def matrix(self) -> np.ndarray:
        if uneven := self.uneven():
            raise InputError(f"{uneven}.")
        return self.values.reshape(len(self.widths), -1)

    def columns(self) -> dict[str, np.ndarray]:
        """Columns by name, or by number from 1 where names are missing or repeated."""
        matrix = self.matrix()
        usable = len(set(self.header) - {""}) == matrix.shape[1]
        names = self.header if usable else [str(i + 1) for i in range(matrix.shape[1])]
        return dict(zip(names, matrix.T, strict=True))


def parse_table(
    text: str, decimal: str | None, *, one_column: bool = True, first_line: int = 1
) -> Table:
    """Read every number in `text`. Only lines above the first row may hold anything else."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is "." or ",", not {decimal!r}.')
    if not text.isascii():
        text = re.sub(r"(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d))", "'", text)
    top = _top_lines(text)
    rows = [line for _, line in top if _mostly_numbers(_COMMENT.sub("", line))]
    if not rows:
        found = f" It starts with {shown(top[0][1].strip())}." if top else ""
        raise InputError(f"it holds no rows of numbers.{found}")
    rows = [_COMMENT.sub("", row) for row in rows]
    # A title may hold a number or two, so rows of numbers alone have the say.
    rows = [row for row in rows if all(map(is_number, _words(row)))] or rows[-1:]
    separator = find_separator(rows, decimal, one_column)
    start, above = _find_start(top, separator, len(split(rows[:2][-1], separator)))

    first_line += text.count("\n", 0, start)
    body = text[start:]
    if any(mark in body for mark in ("#", "%", "!", "//", "--")):
        body = _COMMENT.sub("", body)
    dialect = find_dialect(body, first_line, separator, decimal)
    parts = []
    count = 0
    for line, piece in chunks(body, first_line):
        parts.append(_parse_plain(piece, line, dialect) or _parse_any(piece, line, dialect))
        count += parts[-1][0].size
        limits.check_count(count, "the table")
    if not count:
        raise InputError("it holds no rows of numbers.")
    values, widths, lines = (np.concatenate(part) for part in zip(*parts, strict=True))

    titles = [line for line in above if not _COMMENT.match(line)]
    comments = tuple(line for line in above if _COMMENT.match(line))
    if titles and separator and (named := len(split(titles[-1], separator))) > widths.max() > 1:
        raise InputError(
            f"the heading {shown(titles[-1])} has {named} columns, but the rows have "
            f"{widths.max()}. Fill the empty column, or start a title with #."
        )
    header = _header((titles or above)[::-1], separator, int(widths[0]))
    return Table(values, widths, lines, separator, header, tuple(titles), comments)


def _top_lines(text: str) -> list[tuple[int, str]]:
    """The first filled lines and where they start; long ones are cut at a separator."""
    top: list[tuple[int, str]] = []
    end = size = rows = 0
    while len(top) < limits.MAX_HEADER_LINES + 20 and (filled := _FILLED.search(text, end)):
        start = text.rfind("\n", 0, filled.start()) + 1
        end = text.find("\n", filled.start()) + 1 or len(text)
        line = text[start : min(end, start + _LONG_LINE)].rstrip("\n")
        if len(line) == _LONG_LINE:
            line = line[: max(map(line.rfind, ",;| \t"))]
        top.append((start, line))
        if not _COMMENT.match(line):
            size, rows = size + len(line), rows + 1
        if size > 50_000 and rows > 3:
            break
    return top


def _words(line: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', line)


def _mostly_numbers(line: str) -> bool:
    words = _words(line)
    return bool(words) and 2 * sum(map(is_number, words)) >= len(words)


def _find_start(
    top: list[tuple[int, str]], separator: str | None, width: int
) -> tuple[int, list[str]]:
    """Where the numbers start, and the lines above. A row with a typo is not a heading."""
    above: list[str] = []
    for start, line in top:
        cells = split(_COMMENT.sub("", line), separator)
        numbers = sum(bool(re.match(r"[-+\u2212.,]?\d\S*$", c)) or is_number(c) for c in cells)
        numbers += sum(c.lower() in _MISSING or c.startswith("#") for c in cells)
        if numbers or not above:  # under a header, dashes among words are a row of units
            numbers += cells.count("-")
        is_worded = 2 * numbers < len(cells) + (len(cells) != width)
        heading = not cells or (is_worded and not is_number(cells[0]))
        # pandas leaves the corner empty and numbers the columns.
        corner = split(line, separator or "\t") == ["", *map(str, range(max(width - 1, 1)))]
        if not (heading or corner):
            return start, above
        above.append(line)
    raise InputError("it holds no rows of numbers.")


def _header(candidates: list[str], separator: str | None, width: int) -> tuple[str, ...]:
    """Column names from the nearest line above the numbers; a row of units is passed over."""
    for line in candidates[:2]:
        line = re.sub(r"^\s*(#+|%|!|//|--) *", "", line)
        for mark in (separator, "\t", ",", ";", None):
            names = split(line, mark)
            if len(names) == width and not all(n[:1] in "([-" for n in names):
                return tuple(names)
    return ()


type _Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


def _parse_plain(piece: str, line: int, dialect: Dialect) -> _Rows | None:
    """NumPy's strict parser, twenty times faster, for even rows with nothing unusual."""
    if dialect.decimal == ",":
        if "." in piece or dialect.separator == ",":
            return None
        piece = piece.replace(",", ".")
    rows = piece.split("\n")
    try:
        block = np.loadtxt(rows, delimiter=dialect.separator, comments=None, ndmin=2)
    except ValueError:
        return None
    filled = np.flatnonzero(np.fromiter(map(len, map(str.strip, rows)), dtype=np.int64))
    return block.ravel(), np.full(len(block), block.shape[1], dtype=np.int32), line + filled


def _parse_any(piece: str, first_line: int, dialect: Dialect) -> _Rows:
    values, widths, lines = [], [], []
    for line, row in enumerate(piece.split("\n"), first_line):
        cells = split(row, dialect.separator)
        for column, cell in enumerate(cells, 1):
            value = to_number(cell, dialect.decimal, dialect.grouped)
            if not cell:
                raise InputError(f"line {line}: column {column} is empty.")
            if value is None and is_number(cell):
                raise not_a_number(line, cell, f'It does not fit decimal = "{dialect.decimal}".')
            if value is None:
                raise not_a_number(line, cell, "Correct it, or start a line of text with #.")
            values.append(value)
        if cells:
            widths.append(len(cells))
            lines.append(line)
    return np.array(values), np.array(widths, dtype=np.int32), np.array(lines, dtype=np.int64)
