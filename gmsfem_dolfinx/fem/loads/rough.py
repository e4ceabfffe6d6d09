"""The loads of sources and fluxes that jump, or that are narrower than a cell.

Interpolation at the nodes gets the total of such data wrong, and can miss them altogether. So they
are integrated by Simpson's rule, on boxes that are halved where the data bend or jump. For an
`Expression`, interval arithmetic also shows what lies between the samples.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from ...algebra.elements import CONNECTIVITY
from ...expressions.expression import Expression
from ...parallel.collective import reduce_array, together
from ...parallel.exchange import over_vertices
from ...parallel.jit import kernel
from ...problem.coefficients import at_points, check_finite
from ..mesh.multilinear import box_corners, grid_of, measures, shape_functions
from ..mesh.sides import Side
from ..space import FineSpace

# Data are rough if they change by this share of their range within half a cell. A wave of eight
# cells stays below it, and a Gaussian exceeds it before interpolation misses its total by 1%.
_STEEP = 0.4
# A callable has a jump where it changes by this share in one half of a cell and not in the other.
_JUMP = 0.1
# Samples lie this far inside a box, so that a jump along its side is none within it.
_INSIDE = 1e-7
# The boxes of a round, on top of a quarter of the cells. More are slower, and more exact.
_BOXES, _BOXES_IN_TIME = 20_000, 2_000
# The relative error of a total. A smaller one takes more rounds of halving the boxes.
_ACCURACY, _MOST_ROUNDS, _BOXES_AT_ONCE, _TILES = 1e-7, 60, 2**14, 4096


@kernel(f"f8[::1]({CONNECTIVITY},f8[::1])")
def _variations(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The highest less the lowest of the values at each cell's vertices."""
    found = np.empty(len(cells))
    for cell in range(len(cells)):
        low = high = values[cells[cell, 0]]
        for k in range(1, cells.shape[1]):
            low, high = min(low, values[cells[cell, k]]), max(high, values[cells[cell, k]])
        found[cell] = high - low
    return found


@cache
def _parts(counts: tuple[int, ...]) -> np.ndarray:
    """A box cut into so many parts per axis: the weights of its corners at each part's corners."""
    result: np.ndarray = np.ones((1, 1, 1))
    for count in counts:
        ends = (np.arange(count)[:, None] + np.arange(2)) / count
        result = np.kron(np.stack([1 - ends, ends], axis=2), result)
    return result


@dataclass(frozen=True)
class _Survey:
    """What samples on a grid of three points per axis show of some boxes. A row per box."""

    #: The integral against the function of each corner of the box's cell, and that of |f|.
    loads: np.ndarray
    gross: np.ndarray
    volume: np.ndarray
    #: The largest change between neighboring samples, and the largest second difference per axis.
    step: np.ndarray
    bend: np.ndarray
    #: How far the bounds on an expression go beyond what the samples can account for.
    hidden: np.ndarray


