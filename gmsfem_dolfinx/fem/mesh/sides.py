"""Find where a problem's conditions hold: on outer facets, on inner ones, or on cells."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from ...errors import InputError
from ...parallel.collective import together
from ...parallel.exchange import over_vertices
from ...problem.conditions import BOX_SIDES, Condition, name_of
from ...problem.geometry import Geometry
from ...problem.medium import scalar_field
from ...problem.structure import Structure
from .nodes import Nodes, facet_sums


@dataclass(frozen=True)
class Side:
    """This rank's facets of one side, or its cells if the condition holds on cells."""

    name: str
    #: The side's key in `Problem.boundary`.
    key: str | int
    #: The user's own name for it.
    label: str
    condition: Condition
    #: Per facet: its cell among the active cells, its number in that cell, and its nodes.
    cells: np.ndarray
    facets: np.ndarray | None
    nodes: np.ndarray
    #: An inner facet is listed for both of its cells, each with a share of one half.
    shares: np.ndarray | float = 1.0

    def name_of(self, what: str) -> str:
        return name_of(what, self.label, self.condition)


def _on_box_side(geometry: Geometry, side: int) -> np.ndarray:
    """Facets, coded as cell · (facets per cell) + local facet, on a side of the box."""
    on_plane = geometry.on_box_side(*divmod(side, 2))
    near = np.flatnonzero(over_vertices(np.logical_or, on_plane, geometry.cells))
    cell, facet = on_plane[geometry.cells[near]][:, geometry.facet_vertices].all(axis=2).nonzero()
    return near[cell] * len(geometry.facet_vertices) + facet


def _coded(geometry: Geometry, facets: np.ndarray | None) -> np.ndarray:
    """Code facets given by DOLFINx's numbers, or else all exterior ones, likewise. Collective."""
    topology, dim = geometry.mesh.topology, geometry.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets = dolfinx.mesh.exterior_facet_indices(topology) if facets is None else facets
    of_cells = topology.connectivity(dim, dim - 1).array
    owned = of_cells[: len(geometry.cells) * len(geometry.facet_vertices)]
    return np.flatnonzero(np.isin(owned, facets))


def _on_box(geometry: Geometry, axes: tuple[int, ...]) -> np.ndarray:
    sides = (_on_box_side(geometry, 2 * axis + end) for axis in axes for end in (0, 1))
    return np.concatenate([np.empty(0, int), *sides])


def _facets_of_sides(problem: Structure, fills_box: bool) -> dict[str | int, np.ndarray]:
    geometry, active = problem.geometry, problem.medium.cells
    found: dict[str | int, np.ndarray] = {}
    keys = [key for key, condition in problem.boundary.items() if condition.where is None]
    for key in sorted(keys, key=lambda key: key == "all"):
        label = problem.side_label(key)
        taken = np.concatenate([np.empty(0, int), *found.values()])
        if key == "all":
            # A box spares DOLFINx numbering every facet of the mesh.
            every_axis = tuple(range(geometry.dim))
            codes = _on_box(geometry, every_axis) if fills_box else _coded(geometry, None)
            codes = np.setdiff1d(codes, np.append(taken, _on_box(geometry, problem.periodic)))
        elif isinstance(key, str):
            codes = _on_box_side(geometry, BOX_SIDES.index(key))
        else:
            assert problem.facet_tags is not None
            codes = _coded(geometry, problem.facet_tags.find(key))
        codes = np.sort(codes[np.isin(codes // len(geometry.facet_vertices), active, kind="table")])
        if not geometry.comm.allreduce(len(codes)) and (key != "all" or not found):
            raise InputError(f"Side {label} has no facet of an active cell.")
        with together(geometry.comm):
            if np.isin(codes, taken).any():
                raise InputError(f"Side {label} shares facets with another side that is named.")
        found[key] = codes
    return found


def find_sides(problem: Structure, nodes: Nodes, fills_box: bool) -> list[Side]:
    """The named sides, in the problem's order, on active cells only. Collective."""
    geometry, active = problem.geometry, problem.medium.cells
    found, sides = _facets_of_sides(problem, fills_box), []
    for key, condition in problem.boundary.items():
        about = str(key), key, problem.side_label(key), condition
        if condition.where is not None:
            chosen = scalar_field(problem.sampler, f"`where` of {key}", condition.where)[active]
            cells = np.flatnonzero(np.nan_to_num(chosen))
            if not geometry.comm.allreduce(len(cells)):
                raise InputError(f"`where` of {key} is zero at the centre of every active cell.")
            sides.append(Side(*about, cells, None, nodes.cells[cells]))
            continue
        cells, facets = np.divmod(found[key], len(geometry.facet_vertices))
        vertices, shares = geometry.facet_vertices[facets], np.ones(len(cells))
        if not isinstance(key, str):
            shares /= facet_sums(geometry, geometry.cells[cells[:, None], vertices], shares)
        cells = np.searchsorted(active, cells)
        sides.append(Side(*about, cells, facets, nodes.cells[cells[:, None], vertices], shares))
    return sides
