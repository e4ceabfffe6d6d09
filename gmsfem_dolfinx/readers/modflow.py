"""MODFLOW arrays under their control records, alone or in a package file.

MODFLOW 6 writes `INTERNAL FACTOR 2`, and earlier versions `INTERNAL 2 (10E12.4) -1` or a record
in fixed columns. Each record is one layer, or a whole array. Rows run from north to south.
"""

import math
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..errors import InputError
from .contents import Contents, Entry, Request, Shape
from .eclipse.syntax import Keyword
from .limits import check_count
from .tables.wrapped import doubt_wrapping, row_length
from .text import text_of
from .tokens import not_a_number, shown, to_number

_RECORD = re.compile(
    r"^[ \t]*(?:(?P<word>INTERNAL(?=[ \t]*$|[ \t]+(?:FACTOR|IPRN|[-+.\d#]))|OPEN/CLOSE(?=\s)"
    r"|(?:CONSTANT|EXTERNAL)(?=[ \t]+[-+.\d]))"
    r"|(?P<unit>-?\d+)[ \t]+(?=[-+.\d][-+.\dED]*"
    r"(?:[ \t]*\((?:FREE|BINARY|\d*[EFGI][SN]?\d)|[ ]{20,}-?\d+[ ]*#[a-z])))"
    r"(?P<rest>.*)",
    re.M | re.I,
)
_FORMAT = re.compile(r"\(\d*(?:\dP,?\d*)?([EFGDI])[SN]?(\d+)(?:\.(\d+))?\)", re.I)
_NAME = re.compile(r"^[ \t]*([a-z]\w*)(?:[ \t]+LAYERED)?\s*\Z", re.M | re.I)
_WORDS = re.compile(r"^[ \t]*(?!nan\b|inf\b)[a-z]", re.M | re.I)


@dataclass(frozen=True)
class _Record:
    #: The numbers as stored. A constant has no axis.
    values: np.ndarray
    factor: float = 1.0
    #: How many numbers each line has.
    widths: tuple[int, ...] = ()


def looks_like(head: str) -> bool:
    return _RECORD.search(head) is not None


def read(path: Path, request: Request) -> Contents:
    text, arrays = text_of(path), dict[str, list[tuple[re.Match[str], int]]]()
    matches, name, before = list(_RECORD.finditer(text)), "", 0
    for match, end in zip(matches, [*(m.start() for m in matches[1:]), len(text)], strict=False):
        if named := _NAME.search(text, max(before, match.start() - 200), match.start()):
            name = named[1]
        elif label := re.search(r"#\s*([a-z]\w*?)(?:_layer|\d*\b)", match["rest"], re.I):
            name = label[1]
        arrays.setdefault(name, []).append((match, end))
        before = match.end()
    if not arrays:
        raise InputError("it has no control record, such as INTERNAL or CONSTANT.")
    if len(arrays) == 1 and request.name is None:
        arrays = {"": arrays[name]}
    wanted = [one for one in arrays if request.name is None or one.lower() == request.name.lower()]
    if len(wanted) != 1:  # the caller names the choices
        return Contents({one: Entry.of(np.empty(0)) for one in arrays})
    records = [_record(path, text, *place) for place in arrays[wanted[0]]]
    entry, warnings = _entry(records, request)
    layers = ", and its layer 1 at low z" if len(entry.dims) == 3 else ""
    note = f"MODFLOW's first row is put at high y{layers}."
    return Contents({wanted[0]: entry}, notes=(note,), warnings=warnings)


