"""A state of an earlier run, as the initial state of another."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from .time.timeline import Timeline

#: As an initial state: the steady state of the data at the start.
STEADY = "steady"
# Points closer than this share of the domain's size are the same.
_SAME_PLACE = 1e-10


@dataclass(frozen=True)
class EarlierState:
    """u, and the timeline that starts at its time. A steady state has no time."""

    u: Any
    timeline: Timeline | None


def earlier_state(initial: Any) -> EarlierState | None:
    """The state that an `initial` value stands for, if it is one, or a solution or a result."""
    initial = initial.as_initial() if hasattr(initial, "as_initial") else initial
    return initial if isinstance(initial, EarlierState) else None


def is_steady(initial: Any) -> bool:
    return isinstance(initial, str) and initial == STEADY


@dataclass(frozen=True, eq=False)
class StoredField:
    """Nodal values on a mesh of plain arrays, as a function of position. Serial."""

    source: str
    cell_type: str
    points: np.ndarray
    #: With the vertices in DOLFINx's order.
    cells: np.ndarray
    values: np.ndarray

    def __call__(self, x: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
        """A stored node's own value, wherever there is one. Elsewhere it is interpolated.

        Where stored nodes share a place, a point's row of `sides` tells which is meant: the one
        that has a cell nearest to there.
        """
        from scipy.spatial import KDTree

        slack = _SAME_PLACE * np.ptp(self.points, axis=0).max() + 4 * np.spacing(abs(x).max())
        if x[self.points.shape[1] :].any():
            raise InputError(f"{self.source} is 2D, but this problem is 3D.")
        places = x[: self.points.shape[1]].T
        distances, nodes = KDTree(self.points).query(places, 2, distance_upper_bound=slack)
        is_node, is_double = np.isfinite(distances).T
        if is_double.any():
            if sides is None:
                raise InputError(
                    f"{self.source} has nodes that share a place, so u is unclear there."
                )
            nodes[is_double, 0] = self._beside(places[is_double], sides[is_double], slack)
        values = np.empty(len(nodes))
        values[is_node] = self.values[nodes[is_node, 0]]
        if not is_node.all():
            values[~is_node] = self._interpolated(np.ascontiguousarray(x.T[~is_node]), slack)
        return values

    def _beside(self, places: np.ndarray, sides: np.ndarray, slack: float) -> np.ndarray:
        from scipy.spatial import KDTree

        is_there = np.isfinite(KDTree(places).query(self.points, distance_upper_bound=slack)[0])
        cell, vertex = np.nonzero(is_there[self.cells])
        nodes, centres = self.cells[cell, vertex], self.points[self.cells[cell]].mean(axis=1)
        # The place counts for far more than the side.
        known = KDTree(np.hstack([self.points[nodes], 1e-3 * centres]))
        return nodes[known.query(np.hstack([places, 1e-3 * sides]))[1]]

    @cached_property
    def _function(self) -> Any:
        import dolfinx
        from mpi4py import MPI

        from .meshes import mesh_from_arrays

        mesh = mesh_from_arrays(MPI.COMM_SELF, self.cell_type, self.points, self.cells)
        u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
        stored = self.values[mesh.geometry.input_global_indices]
        u.x.array[u.function_space.dofmap.list] = stored[mesh.geometry.dofmaps[0]]
        return u

    def _interpolated(self, points: np.ndarray, slack: float) -> np.ndarray:
        from dolfinx import geometry

        mesh = self._function.function_space.mesh
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=slack)
        near = geometry.compute_collisions_points(tree, points)
        cells = geometry.compute_colliding_cells(mesh, near, points)
        if (is_outside := np.diff(cells.offsets) == 0).any():
            place = ", ".join(f"{c:g}" for c in points[is_outside][0, : mesh.topology.dim])
            raise InputError(f"{self.source} has no active cell at ({place}), where this one has.")
        return self._function.eval(points, cells.array[cells.offsets[:-1]]).ravel()
