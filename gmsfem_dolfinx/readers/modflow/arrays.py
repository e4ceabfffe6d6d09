"""A field from MODFLOW's arrays, whose rows run from north to south."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..contents import Contents, Entry, Request, Shape
from ..tables import plain
from ..tables.wrapped import doubt_wrapping, row_length
from ..text import text_of
from .control_records import RECORD, Numbers, records_in
from .package import Package

# The names that PEST, flopy and the usual interfaces give an array in a file of its own.
_EXTERNAL = re.compile(r".*\.(ref|arr)|.*\.(npf|sto|ic|dis|rcha|evta)_\w+\.(txt|dat)", re.I)
_NORTH_FIRST = "MODFLOW's first row is put at high y"


def looks_like(head: str) -> bool:
    return RECORD.search(head) is not None


def is_external(path: Path) -> bool:
    return bool(_EXTERNAL.fullmatch(path.name.removesuffix(".gz")))


def read(path: Path, request: Request) -> Contents:
    if not (records := records_in(path, text := text_of(path))):
        return _external(path, request)
    package, warnings = Package(path, text, records), list[str]()
    if (name := package.find(request.name)) is None:  # the caller names the choices
        return Contents({one: Entry.of(np.empty(0)) for one in package.arrays})
    entry, notes = _array(package, name, request, warnings), []
    if (request.name or "").lower() != "vani" and (ratio := package.ratio_to(name)):
        other, powers = ratio
        if other not in package.arrays:
            raise InputError(f"its {name} is a ratio to {other}, which it does not have.")
        shape = entry.dims[::-1] if entry.size > 1 else request.shape
        whole = _array(package, other, replace(request, shape=shape), warnings)
        entry = _from_ratios(entry, whole, powers[:, None, None])
        notes.append(f"The package makes {name} a ratio to {other}, which is applied.")
    warnings += package.doubts(name, "scale" in request.given)
    notes.append(f"{_NORTH_FIRST}{', and its layer 1 at low z' * (len(entry.dims) == 3)}.")
    key = request.name or (name if len(package.arrays) > 1 else "")
    return Contents({key: entry}, notes=tuple(notes), warnings=tuple(dict.fromkeys(warnings)))


def _from_ratios(ratios: Entry, whole: Entry, powers: np.ndarray) -> Entry:
    """A layer with the power 0 holds the values themselves."""
    own, base = (one.array().reshape(-1, *ratios.dims[-2:]) * one.factor for one in (ratios, whole))
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.where(powers == 0, own, base * own**powers)
    return Entry.of(values.reshape(ratios.dims), backwards=(1,))


def _external(path: Path, request: Request) -> Contents:
    """The numbers that a package's OPEN/CLOSE points at."""
    table = plain.read(path, request)
    if table.is_on_map:
        return table
    entries = {name: replace(one, backwards=(1,)) for name, one in table.entries.items()}
    note = f"{_NORTH_FIRST}. Any factor that its package gives is not known here."
    return replace(table, entries=entries, notes=(*table.notes, note))


def _array(package: Package, name: str, request: Request, warnings: list[str]) -> Entry:
    records = package.arrays[name]
    parts = [record.numbers(warnings) for record in records]
    numbers, counts = [package.layers[one] for one in records], {*map(len, package.arrays.values())}
    if package.is_early and None not in numbers and numbers != [*range(1, len(records) + 1)]:
        # Only some layers have this array, such as the confined ones.
        by_layer = dict(zip(numbers, parts, strict=True))
        if not request.layer or request.layer not in by_layer or len(by_layer) < len(records):
            layers = ", ".join(map(str, numbers))
            raise InputError(f"its {name} is of the layers {layers}. Choose one with `layer`.")
        parts = [*[Numbers(np.array(np.nan))] * (request.layer - 1), by_layer[request.layer]]
    elif package.is_early and None in numbers and request.layer and len(records) < max(counts):
        raise InputError(f"only some layers have {name}. Label its records '# {name} layer N'.")
    return _entry(parts, request, warnings)


def _entry(records: list[Numbers], request: Request, warnings: list[str]) -> Entry:
    listed = [record for record in records if record.values.ndim]
    if len({record.values.size for record in listed}) > 1:
        raise InputError("its layers differ in their number of values.")
    shape, doubts = _shape(listed[0] if listed else None, len(records), request)
    warnings += doubts
    cells = math.prod(shape) // len(records)
    factors = {record.factor for record in records}
    factor = factors.pop() if len(factors) == 1 else 1.0
    layers = [np.broadcast_to(one.values * (one.factor / factor), cells) for one in records]
    values = np.concatenate(layers).reshape(shape[::-1])
    return Entry.of(values, backwards=(1,), factor=factor)


def _shape(record: Numbers | None, layers: int, request: Request) -> tuple[Shape, tuple[str, ...]]:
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
