"""Find the facets and nodes of the sides that a problem names."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from ..errors import InputError
from ..parallel.collective import together
from ..problem.conditions import BOX_SIDES, Condition
from ..problem.geometry import Geometry, over_vertices
from ..problem.structure import Structure


@dataclass(frozen=True)
class Side:
    """This rank's facets of one side."""

    name: str
    #: The side's key in `Problem.boundary`.
    key: str | int
    #: The user's own name for it.
    label: str
    condition: Condition
    #: Per facet: its cell among the active cells, its number in that cell, and its nodes.
    cells: np.ndarray
    facets: np.ndarray
    nodes: np.ndarray


def _on_box_side(geometry: Geometry, side: int) -> np.ndarray:
    """Facets, coded as cell · (facets per cell) + local facet, in a plane of the bounding box."""
    axis = side // 2
    plane = (geometry.lower, geometry.upper)[side % 2][axis]
    # Mesh files round their coordinates.
    slack = max(geometry.rounding[axis], 1e-9 * geometry.size[axis])
    on_plane = abs(geometry.x[:, axis] - plane) <= slack
    near = np.flatnonzero(over_vertices(np.logical_or, on_plane, geometry.cells))
    cell, facet = on_plane[geometry.cells[near]][:, geometry.facet_vertices].all(axis=2).nonzero()
    return near[cell] * len(geometry.facet_vertices) + facet


def _exterior(geometry: Geometry, among: np.ndarray | None = None) -> np.ndarray:
    """The mesh's exterior facets, coded likewise. Collective."""
    topology, dim = geometry.mesh.topology, geometry.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    facets = facets if among is None else np.intersect1d(facets, among)
    of_cells = topology.connectivity(dim, dim - 1).array
    owned = of_cells[: len(geometry.cells) * len(geometry.facet_vertices)]
    return np.flatnonzero(np.isin(owned, facets))


def _whole_boundary(geometry: Geometry, fills_box: bool) -> np.ndarray:
    if fills_box:
        # This spares DOLFINx numbering every facet of the mesh.
        return np.concatenate([_on_box_side(geometry, side) for side in range(2 * geometry.dim)])
    return _exterior(geometry)


def find_sides(problem: Structure, fills_box: bool) -> list[Side]:
    """The named sides, in the problem's order, on active cells only. Collective."""
    geometry, active = problem.geometry, problem.medium.cells
    per_cell = len(geometry.facet_vertices)
    found: dict[str | int, np.ndarray] = {}
    for key in sorted(problem.boundary, key=lambda key: key == "all"):
        label = problem.side_label(key)
        taken = np.concatenate([np.empty(0, int), *found.values()])
        if key == "all":
            codes = np.setdiff1d(_whole_boundary(geometry, fills_box), taken)
        elif isinstance(key, str):
            codes = _on_box_side(geometry, BOX_SIDES.index(key))
        else:
            assert problem.facet_tags is not None
            codes = _exterior(geometry, problem.facet_tags.find(key))
        codes = np.sort(codes[np.isin(codes // per_cell, active, kind="table")])
        if not geometry.comm.allreduce(len(codes)) and (key != "all" or not found):
            raise InputError(f"Side {label} has no boundary facet of an active cell.")
        with together(geometry.comm):
            if np.isin(codes, taken).any():
                raise InputError(f"Side {label} shares facets with another side that is named.")
        found[key] = codes

    sides = []
    for key, condition in problem.boundary.items():
        cells, facets = np.divmod(found[key], per_cell)
        nodes = geometry.cells[cells[:, None], geometry.facet_vertices[facets]]
        cells, label = np.searchsorted(active, cells), problem.side_label(key)
        sides.append(Side(str(key), key, label, condition, cells, facets, nodes))
    return sides
