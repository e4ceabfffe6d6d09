"""The steps by which a deck fills and changes its arrays."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..contents import Shape
from ..limits import MAX_EDITED_CELLS
from ..tokens import shown, to_number
from .syntax import Keyword

type Box = tuple[int | None, ...]  # i1, i2, j1, j2, k1, k2 from 1; None is the grid's end
WHOLE: Box = (None,) * 6

_ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}


@dataclass(frozen=True)
class Step:
    action: str  # "data", or the keyword that edits
    target: str
    where: str  # the start of a message: file and line
    box: Box = WHOLE
    data: Keyword | None = None
    operand: str | None = None  # a number, or the array that COPY reads

    @property
    def replaces(self) -> bool:
        return self.action in ("data", "EQUALS", "COPY") and self.box == WHOLE


def parse_box(items: tuple[str | None, ...], where: str) -> Box:
    for item in items:
        if item is not None and not (item.isascii() and item.isdigit() and len(item) < 10):
            raise InputError(f"{where}: {shown(item)} is not a cell index. Is a / missing?")
    if len(items) > 6:
        raise InputError(f"{where}: a box has six indices, not {len(items)}.")
    return tuple(None if item is None else int(item) for item in (*items, *WHOLE)[:6])


def steps_for(name: str, steps: list[Step]) -> list[Step]:
    """The steps that decide an array's final values, so that no other one is ever built."""
    live, needed = {name}, []
    for step in reversed(steps):
        if step.target in live or (step.target == "*" and live):
            needed.append(step)
            if step.replaces:
                live.discard(step.target)
            if step.action == "COPY" and step.operand:
                live.add(step.operand)
    return needed[::-1]


def evaluate(name: str, steps: list[Step], grid: Shape | None, size: int) -> np.ndarray:
    """Run the steps for one array of `size` cells, on `grid` = (nx, ny, nz) if that is known."""
    arrays: dict[str, np.ndarray] = {}
    # Cells without a value are tracked apart from NaN, which a file may hold.
    given: dict[str, np.ndarray] = {}
    dims = grid[::-1] if grid else (size,)
    cells = np.broadcast_to(0, dims)  # takes no memory, and only counts the cells of a region
    work = sum(cells[_region(step, grid)].size for step in steps)
    if work > max(MAX_EDITED_CELLS, 10 * size):
        raise InputError(
            f"{len(steps):,} edits of {name} touch {work:,} cells; "
            f"the limit is {MAX_EDITED_CELLS:,}. Export the final {name} instead."
        )
    for step in steps:
        if step.action not in ("data", "EQUALS", "COPY", *_ARITHMETIC):
            raise InputError(
                f"{step.where}: {step.action} may change {name}, and is not supported. "
                f"Export the final {name} from your simulator or pre-processor."
            )
        region = _region(step, grid)
        if step.target not in arrays:
            arrays[step.target], given[step.target] = np.zeros(dims), np.zeros(dims, bool)
            if step.target in ("ACTNUM", "NTG") or step.target.startswith("MULT"):  # 1 by default
                arrays[step.target][...], given[step.target][...] = 1, True
        part = arrays[step.target][region]
        if step.data is not None:
            if step.data.size != part.size:
                raise InputError(
                    f"{step.where}: {step.target} has {step.data.size:,} values "
                    f"for {part.size:,} cells."
                )
            part[...] = step.data.expand().reshape(part.shape)
        elif step.action == "EQUALS":
            part[...] = _number(step)
        else:
            source = step.operand or "" if step.action == "COPY" else step.target
            if source not in given or not given[source][region].all():
                raise InputError(f"{step.where}: {step.action} uses {source} before it has values.")
            if step.action == "COPY":
                part[...] = arrays[source][region]
            else:
                with np.errstate(all="ignore"):
                    _ARITHMETIC[step.action](part, _number(step), out=part)
        given[step.target][region] = True
    if missing := size - np.count_nonzero(given[name]):
        raise InputError(f"{name} is given no value in {missing:,} of its {size:,} cells.")
    return arrays[name]


def _number(step: Step) -> float:
    value = to_number(step.operand or "")
    if value is None or not math.isfinite(value):
        raise InputError(f"{step.where}: {step.action} takes a number, not {step.operand!r}.")
    return value


def _region(step: Step, grid: Shape | None) -> tuple[slice, ...]:
    if step.box == WHOLE:
        return (slice(None),)
    if grid is None:
        raise InputError(f"{step.where}: a box needs the grid. Give shape = [nx, ny, nz].")
    region = []
    for axis, n, first, last in zip("IJK", grid, step.box[::2], step.box[1::2], strict=True):
        first, last = 1 if first is None else first, n if last is None else last
        if not 1 <= first <= last <= n:
            raise InputError(
                f"{step.where}: the box runs from {axis} = {first} to {last}, "
                f"but the grid from 1 to {n}."
            )
        region.append(slice(first - 1, last))
    return tuple(region[::-1])
