"""Wells from a table, a row each."""

from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import InputError, unknown
from ..problem.conditions import Well, check_well
from ..readers.limits import reading
from ..readers.tables.records import Record, read_records

_KEYS = ("rate", "pressure", "radius", "skin", "open", "share")
_PLACES = ("x", "y", "z", "x2", "y2", "z2")
_OTHER_NAMES = {"well": "name", "id": "name", "top": "z", "bottom": "z2", "bhp": "pressure"}
_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks")


def read_wells(
    path: str | PathLike[str],
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    **defaults: Any,
) -> list[Well]:
    """Read a text table or a workbook; docs/file-formats.md lists its columns. Serial.

    `defaults` are arguments of `Well`, for the rows that leave them empty.
    """
    for key in set(defaults) - set(_KEYS):
        raise unknown("key for a table of wells", key, _KEYS)
    with reading(path := Path(path)):
        wells = []
        records = read_records(path, ("name", "well", "id", *_REMARKS), decimal, sheet)
        for line, record in records.items():
            try:
                wells.append(_well(record, defaults))
            except InputError as error:
                raise InputError(f"line {line}: {error}") from None
        return wells


def _well(record: Record, defaults: dict[str, Any]) -> Well:
    row: dict[str, Any] = {_OTHER_NAMES.get(key, key): value for key, value in record.items()}
    if len(row) < len(record):
        raise InputError("two of its columns mean the same.")
    for key in set(row) - {"name", *_PLACES, *_KEYS, *_REMARKS}:
        raise unknown("column", key, ("name", *_PLACES, *_KEYS))
    axes = "xyz"[: 2 + ("z" in row or "z2" in row)]
    if missing := [key for key in ("name", *axes) if key not in row]:
        raise InputError(f"the well has no {missing[0]}.")
    if worded := [key for key in _PLACES if isinstance(row.get(key), str)]:
        raise InputError(f"{worded[0]} must be a number; got {row[worded[0]]!r}.")
    at, to = ([row.get(axis + end, row[axis]) for axis in axes] for end in ("", "2"))
    keys = {key: row[key] for key in _KEYS if key in row}
    # A row's own rate or pressure displaces both defaults.
    displaced = ("rate", "pressure") if keys.keys() & {"rate", "pressure"} else ()
    keys = {key: value for key, value in defaults.items() if key not in displaced} | keys
    well = Well(row["name"], at, to=None if to == at else to, **keys)
    check_well(well)
    return well