def _record(path: Path, text: str, match: re.Match[str], end: int) -> _Record:
    line, rest = text.count("\n", 0, match.start()) + 1, match["rest"].partition("#")[0]
    kind = (match["word"] or ("CONSTANT" if match["unit"] == "0" else "INTERNAL")).upper()
    if kind == "EXTERNAL" or "BINARY" in rest.upper():
        raise InputError(
            f"line {line}: {shown(match[0].strip())} points to a unit number or a binary file. "
            "Write the array as text, under INTERNAL or OPEN/CLOSE."
        )
    words = re.findall(r"""'[^']*'|"[^"]*"|\([^)]*\)|[^\s,(]+""", rest)
    body, first_line = text[match.end() : end], line
    if kind == "OPEN/CLOSE":
        name = words.pop(0).strip("'\"").replace("\\", "/") if words else ""
        if not (path.parent / name).is_file():
            raise InputError(f"line {line}: there is no file {path.parent / name}.")
        body, first_line = text_of(path.parent / name), 1
    elif following := _WORDS.search(body):
        body = body[: following.start()]
    keys = [word.upper() for word in words]
    if "FACTOR" in keys:
        words = words[keys.index("FACTOR") + 1 :]
    elif keys[:1] == ["IPRN"] or (not keys and kind != "CONSTANT"):
        words = ["1"]
    word = words[0] if words else ""
    if (number := to_number(word)) is None:
        raise not_a_number(line, word)
    if kind == "CONSTANT":
        return _Record(np.array(number))
    rows = _rows(body, first_line, _FORMAT.search(rest))
    if not rows:
        raise InputError(f"line {line}: no numbers follow {shown(match[0].strip())}.")
    # To MODFLOW, a factor of 0 means none.
    return _Record(np.concatenate(rows), number or 1.0, tuple(map(len, rows)))


def _rows(body: str, first_line: int, form: re.Match[str] | None) -> list[np.ndarray]:
    rows, count = [], 0
    for line, row in enumerate(body.split("\n"), first_line):
        row = row.partition("#")[0].rstrip()
        if form and row and int(form[2]) and not len(row) % int(form[2]):
            # In fixed columns numbers may touch, and one with no point has implied decimals.
            cells = [row[a:b].strip() for a, b in pairwise(range(0, len(row) + 1, int(form[2])))]
            if all(to_number(cell) is not None for cell in cells):
                shift = f"e-{form[3]}" if form[3] and form[1] not in "iI" else ""
                row = " ".join(c + shift * bool(re.fullmatch(r"[-+]?\d+", c)) for c in cells)
        if row:
            rows.append(Keyword("the array", line, body=row.replace(",", " ")).expand())
            check_count(count := count + len(rows[-1]))
    return rows


def _entry(records: list[_Record], request: Request) -> tuple[Entry, tuple[str, ...]]:
    listed = [record for record in records if record.values.ndim]
    if len({record.values.size for record in listed}) > 1:
        raise InputError("its layers differ in their number of values.")
    shape, warnings = _shape(listed[0] if listed else None, len(records), request)
    cells = math.prod(shape) // len(records)
    factors = {record.factor for record in records}
    factor = factors.pop() if len(factors) == 1 else 1.0
    layers = [np.broadcast_to(one.values * (one.factor / factor), cells) for one in records]
    values = np.concatenate(layers).reshape(shape[::-1])
    return Entry.of(values, backwards=(1,), factor=factor), warnings


def _shape(record: _Record | None, layers: int, request: Request) -> tuple[Shape, tuple[str, ...]]:
    more, grid = (layers,) * (layers > 1), request.grid
    if grid and layers > 1 and (record is None or record.values.size == grid[0] * grid[1]):
        return (*grid[:2], layers), ()
    if grid and layers == 1 and (record is None or record.values.size == math.prod(grid)):
        return grid, ()
    if record and not request.shape:
        size, widths = record.values.size, np.array(record.widths)
        if np.ptp(widths) and (length := row_length(widths)):
            return (length, size // length, *more), ()
        if not np.ptp(widths) and min(len(widths), widths[0]) > 1:
            warnings = doubt_wrapping(record.values.reshape(len(widths), -1), request.size, True)
            return (int(widths[0]), len(widths), *more), warnings
    count = f"{record.values.size:,} values" if record else "one value"
    raise InputError(
        f"its array has {count} in each of {layers} record{'s' * (layers > 1)}, which do not say "
        "their grid or fit the one given. Give shape = [ncol, nrow] or [ncol, nrow, nlay]."
    )
