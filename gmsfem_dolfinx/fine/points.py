"""Points and lines as weights on nodes: the rows of probes and the loads of wells."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..parallel.collective import reduce_array
from ..problem.conditions import Well
from ..problem.geometry import Geometry, over_vertices
from ..problem.medium import Medium, mean_kappa

_SLACK = 1e-9
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_NOWHERE = np.iinfo(np.int64).max


class Locator:
    """Finds points in the active cells. Methods are collective and return nodal weights."""

    def __init__(self, geometry: Geometry, medium: Medium):
        self.geometry, self.medium = geometry, medium
        self.cells = geometry.cells[medium.cells]
        self.x = np.ascontiguousarray(geometry.x[:, : geometry.dim])
        self.lower = over_vertices(np.minimum, self.x, self.cells).T - geometry.rounding[:, None]
        self.upper = over_vertices(np.maximum, self.x, self.cells).T + geometry.rounding[:, None]

    def point(self, label: str, at: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that interpolate at a point."""
        point = np.asarray(at, float)
        _, cells, weights = self._locate(point[None], self._near(point, point))
        if not self.geometry.comm.allreduce(len(cells)):
            box = " x ".join(
                f"[{a:g}, {b:g}]"
                for a, b in zip(self.geometry.lower, self.geometry.upper, strict=True)
            )
            raise InputError(f"{label} at {list(at)} is in no active cell of the domain {box}.")
        return self.cells[cells].ravel(), weights.ravel()

    def well(self, well: Well) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that share out a unit rate."""
        label, comm = f"Well {well.name!r}", self.geometry.comm
        if well.to is None or np.array_equal(well.at, well.to):
            return self.point(label, well.at)
        start, end = np.asarray(well.at, float), np.asarray(well.to, float)
        near, crossings = self._crossings(start, end)
        cuts = np.unique(np.concatenate([[0.0, 1.0], *comm.allgather(crossings)]))
        cuts = cuts[np.diff(cuts, prepend=-1) > _SLACK]
        along = (cuts[:-1, None] + np.diff(cuts)[:, None] * _GAUSS).ravel()
        found, cells, weights = self._locate(start + along[:, None] * (end - start), near)
        share = np.repeat(np.diff(cuts), 2)[found]
        if well.share == "kappa":
            share = share * mean_kappa(self.medium.kappa[cells], self.geometry.dim)
        total = comm.allreduce(share.sum())
        if total == 0:
            raise InputError(
                f"{label} from {list(well.at)} to {list(well.to)} meets no active cell."
            )
        return self.cells[cells].ravel(), (weights * share[:, None] / total).ravel()

    def _near(
        self, low: np.ndarray, high: np.ndarray, among: np.ndarray | None = None
    ) -> np.ndarray:
        """The cells whose bounding boxes meet this one."""
        if among is None:
            among = np.flatnonzero((self.lower[0] <= high[0]) & (self.upper[0] >= low[0]))
        return among[((self.lower.T[among] <= high) & (self.upper.T[among] >= low)).all(axis=1)]

    def _crossings(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells that a segment meets, and where along it it enters and leaves them."""
        near = self._near(np.minimum(start, end), np.maximum(start, end))
        vertices = self.x[self.cells[near]]
        facets = vertices[:, self.geometry.facet_vertices]
        edges = facets[:, :, 1:] - facets[:, :, :1]
        if self.geometry.dim == 2:
            normals = edges[:, :, 0, ::-1] * [1, -1]
        else:
            normals = np.cross(edges[:, :, 0], edges[:, :, 1])
        # Scaled so that a facet is at height 0 and the cell's centre at -1.
        normals /= (normals * (facets[:, :, 0] - vertices.mean(axis=1)[:, None])).sum(axis=2)[
            ..., None
        ]
        height, slope = (normals * (start - facets[:, :, 0])).sum(axis=2), normals @ (end - start)
        parallel = abs(slope) < _SLACK
        meets = -height / np.where(parallel, 1, slope)
        enters = np.where(slope < -_SLACK, meets, 0).max(axis=1, initial=0)
        leaves = np.where(slope > _SLACK, meets, 1).min(axis=1, initial=1)
        hit = (enters < leaves) & ~(parallel & (height > _SLACK)).any(axis=1)
        return near[hit], np.concatenate([enters[hit], leaves[hit]])

    def _locate(self, points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, ...]:
        """The points that this rank answers for, their cells, and the shape functions there."""
        geometry = self.geometry
        keys, cells = np.full(len(points), _NOWHERE), np.zeros(len(points), int)
        weights = np.zeros((len(points), self.cells.shape[1]))
        for index, point in enumerate(points):
            for cell in self._near(point, point, among):
                key = geometry.keys[self.medium.cells[cell]]
                if key < keys[index] and (values := self._shape_values(cell, point)).min() > -1e-7:
                    keys[index], cells[index], weights[index] = key, cell, values
        # A point on a face belongs to the cell with the lowest key, on whichever rank.
        mine = (keys == reduce_array(geometry.comm, keys, MPI.MIN)) & (keys != _NOWHERE)
        return mine, cells[mine], weights[mine]

    def _shape_values(self, cell: int, point: np.ndarray) -> np.ndarray:
        vertices = self.x[self.cells[cell]]
        origin, scale = vertices[0], np.ptp(vertices, axis=0)
        try:
            reference = self.geometry.mesh.geometry.cmaps[0].pull_back(
                ((point - origin) / scale)[None], (vertices - origin) / scale, tol=1e-12, maxit=30
            )
        except RuntimeError:  # Newton's method may diverge outside a distorted cell.
            return np.array([-1.0])
        return np.ravel(self.geometry.V.element.basix_element.tabulate(0, reference))
