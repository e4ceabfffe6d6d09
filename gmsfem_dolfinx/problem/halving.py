"""The same problem on a mesh whose cells are halved along every edge."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from ..errors import InputError
from ..parallel.environment import require_memory
from ..parallel.exchange import Route, rank_in_order, scrambled
from .coefficients import Sampler
from .conditions import Coefficient, Region, Scenario
from .earlier import EarlierState, earlier_state
from .geometry import GRIDS
from .meshes import BYTES_PER_CELL, mesh_from_arrays
from .parameters import Scaled, Zones
from .problem import Problem
from .structure import structure_of
from .time.in_time import UflInTime

# Cutting off a simplex's corners leaves these children. A vertex is the middle of an edge.
_INNER_CHILDREN = {
    "triangle": [[(1, 2), (0, 2), (0, 1)]],
    "tetrahedron": [
        [(0, 1), (0, 2), (0, 3), (1, 3)],
        [(0, 1), (0, 2), (1, 2), (1, 3)],
        [(0, 2), (0, 3), (1, 3), (2, 3)],
        [(0, 2), (1, 2), (1, 3), (2, 3)],
    ],
}


def halved(problem: Problem, scenarios: Sequence[Scenario]) -> tuple[Problem, list[Scenario]]:
    """Sample formulas and arrays on the halved mesh; carry Functions and tags over. Collective."""
    halving = _Halving(structure_of(problem).sampler)
    moved = halving.moved

    def moved_fields(data: Any, names: Sequence[str]) -> Any:
        return replace(data, **{name: moved(getattr(data, name)) for name in names})

    def moved_condition(data: Any) -> Any:
        names = [field.name for field in fields(data) if field.name != "where"]
        where = {"where": moved(data.where, True)} if hasattr(data, "where") else {}
        return replace(moved_fields(data, names), **where)

    finer = problem.replace(
        mesh=halving.mesh,
        time=None,
        cell_tags=problem.cell_tags and halving.cell_tags(problem.cell_tags),
        facet_tags=problem.facet_tags and halving.facet_tags(problem.facet_tags),
        **{name: moved(getattr(problem, name), True) for name in ("kappa", "storage", "active")},
        **{name: moved(getattr(problem, name)) for name in ("source", "initial")},
        wells=[moved_fields(well, ["rate", "pressure", "open"]) for well in problem.wells],
        boundary={side: moved_condition(one) for side, one in problem.boundary.items()},
        probes={
            name: replace(at, where=moved(at.where, True)) if isinstance(at, Region) else at
            for name, at in problem.probes.items()
        },
        leakage=problem.leakage and moved_condition(problem.leakage),
    )
    return finer, [moved_fields(one, ["source", "initial", "rates"]) for one in scenarios]


class _Halving:
    """Each cell's children stay on its rank. Building it and every method are collective."""

    def __init__(self, sampler: Sampler):
        self.sampler, self.geometry = sampler, sampler.geometry
        geometry, comm, dim = self.geometry, self.geometry.comm, self.geometry.dim
        need = len(geometry.cells) * 2**dim * BYTES_PER_CELL[dim]
        advice = "Use more machines, or leave it out."
        require_memory(comm, need, "The grid of halved cells", advice)
        corners = range(len(geometry.reference))
        edges = [[(c, v) for v in corners] for c in corners]
        edges += _INNER_CHILDREN.get(geometry.cell_type, [])
        places = geometry.reference[np.array(edges)].mean(axis=2).reshape(-1, dim)
        places, of_child = np.unique(places, axis=0, return_inverse=True)
        of_child = of_child.reshape(len(edges), -1)
        weights = np.asarray(geometry.V.element.basix_element.tabulate(0, places))[0, :, :, 0]
        weights = weights.round(12)
        #: Indexed [child, its vertex, the parent's vertex].
        self._weights = weights[of_child]

        # A new node is known by the set of old ones that it lies between.
        keys = scrambled(geometry.ids)[geometry.cells] @ (weights.T != 0).astype(np.uint64)
        numbers = rank_in_order(comm, (keys.ravel() >> np.uint64(1)).astype(np.int64))
        distinct, first = np.unique(numbers, return_index=True)
        x = (weights @ geometry.x[geometry.cells, :dim]).reshape(-1, dim)[first]
        count = comm.allreduce(int(distinct.max(initial=0)), MPI.MAX) + 1
        route = Route(comm, distinct * comm.size // count)
        points = route.send(x)[np.unique(route.send(distinct), return_index=True)[1]]
        cells = numbers.reshape(-1, len(places))[:, of_child].reshape(-1, len(corners))
        self.mesh = mesh_from_arrays(comm, geometry.cell_type, points, cells, stays=True)
        on_lower_ranks = sum(comm.allgather(len(cells))[: comm.rank])
        given = self.mesh.topology.original_cell_index - on_lower_ranks
        self._parent, self._child = np.divmod(given, len(edges))
        if geometry.lattice is not None and not geometry.is_even:
            indices = np.empty((len(self.mesh.geometry.x), dim))
            corners = 2 * geometry.position()[geometry.cells[self._parent]]
            indices[self.mesh.geometry.dofmaps[0]] = self._weights[self._child] @ corners
            GRIDS[self.mesh] = 2 * geometry.lattice, indices

    def moved(self, value: Coefficient, by_cell: bool = False) -> Coefficient:
        """A coefficient for the new mesh. That of the medium goes `by_cell`."""
        if earlier := earlier_state(value):
            return EarlierState(self.moved(earlier.u), earlier.timeline)
        if isinstance(value, Scaled):
            return Scaled(self.moved(value.field, by_cell), self.moved(value.scale, True))
        if isinstance(value, Zones):
            return Zones(self.moved(value.labels, True), self.moved(value.values), value.otherwise)
        if isinstance(value, Mapping):
            return {key: self.moved(entry, by_cell) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [self.moved(entry, by_cell) for entry in value]
        if isinstance(value, np.ndarray) and not (by_cell or self.sampler.is_cellwise(value)):
            return self._by_node(value)
        if not isinstance(value, ufl.core.expr.Expr):
            return value
        value = self.sampler.normalized(value)
        if isinstance(value, UflInTime):
            if (pairs := value.separate()) is None:
                raise InputError(
                    "To halve the cells, a UFL expression in time must be a sum of products of a "
                    "function of t and a function of x. Pass this one as a callable of (x, t)."
                )
            return self.moved(pairs)
        if not isinstance(value, ufl.core.expr.Expr):
            return value
        if by_cell or self.sampler.is_cellwise(value):
            return self._by_cell(value)
        return self._by_node(value)

    def _by_cell(self, value: Any) -> dolfinx.fem.Function:
        values, shape = self.sampler.on_cells("a field", value), value.ufl_shape
        space = dolfinx.fem.functionspace(self.mesh, ("DG", 0, shape))
        function = dolfinx.fem.Function(space)
        function.x.array.reshape(-1, *shape)[space.dofmap.list[:, 0]] = values[self._parent]
        return function

    def _by_node(self, value: Any) -> dolfinx.fem.Function:
        values = self.sampler.on_nodes("a field", value, slice(None))[self.geometry.cells]
        space = dolfinx.fem.functionspace(self.mesh, ("Lagrange", 1))
        function = dolfinx.fem.Function(space)
        for child, weights in enumerate(self._weights):
            cells = self._child == child
            function.x.array[space.dofmap.list[cells]] = values[self._parent[cells]] @ weights.T
        return function

    def cell_tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        return self._tags(tags, np.arange(len(self._parent)), self._parent)

    def facet_tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        sides, dim = self.geometry.facet_vertices, self.geometry.dim
        # A child's facet lies in the parent's facet whose vertices alone give it its own.
        within = self._weights[:, sides][..., sides].sum(axis=-1).min(axis=2) == 1
        cell, facet, parents_facet = np.nonzero(within[self._child])
        numbers = []
        for mesh in (self.mesh, self.geometry.mesh):
            mesh.topology.create_connectivity(dim, dim - 1)
            numbers.append(mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(sides)))
        new, old = numbers
        return self._tags(tags, new[cell, facet], old[self._parent[cell], parents_facet])

    def _tags(
        self, tags: dolfinx.mesh.MeshTags, entities: np.ndarray, parents: np.ndarray
    ) -> dolfinx.mesh.MeshTags:
        is_tagged = np.isin(parents, tags.indices)
        entities, first = np.unique(entities[is_tagged], return_index=True)
        order = np.argsort(tags.indices)
        rows = order[np.searchsorted(tags.indices, parents[is_tagged][first], sorter=order)]
        entities = entities.astype(np.int32)
        return dolfinx.mesh.meshtags(self.mesh, tags.dim, entities, tags.values[rows])
