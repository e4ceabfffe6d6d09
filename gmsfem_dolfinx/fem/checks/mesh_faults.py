"""Refuse a mesh whose cells are tangled, and warn of one whose parts are not joined."""

import numpy as np

from ...errors import InputError, point_text
from ...problem.geometry import Geometry
from ..mesh.multilinear import normal_to, shape_functions
from ..mesh.nodes import facet_sums, on_surface

# Nodes closer than this share of the mesh's size are at one place.
_SAME_PLACE = 1e-9
_CELLS_AT_ONCE = 2**16


def refuse_tangled(geometry: Geometry, cells: np.ndarray) -> None:
    """Refuse the mesh if one of these cells is twisted, or folded over another. Collective."""
    if geometry.is_box and geometry.is_even:
        cells = cells[:1]
    nodes, comm = geometry.cells[cells], geometry.comm
    parts = np.array_split(nodes, 1 + len(nodes) // _CELLS_AT_ONCE)
    is_twisted = np.concatenate([_twisted(geometry, part) for part in parts])
    sides = np.concatenate([_sides(geometry, part) for part in parts])
    # The two cells at a facet lie on opposite sides of it, unless one is folded over the other.
    facets = nodes[:, geometry.facet_vertices].reshape(-1, geometry.facet_vertices.shape[1])
    is_folded = abs(facet_sums(geometry, facets, sides.ravel())).reshape(sides.shape) > 1
    bad = cells[is_twisted | is_folded.any(axis=1)]
    if count := comm.allreduce(len(bad)):
        first = geometry.first_text(bad, geometry.describe_cell)
        count = "all" if geometry.is_box and geometry.is_even else f"{count:,}"
        raise InputError(
            f"The mesh is tangled: {count} of its cells are twisted, not convex, or overlap a "
            f"neighbor, such as {first}. Check the order of each cell's nodes, or mesh the "
            "domain again."
        )


def _twisted(geometry: Geometry, cells: np.ndarray) -> np.ndarray:
    """Whether a cell's Jacobian changes its sign between its vertices."""
    dim = geometry.dim
    if cells.shape[1] != 2**dim:
        return np.zeros(len(cells), bool)
    x = geometry.x[cells, :dim]
    tangents = [along @ (x - x[:, :1]) for along in shape_functions((0.0, 1.0), dim)[1]]
    jacobians = np.einsum("cvk,cvk->cv", normal_to(tangents[:-1]), tangents[-1])
    slack = 1e-6 * abs(jacobians).max(axis=1, initial=0)
    return (jacobians.min(axis=1) < -slack) & (jacobians.max(axis=1) > slack)


def _sides(geometry: Geometry, cells: np.ndarray) -> np.ndarray:
    """On which side of each facet its cell lies, as ±1, for a normal that the nodes' ids fix."""
    facets = cells[:, geometry.facet_vertices]
    ids, x = geometry.ids[facets], geometry.x[:, : geometry.dim]
    order = np.argsort(ids, axis=2)
    if facets.shape[2] == 4:
        # The diagonals' normal is right for a warped face too. Vertex k is opposite to 3 − k.
        first = order[..., 0]
        second = np.where(order[..., 1] == 3 - first, order[..., 2], order[..., 1])
        order = np.stack([first, second, 3 - first, 3 - second], axis=2)
    corners = x[np.take_along_axis(facets, order, 2)]
    pairs = [(0, 2), (1, 3)] if facets.shape[2] == 4 else [(0, 1), (0, 2)][: geometry.dim - 1]
    normals = normal_to([corners[:, :, b] - corners[:, :, a] for a, b in pairs])
    inward = x[cells].mean(axis=1)[:, None] - corners.mean(axis=2)
    return np.sign(np.einsum("cfk,cfk->cf", normals, inward))


def unjoined_warnings(geometry: Geometry) -> list[str]:
    """Warn of nodes that share a place but are not joined. Collective."""
    if geometry.is_box:
        return []
    from scipy.spatial import KDTree

    mine = np.flatnonzero(on_surface(geometry, geometry.cells)[: geometry.owned])
    x = np.vstack(geometry.comm.allgather(geometry.x[mine, : geometry.dim]))
    slack = _SAME_PLACE * geometry.size.max() + geometry.rounding.max()
    doubles = x[np.unique(KDTree(x).query_pairs(slack, output_type="ndarray"))]
    if not len(doubles):
        return []
    place = point_text(doubles[np.lexsort(doubles.T)[0]])
    return [
        f"The mesh has {len(doubles):,} coincident nodes that are not joined, as at {place}. "
        "Nothing flows between them. Unless that is meant, merge the duplicate nodes; in Gmsh, "
        "use Coherence or BooleanFragments."
    ]
