"""Wells and probes from a table, a row each."""

import difflib
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

from ...errors import InputError, unknown
from ...problem.conditions import Well, check_well
from ...readers.contents import listed
from ...readers.headings import REMARK_HEADING, role_of
from ...readers.limits import prefixed, reading
from ...readers.sheets.outline import Remarks
from ...readers.sheets.rates import warn_of
from ...readers.sheets.records import Record, Records

_KEYS = ("rate", "pressure", "radius", "skin", "open", "share")
_PLACES = ("x", "y", "z", "x2", "y2", "z2")
_OTHER_NAMES = {"top": "z", "bottom": "z2", "bhp": "pressure"}
# A heading that is this much like a missing one is taken for a typing error.
_ALIKE = 0.8


def read_wells(
    path: str | PathLike[str],
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    nodata: Any = None,
    **defaults: Any,
) -> list[Well]:
    """Read a text table or a workbook; docs/file-formats.md lists its columns. Serial.

    `defaults` are arguments of `Well`, for the rows that leave them empty.
    """
    wells, remarks = wells_in(Path(path), decimal, sheet, nodata, **defaults)
    warn_of(Path(path), remarks)
    return wells


def wells_in(
    path: Path,
    decimal: str | None = None,
    sheet: str | None = None,
    nodata: Any = None,
    **defaults: Any,
) -> tuple[list[Well], Remarks]:
    for key in set(defaults) - set(_KEYS):
        raise unknown("key for a table of wells", key, _KEYS)
    with reading(path):
        table, wells = Records(path, decimal, sheet), []
        keys = _keys(table, (*_PLACES, *_KEYS), _OTHER_NAMES)
        for line, record in table.read(keys, _KEYS, nodata).items():
            with prefixed(f"line {line}: "):
                wells.append(_well(record, defaults))
        return wells, table.remarks


def probes_in(
    path: Path, decimal: str | None = None, sheet: str | None = None, nodata: Any = None
) -> tuple[list[Record], Remarks]:
    """Each has a `name`, its point `at`, and any `observed` number and `uncertainty`."""
    with reading(path):
        table, probes = Records(path, decimal, sheet), []
        keys = _keys(table, (*"xyz", "observed", "uncertainty"), {})
        for line, record in table.read(keys, (), nodata).items():
            with prefixed(f"line {line}: "):
                at = [record[axis] for axis in _axes(record, "probe")]
            probes.append({key: record[key] for key in record if key not in "xyz"} | {"at": at})
        return probes, table.remarks


def _keys(table: Records, valid: Collection[str], other_names: dict[str, str]) -> dict[int, str]:
    """What each column stands for. The others get a note."""
    keys = {k: other_names.get(name, name) for k, name in table.headings.items()}
    keys = {k: key for k, key in keys.items() if key in valid}
    if (named := table.name_column(keys)) is not None:
        keys[named] = "name"
    for k, heading in table.headings.items():
        # A depth or an elevation need not be measured as z is.
        axis = role_of(heading) if "z" in heading or role_of(heading) != "z" else None
        if k not in keys and axis in ("x", "y", "z") and axis not in map(table.headings.get, keys):
            keys[k] = axis
    missing = [key for key in ("name", *valid) if key not in keys.values()]
    others = {k: name for k, name in table.headings.items() if k not in keys and name}
    for name in others.values():
        if difflib.get_close_matches(name, missing, 1, _ALIKE):
            raise unknown("column", name, ("name", *valid))
    if unused := [name for name in others.values() if not REMARK_HEADING.fullmatch(name)]:
        text = f"These columns are not used: {listed(unused)}."
        if {"rate", "pressure"} <= set(missing) and table.numeric & set(others):
            table.remarks.warnings.append(f"{text} If one holds the rates, head it 'rate'.")
        else:
            table.remarks.notes.append(text)
    return keys


def _axes(record: Record, what: str) -> str:
    axes = "xyz"[: 2 + ("z" in record or "z2" in record)]
    if missing := [key for key in ("name", *axes) if key not in record]:
        raise InputError(f"the {what} has no {missing[0]}.")
    return axes


def _well(row: Record, defaults: dict[str, Any]) -> Well:
    axes = _axes(row, "well")
    at = [row[axis] for axis in axes]
    to: list[Any] = [row.get(f"{axis}2", row[axis]) for axis in axes]
    keys = {key: row[key] for key in _KEYS if key in row}
    # A row's own rate or pressure displaces both defaults.
    displaced = ("rate", "pressure") if keys.keys() & {"rate", "pressure"} else ()
    keys = {key: value for key, value in defaults.items() if key not in displaced} | keys
    well = Well(row["name"], at, to=None if to == at else to, **keys)
    check_well(well)
    return well
