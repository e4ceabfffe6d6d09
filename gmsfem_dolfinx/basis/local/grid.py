"""The coarse grid: which elements make each coarse cell, and which rank owns each coarse node."""

from itertools import product

import numpy as np

from ...model.operators import Operators, Placement
from ...parallel.collective import reduce_array
from ...parallel.exchange import over_vertices


def _bisect(points: np.ndarray, weights: np.ndarray, ranks: range) -> np.ndarray:
    """Owners that share out the weight evenly, in compact groups."""
    owners = np.full(len(points), ranks[0])
    if len(ranks) > 1 and len(points) > 1:
        longest = len(points.T) - 1 - np.ptp(points, axis=0)[::-1].argmax()
        order = np.argsort(points[:, longest], kind="stable")
        half, totals = len(ranks) // 2, np.cumsum(weights[order])
        cut = np.searchsorted(totals, totals[-1] * half / len(ranks), side="right")
        for part, group in ((order[:cut], ranks[:half]), (order[cut:], ranks[half:])):
            owners[part] = _bisect(points[part], weights[part], group)
    return owners


class CoarseGrid:
    """Boxes over the domain, in the units of `Placement.points`. Building it is collective.

    A coarse cell is the set of elements whose midpoints lie in one box, and has the number of
    the box's lowest coarse node. Coarse nodes are numbered x fastest.
    """

    def __init__(
        self,
        operators: Operators,
        placement: Placement,
        coarse: tuple[int, ...],
        oversampling: float,
    ):
        lattice = operators.box.lattice
        self.coarse, self.shape = np.array(coarse), np.array(coarse) + 1
        self.strides = np.cumprod([1, *self.shape[:-1]])
        self.size = int(self.shape.prod())
        self.breaks = [np.linspace(0, 1, n + 1) for n in coarse]
        self.margin = oversampling / self.coarse
        if lattice is not None:
            self.breaks = [np.floor(b * n + 0.5) for b, n in zip(self.breaks, lattice, strict=True)]
            self.margin = np.maximum(np.floor(self.margin * lattice + 0.5), oversampling > 0)
        #: Offsets from a coarse cell's lowest corner to all of its corners, x fastest.
        self.corners = np.array([*product((0, 1), repeat=len(coarse))])[:, ::-1]

        #: Along these axes the last coarse node is the first one again, and stays empty.
        self.is_periodic = np.isin(np.arange(len(coarse)), operators.box.periodic)

        corners = placement.corners
        middle = over_vertices(np.add, placement.points, corners) / corners.shape[1]
        #: The coarse cell of each of this rank's elements.
        indices = (np.searchsorted(b[1:-1], x) for b, x in zip(self.breaks, middle.T, strict=True))
        self.cell_of = sum(
            (i * s).astype(np.int32) for i, s in zip(indices, self.strides, strict=True)
        )
        filled = reduce_array(operators.comm, np.bincount(self.cell_of, minlength=self.size))
        weights = np.sum([np.roll(filled, offset) for offset in self.corners @ self.strides], 0)
        # A patch at the edge is small, but has the same overheads.
        weights = weights + 0.2 * weights.max() * (weights > 0)
        self.owner = _bisect(self.index(np.arange(self.size)), weights, range(operators.comm.size))

    def index(self, coarse_nodes: np.ndarray | int) -> np.ndarray:
        """Coarse nodes' indices along each axis."""
        return np.asarray(coarse_nodes)[..., None] // self.strides % self.shape

    def coordinate(self, position: np.ndarray) -> np.ndarray:
        """Positions counted in coarse cells, so that coarse nodes have whole numbers."""
        axes = [np.interp(position[:, a], b, np.arange(len(b))) for a, b in enumerate(self.breaks)]
        coordinate = np.column_stack(axes)
        whole = np.rint(coordinate)
        return np.where(abs(coordinate - whole) < 1e-9, whole, coordinate)

    def reach(self, position: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Per element and axis, the first and last coarse node whose oversampled patch holds it."""
        result = np.empty((len(corners), len(self.breaks), 2), np.int32)
        for axis, (breaks, margin) in enumerate(zip(self.breaks, self.margin, strict=True)):
            along = np.ascontiguousarray(position[:, axis])
            low = over_vertices(np.minimum, along, corners) - margin + 1e-13
            high = over_vertices(np.maximum, along, corners) + margin - 1e-13
            # An element that is flat along this axis still reaches both ends of its coarse cell.
            own = self.cell_of // self.strides[axis] % self.shape[axis]
            result[:, axis, 0] = np.clip(np.searchsorted(breaks, low, side="right") - 1, 0, own)
            result[:, axis, 1] = np.clip(np.searchsorted(breaks, high), own + 1, len(breaks) - 1)
            if self.is_periodic[axis]:
                result[low < breaks[0], axis, 0] = -1
                result[high > breaks[-1], axis, 1] = len(breaks)
        return result

    @property
    def periods(self) -> np.ndarray:
        """Per axis, the count after which the indices of coarse nodes start again."""
        return self.shape - self.is_periodic

    def hat(self, coordinate: np.ndarray, index: np.ndarray) -> np.ndarray:
        """The multilinear function of the coarse node with this index."""
        values = np.ones(len(coordinate))
        for axis, along in enumerate(coordinate.T):
            factor = np.maximum(1 - abs(along - index[axis]), 0)
            if self.is_periodic[axis] and not index[axis]:
                factor += np.maximum(1 - abs(along - self.coarse[axis]), 0)
            values *= factor
        return values
