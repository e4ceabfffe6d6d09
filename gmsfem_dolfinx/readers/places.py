"""Where a field's cells lie: from a file's coordinates to a spacing and an origin, or corners."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from .contents import Contents, Entry, Grid

# Coordinates are often rounded, or stored in single precision. This is a share of a cell.
_ROUNDING = 0.05
IN_DEGREES = "Its coordinates are degrees, which give no lengths. Project it to give it a size."


def is_even(centres: np.ndarray) -> bool:
    line = np.linspace(centres[0], centres[-1], len(centres))
    return bool(abs(centres - line).max() <= _ROUNDING * abs(line[1 % len(line)] - line[0]))


def edges_around(centres: np.ndarray) -> np.ndarray:
    """The edges of cells with these increasing centres. Those of a lone cell are not known."""
    if len(centres) == 1:
        return np.full(2, np.nan)
    if is_even(centres):
        half = (centres[-1] - centres[0]) / (len(centres) - 1) / 2
        return np.linspace(centres[0] - half, centres[-1] + half, len(centres) + 1)
    inner = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - inner[0], *inner, 2 * centres[-1] - inner[-1]])


def between_edges(contents: Contents, edges: Sequence[np.ndarray]) -> Contents:
    """Place the contents on cells with these increasing `edges` along each axis, fastest first."""
    widths = [np.diff(line) for line in edges]
    if not any(np.ptp(one) > 1e-6 * one[0] for one in widths):
        spacing = tuple(float((line[-1] - line[0]) / (len(line) - 1)) for line in edges)
        origin = tuple(float(line[0]) for line in edges)
        return replace(contents, spacing=spacing, origin=origin, is_on_map=True)
    unit = np.arange(2.0)
    lines = [unit if np.isnan(line[0]) else line for line in (*edges, unit)[:3]]
    corners = np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=3)
    return replace(contents, grid=Grid(corners), is_on_map=True)


def by_affine_map(contents: Contents, origin: np.ndarray, steps: np.ndarray) -> Contents:
    """Place the corner (i, j, k) of the stored arrays at origin + steps @ (i, j, k).

    An axis that points backwards is marked as reversed, so that index 0 comes to the low end.
    """
    dim, lengths = len(origin), np.linalg.norm(steps, axis=0)
    if not np.isfinite(origin).all() or not abs(np.linalg.det(steps)) > 0:
        raise InputError("the coordinates that it gives its cells are not those of a grid.")
    counts = np.array(next(iter(contents.entries.values())).dims[::-1][:dim])
    backwards = np.diag(steps) < 0
    origin, steps = origin + steps @ (counts * backwards), np.where(backwards, -steps, steps)
    axes = tuple(np.flatnonzero(backwards).tolist())
    entries = {name: replace(one, backwards=axes) for name, one in contents.entries.items()}
    contents = replace(contents, entries=entries, is_on_map=True)
    if (abs(steps - np.diag(lengths)) <= 1e-9 * lengths).all():
        return replace(contents, spacing=tuple(lengths.tolist()), origin=tuple(origin.tolist()))
    indices = np.moveaxis(np.indices((2, *counts[::-1] + 1)[-3:], float)[::-1], 0, 3)
    indices[..., :dim] = origin + indices[..., :dim] @ steps.T
    return replace(contents, grid=Grid(indices))


def upright(contents: Contents) -> Contents:
    """Reverse the entries' backward axes now, so that a user's `flip` reverses them once more."""

    def turned(entry: Entry) -> Entry:
        axes = tuple(-1 - axis for axis in entry.backwards)
        return replace(entry, load=lambda: np.flip(entry.array(), axes), backwards=())

    return replace(contents, entries={name: turned(one) for name, one in contents.entries.items()})


def cut_corners(
    corners: np.ndarray, sources: Sequence[int], layer: int | None, flip: str, notes: list[str]
) -> np.ndarray:
    """A grid's corners, cut, turned and mirrored as its field was."""
    cut = [axis for axis in range(3) if axis not in sources]
    corners = corners.transpose(*(2 - axis for axis in (*cut, *sources[::-1])), 3)
    if cut:
        first, second = corners[min(layer or 1, len(corners) - 1) - 1 :][:2]
        if np.ptp(thickness := (second - first)[..., cut[0]]) > 1e-3 * abs(thickness).max():
            notes.append("The layer's thickness varies, but in 2D every cell has the thickness 1.")
        corners = first
    corners = corners[..., list(sources)]
    for axis in map("xyz".index, flip):
        corners = np.flip(corners, -2 - axis).copy()
        along = corners[..., axis]
        corners[..., axis] = along.min() + along.max() - along
    return corners


def box_widths(corners: np.ndarray) -> list[np.ndarray] | None:
    """The widths of a grid's cells along each axis, if all of them are boxes."""
    widths = []
    for axis in range(corners.shape[-1]):
        planes = np.moveaxis(corners[..., axis], -1 - axis, 0).reshape(corners.shape[-2 - axis], -1)
        widths.append(np.diff(planes[:, 0]))
        if not np.ptp(planes, axis=1).max() < 1e-6 * widths[-1].min():
            return None
    return widths


def are_equal(widths: Sequence[np.ndarray]) -> bool:
    return all(np.ptp(one) <= 1e-9 * one[0] for one in widths)
