"""Find points and lines in a set of cells, as weights on the cells' vertices."""

import numpy as np
from mpi4py import MPI

from ...parallel.collective import reduce_array
from ...parallel.exchange import over_vertices
from ...problem.geometry import Geometry
from .multilinear import normal_to

# A point this far outside a cell still counts as inside, so that rounding loses none on a facet.
_SLACK = 1e-9
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_NOWHERE = np.iinfo(np.int64).max
_POINTS_AT_ONCE, _NEWTON_STEPS = 256, 30


class Locator:
    """Searches cells of a geometry's kind, which are spread over `comm`. Methods are collective.

    Args:
        cells: their vertices, as rows of the coordinates `x`.
        keys: a point on a facet belongs to the cell with the lower key.
    """

    def __init__(
        self, geometry: Geometry, comm: MPI.Comm, x: np.ndarray, cells: np.ndarray, keys: np.ndarray
    ):
        self.geometry, self.comm, self.cells, self.keys = geometry, comm, cells, keys
        self.x = np.ascontiguousarray(x[:, : geometry.dim])
        self._lower = over_vertices(np.minimum, self.x, cells) - geometry.rounding
        self._upper = over_vertices(np.maximum, self.x, cells) + geometry.rounding
        self._along_x = self._lower[:, 0].copy(), self._upper[:, 0].copy()

    def near(self, points: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """The cells whose bounding boxes meet that of the points. Not collective."""
        low, high = points.min(axis=0), points.max(axis=0)
        if among is None:
            among = np.flatnonzero((self._along_x[0] <= high[0]) & (self._along_x[1] >= low[0]))
        return among[((self._lower[among] <= high) & (self._upper[among] >= low)).all(axis=1)]

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of `points` that this rank answers for, their cells, and the weights there."""
        among, pairs = self.near(points), []
        for first in range(0, len(points), _POINTS_AT_ONCE):
            some = points[first : first + _POINTS_AT_ONCE]
            near, some = self.near(some, among), some[:, None]
            is_inside = ((self._lower[near] <= some) & (self._upper[near] >= some)).all(axis=2)
            row, cell = np.nonzero(is_inside)
            pairs.append([first + row, near[cell]])
        rows, cells = np.hstack(pairs)
        weights = self._shape_values(cells, points[rows])
        keys = np.where(weights.min(axis=1) > -1e-7, self.keys[cells], _NOWHERE)
        lowest = np.full(len(points), _NOWHERE)
        np.minimum.at(lowest, rows, keys)
        mine = (keys == reduce_array(self.comm, lowest, MPI.MIN)[rows]) & (keys != _NOWHERE)
        # A basis would take the rounding at the nodes off a point's facet for a load.
        return rows[mine], cells[mine], (weights * (abs(weights) > 1e-11))[mine]

    def pieces(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A segment, cut where it crosses facets: each piece's Gauss points, and its length.

        A segment of no length is one piece, with one point and the length 1.
        """
        if np.array_equal(start, end):
            return start[None, None], np.ones(1)
        crossings = self.comm.allgather(self._crossings(start, end))
        cuts = np.unique(np.concatenate([[0.0, 1.0], *crossings]))
        cuts = cuts[np.diff(cuts, prepend=-1) > _SLACK]
        along = cuts[:-1, None] + np.diff(cuts)[:, None] * _GAUSS
        return start + along[..., None] * (end - start), np.diff(cuts) * np.linalg.norm(end - start)

    def _crossings(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Where along a segment it enters and leaves this rank's cells."""
        vertices = self.x[self.cells[self.near(np.array([start, end]))]]
        facets = vertices[:, self.geometry.facet_vertices]
        normals = normal_to([facets[:, :, k] - facets[:, :, 0] for k in range(1, len(start))])
        middles = facets.mean(axis=2)
        # Scaled so that a facet is at height 0 and the cell's centre at -1.
        normals /= (normals * (middles - vertices.mean(axis=1)[:, None])).sum(axis=2)[..., None]
        height, slope = (normals * (start - middles)).sum(axis=2), normals @ (end - start)
        parallel = abs(slope) < _SLACK
        meets = -height / np.where(parallel, 1, slope)
        enters = np.where(slope < -_SLACK, meets, 0).max(axis=1, initial=0)
        leaves = np.where(slope > _SLACK, meets, 1).min(axis=1, initial=1)
        hit = (enters < leaves) & ~(parallel & (height > _SLACK)).any(axis=1)
        return np.concatenate([enters[hit], leaves[hit]])

    def _shape_values(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Find the vertices' weights by Newton's method; −1 if it fails, as outside a cell."""
        element, vertices = self.geometry.V.element.basix_element, self.x[self.cells[cells]]
        if not len(cells):
            return np.empty(vertices.shape[:2])
        vertices = (vertices - points[:, None]) / np.ptp(vertices, axis=1)[:, None]
        reference = np.tile(self.geometry.reference.mean(axis=0), (len(cells), 1))
        for _ in range(_NEWTON_STEPS):
            tables = np.asarray(element.tabulate(1, reference))[..., 0].transpose(1, 0, 2)
            mapped = tables @ vertices
            misses, jacobians = mapped[:, 0], mapped[:, 1:].transpose(0, 2, 1)
            is_found = abs(misses).max(axis=1) < 1e-13
            if is_found.all():
                break
            jacobians[np.linalg.det(jacobians) == 0] = np.eye(points.shape[1])
            step = np.linalg.solve(jacobians, misses[..., None])[..., 0]
            reference = np.clip(reference - step, -10, 10)
        return np.where(is_found[:, None], tables[:, 0], -1.0)