class RoughLoads:
    """On the active cells, or on a side. Every method is collective.

    A `value` is an `Expression` or a callable. If it depends on time, its `time` follows it.
    """

    def __init__(self, space: FineSpace, side: Side | None = None):
        self.space, self.side, self.geometry, self.comm = space, side, space.geometry, space.comm
        self._nodes = space.cells if side is None else np.ascontiguousarray(side.nodes)
        self._dim = self.geometry.dim - (side is not None and side.facets is not None)

    @cached_property
    def _places(self) -> np.ndarray:
        """The geometry's nodes of each cell or facet."""
        geometry, side, active = self.geometry, self.side, self.space.medium.cells
        cells = geometry.cells[active if side is None else active[side.cells]]
        if side is None or side.facets is None:
            return cells
        return np.take_along_axis(cells, geometry.facet_vertices[side.facets], 1)

    @cached_property
    def _extents(self) -> tuple[np.ndarray, np.ndarray]:
        x = self.geometry.x[:, : self.geometry.dim]
        low, high = (over_vertices(ends, x, self._places) for ends in (np.minimum, np.maximum))
        return low, high

    def is_rough(self, name: str, value: Any, nodal: np.ndarray, *time: float) -> bool:
        """Judge data by their `nodal` fine vector, with a closer look where that may mislead."""
        if isinstance(value, Expression) and value.has_jumps_in_space:
            return True
        nodal = np.ascontiguousarray(self.space.unknowns.spread(nodal))
        is_whole = self.side is None and self.space.size == self.space.nodes.window.total
        values = nodal if is_whole else nodal[self._nodes]
        ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        ends = reduce_array(self.comm, ends, MPI.MAX)
        spread = max(ends.sum(), 1e-6 * abs(ends).max())
        if self.space.nodes.images.axes and self._differs_at_images(name, value, nodal, *time):
            return True
        if isinstance(value, Expression):
            if not self._may_be_steep(value, spread, *time):
                return False
            suspects = np.ptp(value.bounds(*self._extents, *time), axis=0) > _STEEP * spread
        elif not spread and not time:
            return True
        else:
            suspects = _variations(self._nodes, nodal) > _JUMP * spread
        found = self._survey(name, value, np.flatnonzero(suspects), None, *time)
        bend = found.bend.max(axis=1)
        is_jump = (found.step > _JUMP * spread) & (bend > 0.8 * found.step)
        # Interpolation is exact for a straight slope, however steep.
        curved_step = found.step * (bend > 0.01 * found.step)
        is_steep = np.maximum(curved_step, found.hidden) > _STEEP * spread
        is_rough = is_steep | (is_jump & (not isinstance(value, Expression)))
        return bool(self.comm.allreduce(bool(is_rough.any()), MPI.LOR))

    def _differs_at_images(self, name: str, value: Any, nodal: np.ndarray, *time: float) -> bool:
        """Data that do not repeat with a periodic domain jump at its sides."""
        seam = (self.geometry.x[self._places] != self.space.nodes.x[self._nodes]).any(axis=2)
        with together(self.comm):
            there = at_points(name, value, self.geometry.x[self._places[seam]], *time)
        gap = abs(there - nodal[self._nodes[seam]]).max(initial=0), abs(nodal).max(initial=0)
        gap, size = reduce_array(self.comm, np.array(gap), MPI.MAX)
        return not gap <= 1e-9 * size

    def _may_be_steep(self, value: Expression, spread: float, *time: float) -> bool:
        """A first look on tiles over the whole domain, which costs nothing of fine size."""
        geometry = self.geometry
        count = round(_TILES ** (1 / geometry.dim))
        lower = geometry.lower + _tiles(count, geometry.dim) * geometry.size
        low, high = value.bounds(lower, lower + geometry.size / count, *time)
        is_coarse = self.space.size < 4 * _TILES or not geometry.is_even or self.side is not None
        return is_coarse or not (high - low <= _STEEP * spread).all()

    def load(self, name: str, value: Any, *time: float) -> np.ndarray:
        """∫ value · v, as a fine vector."""
        count, dim, total = len(self._nodes), self._dim, self.comm.allreduce(len(self._nodes))
        cells, parts = np.arange(count), None
        most = (_BOXES_IN_TIME if time else _BOXES) + total // 4
        if isinstance(value, Expression):
            cells = cells[value.bounds(*self._extents, *time).any(axis=0)]
        elif (cuts := int((most / total) ** (1 / dim))) > 1:
            # Nothing but samples can find a small feature of a callable.
            cells = np.repeat(cells, cuts**dim)
            parts = np.tile(_parts((cuts,) * dim), (count, 1, 1))

        loads, settled = np.zeros((count, 2**dim)), np.zeros(2)
        for left in reversed(range(_MOST_ROUNDS)):
            found = self._survey(name, value, cells, parts, *time)
            bend = found.bend.max(axis=1)
            errors = np.minimum(np.maximum(bend, found.hidden) * found.volume, 1e280)
            halved = (found.bend > 0.1 * bend[:, None]) | (found.hidden > bend)[:, None]
            sums = np.column_stack([found.gross, errors])
            gross, error = reduce_array(self.comm, sums.sum(axis=0))
            is_over = not left or error <= max(_ACCURACY * (gross + settled[0]), 0.1 * settled[1])
            is_cut = _largest(self.comm, errors, 2 ** halved.sum(axis=1), 0 if is_over else most)
            np.add.at(loads, cells[~is_cut], found.loads[~is_cut])
            settled += reduce_array(self.comm, sums[~is_cut].sum(axis=0))
            if not self.comm.allreduce(int(is_cut.any())):
                break
            cells, parts = _children(cells[is_cut], parts, is_cut, halved[is_cut])
        loads *= np.reshape(1.0 if self.side is None else self.side.shares, (-1, 1))
        nodes = self._nodes[:, box_corners(self._nodes.shape[1], dim)]
        local = np.bincount(nodes.ravel(), loads.ravel(), len(self.space.nodes.x))
        return self.space.unknowns.collect(local.astype(float))

    def _survey(
        self, name: str, value: Any, cells: np.ndarray, parts: np.ndarray | None, *time: float
    ) -> _Survey:
        """Sample whole `cells`, or the boxes whose corners have the weights `parts` in them."""
        found = []
        with together(self.comm):
            for first in range(0, max(len(cells), 1), _BOXES_AT_ONCE):
                some = slice(first, first + _BOXES_AT_ONCE)
                within = np.eye(2**self._dim) if parts is None else parts[some]
                found.append(self._sample(name, value, cells[some], within, *time))
        return _Survey(*map(np.concatenate, zip(*found, strict=True)))

    def _sample(
        self, name: str, value: Any, cells: np.ndarray, parts: np.ndarray, *time: float
    ) -> tuple[np.ndarray, ...]:
        dim, space_dim = self._dim, self.geometry.dim
        x = self.geometry.x[self._places[cells][:, box_corners(self._nodes.shape[1], dim)]]
        corners = parts @ (x - x[:, :1])
        points = shape_functions((_INSIDE, 0.5, 1 - _INSIDE), dim)[0] @ corners + x[:, :1]
        f = at_points(name, value, points.reshape(-1, 3), *time)
        check_finite(name, f, points.reshape(-1, 3)[:, :space_dim])
        f = f.reshape(points.shape[:2])

        values, slopes = shape_functions((0.0, 0.5, 1.0), dim)
        weights = grid_of(np.array([1, 4, 1]) / 6, dim).prod(axis=1)
        weights = weights * measures(slopes, corners[..., :space_dim])
        loads = (((f * weights) @ values)[:, None] @ parts)[:, 0]
        block, within = f.reshape(len(f), *[3] * dim), tuple(range(1, dim + 1))
        step, bend = (
            np.column_stack([abs(np.diff(block, order, axis)).max(within) for axis in within[::-1]])
            for order in (1, 2)
        )
        hidden = np.zeros(len(f))
        if isinstance(value, Expression):
            low, high = value.bounds(points.min(axis=1), points.max(axis=1), *time)
            # Interval arithmetic overstates a smooth change by a small factor.
            hidden = np.maximum(high - low - 4 * np.ptp(f, axis=1), 0)
        gross, volume = (abs(f) * weights).sum(axis=1), weights.sum(axis=1)
        return loads, gross, volume, step.max(axis=1), bend, hidden


