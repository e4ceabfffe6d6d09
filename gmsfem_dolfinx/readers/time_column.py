"""Find the column of a table that holds the time, and move it to the front."""

import re

from ..errors import InputError
from .dialect import split
from .headings import bare, role_of
from .limits import MAX_HEADER_LINES

DATE_HEADING = re.compile(r"date.*|datum|timestamp|yyyymmdd")
TIME_HEADING = re.compile(
    rf"t|time(?:[ _].*)?|(?:second|minute|hour|day|week|month|year)s?|{DATE_HEADING.pattern}"
)


def is_heading(text: str, name: object) -> bool:
    """Whether a name of digits is a heading, as a well's may be, and not a column's number."""
    return str(name) in re.split(r'[,;\t"]', text.lstrip().partition("\n")[0])


def time_first(text: str, time: str | int | None) -> tuple[str, list[int]]:
    """The table with the time as its first column and without row numbers, and its old columns."""
    lines = text.split("\n", MAX_HEADER_LINES)[:MAX_HEADER_LINES]
    filled = [line for line in lines if line.strip(' \t,;"') and not line.startswith("sep=")]
    rows = [line for line in filled if re.search(r'(?:^|[\s,;|])"?[-+.]?\d', line)]
    rows = [line for line in rows if not line.lstrip().startswith(("#", "%", "!", "--", "//"))]
    if not rows:
        return text, []
    separator = next((mark for mark in ";\t|," if mark in rows[-1]), None)
    width, header, at = len(split(rows[-1], separator)), list[str](), None
    for line in filled:
        cells = split(re.sub(r"^\s*# +", "", line), separator)
        if not line.lstrip().startswith("#") and 2 * sum(map(_is_datum, cells)) > len(cells):
            break
        # R leaves out the heading of its row names.
        cells = [""] * (len(cells) + 1 == width and line.startswith('"')) + cells
        if len(cells) >= width and (found := _time_column(cells, time)) is not None:
            header, at, heading = cells, found, line
            break
    if at is None and time is not None:
        if not (str(time).isdigit() and 1 <= int(time) <= width):
            raise InputError(f"time = {time!r}, but it has no such column.")
        at = int(time) - 1
    if not at:
        return text, []
    count = len(header) or width
    before = [k for k in range(at) if not (header and role_of(header[k]) in ("number", "j"))]
    order = [*range(at, count), *before]

    def moved(line: str) -> str:
        cells = header if header and line == heading else split(line, separator)
        if len(cells) <= at or (cells is not header and line.lstrip().startswith("#")):
            return line
        cells = [cells[k] if k < len(cells) else "" for k in order]
        mark = separator or " "
        return mark.join(f'"{cell}"' if mark in cell else cell for cell in cells)

    return "\n".join(map(moved, text.split("\n"))), order


def _is_datum(cell: str) -> bool:
    return bool(re.match(r"[-+.]?\d", cell))


def _time_column(header: list[str], time: str | int | None) -> int | None:
    names = [bare(heading) for heading in header]
    if time is not None:
        if bare(str(time)) in names and not isinstance(time, int):
            return names.index(bare(time))
        is_number = str(time).isdigit() and 1 <= int(time) <= len(names)
        return int(time) - 1 if is_number and not _is_datum(header[int(time) - 1]) else None
    for k, name in enumerate(names):
        # After a column that may be the time, a capital T is more likely a temperature.
        is_temperature = name == "t" and header[k][0] == "T"
        if is_temperature and any(role_of(one) != "number" for one in header[:k]):
            continue
        if TIME_HEADING.fullmatch(name):
            return k
    return None
