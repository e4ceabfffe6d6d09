"""The shape of an Eclipse grid: the corners of its cells, and what those leave out."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import product

import numpy as np

from ...errors import InputError, unknown
from ..contents import Contents, Grid, Shape

# Corners that differ by less than this share of a cell are one. Decks round their numbers.
_SLACK = 1e-3
#: The unit of length in each system of units, in the order of their numbers in an .INIT file.
UNIT_OF = {"METRIC": "METRES", "FIELD": "FEET", "LAB": "CM"}
_METRES_IN = {"METRES": 1.0, "FEET": 0.3048, "CM": 0.01}

#: An array by its keyword, or None if the deck has none. Those of cells are indexed [k, j, i].
type Arrays = Callable[[str], np.ndarray | None]


def grid_of(shape: Shape, array: Arrays, keywords: Collection[str]) -> Grid:
    """The grid of a deck. It has no corners if the deck does not give the cells' size."""
    flags = array("ACTNUM")
    active = np.ones(shape[::-1], bool) if flags is None else flags != 0
    if "ZCORN" in keywords:
        return _corner_point(shape, array, active, "PINCH" in keywords)
    dx, dy, dz = (_widths(array, axis, shape) for axis in range(3))
    if dx is None or dy is None or (dz is None and shape[2] > 1):
        return Grid()
    lines = [dx[0, 0], dy[0, :, 0]]
    if not (np.allclose(dx, lines[0], 1e-6, 0) and np.allclose(dy, lines[1][:, None], 1e-6, 0)):
        return Grid(flaws=("a DX that varies along y or z, or a DY that varies along x or z",))
    dz = np.ones_like(dx) if dz is None else np.broadcast_to(dz, shape[::-1])
    return _block_centred(lines, dz, array, active, "PINCH" in keywords)


def in_unit_of_deck(contents: Contents, own: str | None, system: str | None) -> Contents:
    """With the lengths that GRIDUNIT gives in its `own` unit put into the deck's."""
    if own is None or system is None:
        return contents
    if own not in _METRES_IN:
        raise unknown("GRIDUNIT", own, _METRES_IN)
    if (factor := _METRES_IN[own] / _METRES_IN[UNIT_OF[system]]) == 1:
        return contents
    grid, note = (
        contents.grid,
        f"The grid's {own} are converted to the {UNIT_OF[system]} of {system}.",
    )
    grid = grid if grid.corners is None else replace(grid, corners=factor * grid.corners)
    spacing = contents.spacing and tuple(factor * width for width in contents.spacing)
    return replace(contents, grid=grid, spacing=spacing, notes=(*contents.notes, note))


def _widths(array: Arrays, axis: int, shape: Shape) -> np.ndarray | None:
    name = "D" + "XYZ"[axis]
    if (found := array(name)) is not None or (found := array(name + "V")) is None:
        return found
    if found.size != shape[axis]:
        raise InputError(f"{name}V has {found.size:,} values for {shape[axis]:,} cells.")
    return np.broadcast_to(found.reshape(-1, *[1] * axis), shape[::-1])


def _block_centred(
    lines: list[np.ndarray], thickness: np.ndarray, array: Arrays, active: np.ndarray, bridges: bool
) -> Grid:
    """Neighbors are joined whatever their depths, so a corner takes the mean of its columns."""
    if (tops := array("TOPS")) is None:
        tops = np.zeros_like(thickness[:1])
    flaws = _pinch_outs(thickness <= 0, active, bridges)
    if len(tops) > 1:
        gaps = abs(np.diff(tops, axis=0) - thickness[: len(tops) - 1])
        flaws += counted(gaps > 10 * _SLACK * thickness.max(), "gap{s} between layers")
    depths = tops[:1] + np.cumsum(np.pad(thickness, ((1, 0), (0, 0), (0, 0))), axis=0)
    for axis in (1, 2):
        depths = np.pad(depths, [(1, 1) if k == axis else (0, 0) for k in range(3)], "edge")
        depths = (np.delete(depths, 0, axis) + np.delete(depths, -1, axis)) / 2
    x, y = (np.cumsum([0, *line]) for line in lines)
    return Grid(np.stack(np.broadcast_arrays(x, y[:, None], depths), axis=3), (), flaws)


def _corner_point(shape: Shape, array: Arrays, active: np.ndarray, bridges: bool) -> Grid:
    """The nodes of a corner-point grid, from the pillars in COORD and the depths in ZCORN."""
    (nx, ny, nz), pillars, depths = shape, array("COORD"), array("ZCORN")
    for name, values, size in (
        ("COORD", pillars, 6 * (nx + 1) * (ny + 1)),
        ("ZCORN", depths, 8 * math.prod(shape)),
    ):
        if values is None or values.size != size:
            raise InputError(f"{name} needs {size:,} values for this grid.")
    assert pillars is not None and depths is not None
    depths = depths.reshape(nz, 2, ny, 2, nx, 2)
    thickness = depths[:, 1] - depths[:, 0]
    thickness *= 1 if thickness.sum() >= 0 else -1
    slack = _SLACK * np.median(thickness.mean(axis=(2, 4))[active]) if active.any() else 0.0
    flaws = _pinch_outs(thickness.min(axis=(2, 4)) <= 0, active, bridges)

    faults = 0
    for axis in range(3):
        cells = np.moveaxis(depths, (2 * axis, 2 * axis + 1), (0, 1))
        both = np.moveaxis(active, axis, 0)
        is_apart = abs(cells[1:, 0] - cells[:-1, 1]).max(axis=(2, 4)) > slack
        is_apart &= both[1:] & both[:-1]
        flaws += counted(is_apart, "gap{s} between layers") if axis == 0 else ()
        faults += int(is_apart.sum()) * (axis > 0)

    # Inactive cells often hold nonsense, and decide only the corners that no active cell has.
    z = np.zeros((nz + 1, ny + 1, nx + 1))
    for cells, (k, j, i) in product((~active, active), product((0, 1), repeat=3)):
        np.copyto(z[k : k + nz, j : j + ny, i : i + nx], depths[:, k, :, j, :, i], where=cells)
    is_torn = np.zeros_like(active)
    for k, j, i in product((0, 1), repeat=3):
        is_torn |= abs(z[k : k + nz, j : j + ny, i : i + nx] - depths[:, k, :, j, :, i]) > 4 * slack
    torn = counted(faults, "cell face{s} on faults")
    if not (torn or flaws):
        torn = counted(is_torn & active, "cell{s} on faults")

    top, bottom = pillars.reshape(ny + 1, nx + 1, 2, 3).transpose(2, 0, 1, 3)
    height = bottom[..., 2] - top[..., 2]
    share = (z - top[..., 2]) / np.where(height == 0, np.inf, height)
    corners = top + share[..., None] * (bottom - top)
    corners[..., 2] = z
    return Grid(corners, torn, flaws)


def _pinch_outs(is_flat: np.ndarray, active: np.ndarray, bridges: bool) -> tuple[str, ...]:
    """With PINCH, a simulator also joins the active cells above and below a flat, inactive one."""
    above, below = (np.maximum.accumulate(one, axis=0) for one in (active, active[::-1]))
    return counted(is_flat & (active | bridges & above & below[::-1]), "pinched-out cell{s}")


def counted(marks: np.ndarray | int, what: str) -> tuple[str, ...]:
    """A phrase with the number of marks, unless there are none. {s} stands for a plural's s."""
    count = int(np.sum(marks))
    return (f"{count:,} {what.format(s='s' * (count > 1))}",) if count else ()