@cache
def _tiles(count: int, dim: int) -> np.ndarray:
    return grid_of(np.arange(count) / count, dim)


def _largest(comm: MPI.Comm, errors: np.ndarray, costs: np.ndarray, most: int) -> np.ndarray:
    """The boxes with the largest errors over all ranks, whose `costs` add up to at most `most`."""
    # The factor keeps round numbers off the edges of the classes, where rounding would decide.
    classes = 1100 - np.frexp(0.7371 * errors)[1]
    counts = reduce_array(comm, np.bincount(classes, costs * (errors > 0), 2200).astype(float))
    # Errors far below the largest one are rounding.
    is_chosen = (np.cumsum(counts) <= most) & (np.arange(2200) < (counts > 0).argmax() + 40)
    return (errors > 0) & is_chosen[classes]


def _children(
    cells: np.ndarray, parts: np.ndarray | None, is_cut: np.ndarray, halved: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the corner weights of the boxes that halving along these axes makes."""
    size = 2 ** halved.shape[1]
    parts = np.tile(np.eye(size), (len(cells), 1, 1)) if parts is None else parts[is_cut]
    found = [(cells[:0], parts[:0])]
    for axes in grid_of(np.arange(2), halved.shape[1])[1:]:
        same, cuts = (halved == axes).all(axis=1), _parts(tuple(axes + 1))
        children = (cuts @ parts[same, None]).reshape(-1, size, size)
        found.append((np.repeat(cells[same], len(cuts)), children))
    cells, parts = map(np.concatenate, zip(*found, strict=True))
    return cells, parts
