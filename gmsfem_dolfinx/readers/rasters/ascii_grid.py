"""Esri and GRASS ASCII grids: lines of keys, and then the rows from north to south."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError, unknown
from ..cache import remembered
from ..contents import Contents, Entry, Request
from ..labels import masked
from ..limits import check_count
from ..tables.delimited import parse_table
from ..text import text_of
from ..tokens import not_a_number, to_number
from .georeference import on_map, system_beside

_ESRI = "ncols nrows xllcorner yllcorner xllcenter yllcenter cellsize dx dy nodata_value nodata"
_GRASS = "rows cols north south east west null type multiplier"
_KEYS = (*_ESRI.split(), *_GRASS.split())
_LINE = re.compile(
    r"(?:\s*#.*\n)*\s*(?!nan\b|inf\b)([a-z_]+)[ \t:=,;]+([^\s;]*?)[ \t,;]*\n", re.I | re.A
)


def _header(text: str) -> tuple[dict[str, str], int]:
    """The keys' values as text, and where the numbers start."""
    keys, at = dict[str, str](), 0
    while len(keys) <= len(_KEYS) and (line := _LINE.match(text, at)):
        keys[line[1].lower().replace("centre", "center")], at = line[2], line.end()
    return keys, at


def looks_like(head: str) -> bool:
    keys = set(_header(head)[0])
    return {"ncols", "nrows"} <= keys or {"north", "rows", "cols"} <= keys


def read(path: Path, request: Request) -> Contents:
    return on_map(remembered(_parse, path, request.decimal), system_beside(path))


def _parse(path: Path, decimal: str | None) -> Contents:
    text = text_of(path)
    words, start = _header(text)
    body, null = text[start:], words.get("null", "*" if "north" in words else "nan")
    if to_number(null) is None:
        body, words["null"] = body.replace(null, "nan"), "nan"
    keys = {}
    for line, (key, word) in enumerate(words.items(), 1):
        if key not in _KEYS:
            raise unknown("key in its header", key, _KEYS)
        if (number := to_number(word.replace(",", "."))) is not None:
            keys[key] = number
        elif key != "type":
            raise not_a_number(line, word)
    counts = [keys.get(f"n{key}", keys.get(key, 0.0)) for key in ("cols", "rows")]
    if not all(n >= 1 and n.is_integer() for n in counts):
        raise InputError("its header must give ncols and nrows as whole numbers.")
    nx, ny = map(int, counts)
    check_count(nx * ny)
    first_line = text.count("\n", 0, start) + 1
    table = parse_table(body, decimal, one_column=nx == 1, first_line=first_line)
    if table.titles or table.values.size != nx * ny:
        raise InputError(f"its header gives {nx} x {ny} cells, but {table.values.size:,} follow.")
    markers = [keys[key] for key in ("nodata_value", "nodata", "null") if key in keys]
    values = masked(table.values.reshape(ny, nx), [np.nan, *markers])
    entries = {"": Entry.of(values, backwards=(1,), factor=keys.get("multiplier", 1.0))}
    return Contents(entries, *_place(keys, nx, ny), is_on_map=True)


def _place(keys: dict[str, float], nx: int, ny: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The cells' size and the low corner, with NaN for what the header leaves out."""

    def key(name: str, otherwise: float = np.nan) -> float:
        return keys.get(name, otherwise)

    if "north" in keys:
        spacing = (key("east") - key("west")) / nx, (key("north") - key("south")) / ny
        return spacing, (key("west"), key("south"))
    spacing = key("dx", key("cellsize")), key("dy", key("cellsize"))
    return spacing, tuple(
        key(f"{axis}llcorner", key(f"{axis}llcenter") - width / 2)
        for axis, width in zip("xy", spacing, strict=True)
    )
