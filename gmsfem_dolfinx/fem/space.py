"""The first-order Lagrange space of a problem, with its sides, wells and probes."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
import scipy.sparse

from ..algebra.elements import Elements
from ..algebra.sparse import SparseMatrix
from ..algebra.unknowns import Unknowns
from ..errors import InputError
from ..model.operators import Box, Operators, Placement, Transfer
from ..parallel.collective import reduce_array, together
from ..problem.coefficients import IF_NO_DATA, at_time
from ..problem.conditions import Coefficient, Dirichlet, Flux, Region, Robin
from ..problem.medium import scalar_field
from ..problem.problem import Problem
from ..problem.structure import Structure, structure_of
from .assembly.assembler import Assembler, nodal_quadrature
from .checks.mesh_faults import refuse_tangled, unjoined_warnings
from .mesh.nodes import Nodes
from .mesh.sides import Side, find_sides
from .wells.completions import Bore, Placer
from .wells.neighbors import nearby_wells

_SIGNS = {"max": 1, "min": -1}


class _SplitFunction(dolfinx.fem.Function):
    """A Function has one value at a node. This one also keeps those at the node's copies."""

    #: The copies' ids, and their values less that of the Function.
    copies: tuple[np.ndarray, np.ndarray]


class FineSpace(Operators):
    """First-order Lagrange functions on the active cells. Methods are collective."""

    def __init__(self, problem: Structure):
        # It must not keep the structure, which is its weak key in `_spaces`.
        self.geometry, self.medium, self.sampler = problem.geometry, problem.medium, problem.sampler
        geometry, medium, self.comm = self.geometry, self.medium, self.geometry.comm
        self.assembler = Assembler(geometry, problem.monotone)
        whole_mass = self.assembler.mass(np.arange(len(geometry.cells)))
        self.unit_mass = whole_mass[medium.cells]
        mass = self.unit_mass.scaled(medium.storage)
        diffusion = self.assembler.stiffness(medium.cells, medium.kappa)
        with together(self.comm):
            if not np.isfinite(diffusion.weights).all():
                raise InputError("The mesh has a degenerate cell, with no area or volume.")
        refuse_tangled(geometry, medium.cells)
        self.warnings = unjoined_warnings(geometry)

        self.nodes = nodes = Nodes(geometry, medium.cells, problem.periodic)
        self.unknowns = Unknowns(
            self.comm, nodes.cells, nodes.owned, nodes.dofs, nodes.ids, nodes.window
        )
        self.owned, self.cells, self.domain = nodes.owned, nodes.cells, geometry.mesh
        #: Of all cells, the inactive ones included.
        self.volume, box = self.comm.allreduce(whole_mass.totals().sum()), geometry.size.prod()
        fills_box = geometry.is_box or abs(self.volume - box) < 1e-10 * box
        self.sides = sides = find_sides(problem, nodes, fills_box)
        #: ∫ u v on a flux side, and ∫ transfer · u v at the start on a Robin side.
        natural = [side for side in sides if not isinstance(side.condition, Dirichlet)]
        self.side_mass = {side.name: self._side_mass(side) for side in natural}
        robin = [side for side in sides if isinstance(side.condition, Robin)]
        transfers = {side.name: self.matrix_on(side, self.side_mass[side.name]) for side in robin}
        dim = geometry.dim
        along_axes = medium.kappa[:, :: dim + 1 if medium.kappa.shape[1] == dim * dim else 1]
        super().__init__(
            self.unknowns, nodes.x[:, :dim], self.unit_mass, mass, diffusion, along_axes,
            self._dirichlet_shares(), transfers, {},
        )  # fmt: skip
        self.labels = {side.name: side.label for side in sides}
        self.suits_multigrid = self.assembler.shape is not None and medium.kappa.shape[1] <= dim
        self.bores: dict[str, Bore] = {}
        sites = {}
        if problem.wells or problem.probes:
            placer = Placer(problem, nodes)
            for well in problem.wells:
                self.wells[well.name], bore, sites[well.name] = placer.well(well)
                self.bores |= {well.name: bore} if bore else {}
            for name, at in problem.probes.items():
                if isinstance(at, Region):
                    self.probes[name] = self._mean_over(problem, name, at, fills_box)
                    self.peaks |= {name: _SIGNS[at.take]} if at.take in _SIGNS else {}
                else:
                    self.probes[name] = placer.probe(f"Probe {name!r}", at)
        self.legend = problem.legend
        self.gauged_wells, self.nearby_wells = list(self.bores), nearby_wells(sites)
        self.well_lags = {name: bore.lag for name, bore in self.bores.items()}
        if beside := [name for name, bore in self.bores.items() if bore.is_beside_side]:
            self.warnings.append(
                f"Well {', '.join(map(repr, beside))} lies within a fifth of a cell of a side or "
                "an inactive cell, so its pressure drop can be off by a tenth. Refine the grid, or "
                "move the well onto that side."
            )

    def _mean_over(
        self, problem: Structure, name: str, region: Region, fills_box: bool
    ) -> scipy.sparse.csr_array:
        """The row over the owned nodes that takes the mean. It has an entry for each node there."""
        key = f"probe {name!r}" if region.side is None else region.side
        boundary = {key: problem.boundary.get(key, Flux(where=region.where))}
        # Beside the sides that are named, "all" is only what they leave.
        boundary = dict(problem.boundary) if key == "all" and key in problem.boundary else boundary
        sides = find_sides(replace(problem, boundary=boundary), self.nodes, fills_box)
        [side] = (one for one in sides if one.key == key)
        weights = self.matrix_on(side, self.unit_mass_on(side))(np.ones((self.owned, 1)))[:, 0]
        weights *= self.on_side(side)
        return scipy.sparse.csr_array(weights[None] / self.comm.allreduce(weights.sum()))

    def on_grid(self, vector: np.ndarray) -> np.ma.MaskedArray:
        """Each cell's mean, indexed [z, y, x] on every rank, and masked where it is inactive."""
        if (lattice := self.geometry.lattice) is None:
            raise InputError("The mesh is no grid, so u cannot be an array. Use `u` or `at`.")
        corners = self.geometry.position()[self.geometry.cells[self.medium.cells]]
        places = np.ravel_multi_index(corners.min(axis=1).astype(int).T[::-1], lattice[::-1])
        means = self.unknowns.spread(vector)[self.cells].mean(axis=1)
        own = [np.bincount(places, weights, lattice.prod()) for weights in (means, None)]
        sums, counts = reduce_array(self.comm, np.array(own, float)).reshape(2, *lattice[::-1])
        return np.ma.MaskedArray(np.where(counts, sums, np.nan) / counts.clip(1), counts == 0)

    def _find_box(self) -> Box:
        geometry, periodic = self.geometry, self.nodes.images.axes
        cells = self.comm.allreduce(len(geometry.cells))
        return Box(geometry.size, geometry.window.total, cells, geometry.lattice, periodic)

    def placement(self) -> Placement:
        geometry, active = self.geometry, self.medium.cells
        outer = [self.on_side(side) for side in self.sides if side.facets is not None]
        on_sides, point_of = (
            np.any([self.dirichlet, *outer], axis=0),
            self.nodes.in_geometry(slice(self.owned)),
        )
        corners, keys = geometry.cells[active], geometry.keys[active]
        return Placement(geometry.position(), corners, point_of, geometry.window, keys, on_sides)

    def stored_ids(self) -> np.ndarray:
        return self.nodes.numbered(self.geometry.input_ids)[: self.owned]

    def simplified(self, matrix: SparseMatrix) -> SparseMatrix:
        return nodal_quadrature(self.unknowns, self.assembler.shape, self.diffusion, matrix)

    def matrix_on(self, side: Side, matrices: Elements) -> Transfer:
        """Not collective."""
        return Transfer(self.unknowns, side.cells, matrices, side.nodes)

    def sum_by_cell(
        self, matrix: Elements, cells: np.ndarray | slice, values: np.ndarray
    ) -> np.ndarray:
        """The product with `values` that each of some cells has at its own vertices.

        They are indexed [cell, vertex, column].
        """
        nodes, columns = self.cells[cells], values.shape[2]
        apart = np.arange(nodes.size, dtype=np.int32).reshape(nodes.shape)
        products = matrix.apply(apart, values.reshape(-1, columns))
        sums = [np.bincount(nodes.ravel(), one, len(self.nodes.x)) for one in products.T]
        return self.unknowns.collect(np.array(sums, float).T)

    def function(self, vector: np.ndarray, name: str = "u") -> dolfinx.fem.Function:
        nodes, first = self.nodes, self.geometry.owned
        function = (dolfinx.fem.Function if nodes.is_plain else _SplitFunction)(self.geometry.V)
        function.name, function.x.array[:] = name, self.unknowns.spread(vector)[nodes.of_geometry]
        if isinstance(function, _SplitFunction):
            function.copies = nodes.ids[first : self.owned], vector[first:] - vector[nodes.copied]
        return function

    def holds(self, value: object) -> bool:
        """Whether a value is a Function that `vector_of` can take. Not collective."""
        if isinstance(value, _SplitFunction):
            return value.function_space.mesh is self.geometry.mesh
        return isinstance(value, dolfinx.fem.Function) and value.function_space is self.geometry.V

    def vector_of(self, function: dolfinx.fem.Function) -> np.ndarray:
        """The inverse of `function`. Not collective."""
        nodes, first = self.nodes, self.geometry.owned
        if nodes.is_plain:
            return function.x.array[:first]
        vector = function.x.array[nodes.in_geometry(slice(self.owned))].copy()
        if isinstance(function, _SplitFunction):
            ids = nodes.ids[first : self.owned]
            _, mine, theirs = np.intersect1d(ids, function.copies[0], return_indices=True)
            vector[first + mine] += function.copies[1][theirs]
        return vector * self.active

    def on_side(self, side: Side) -> np.ndarray:
        """Which owned nodes lie on a side."""
        return self.unknowns.count(side.nodes) > 0

    def unit_mass_on(self, side: Side) -> Elements:
        """∫ u v on each of a side's facets or cells."""
        if side.facets is None:
            return self.unit_mass[side.cells]
        mass = self.assembler.facet_mass(self.medium.cells[side.cells], side.facets)
        return mass.scaled(side.shares)

    def transfer_on(self, side: Side, given: Coefficient) -> np.ndarray:
        """A transfer at the start, on each of a side's facets or cells."""
        name, cells = side.name_of("transfer"), self.medium.cells[side.cells]
        given = self.sampler.normalized(given)
        transfer = at_time(name, given, self.sampler.timeline.start)
        if self.sampler.is_cellwise(transfer) or (side.facets is None and transfer is given):
            return scalar_field(self.sampler, name, transfer)[cells]
        nodes = self.geometry.cells[cells]
        if side.facets is not None:
            nodes = np.take_along_axis(nodes, self.geometry.facet_vertices[side.facets], 1)
        at_nodes = self.sampler.on_nodes(name, transfer, nodes.ravel())
        return at_nodes.reshape(nodes.shape).mean(axis=1)

    def _side_mass(self, side: Side) -> Elements:
        mass = self.unit_mass_on(side)
        if not isinstance(side.condition, Robin):
            return mass
        name, values = side.name_of("transfer"), self.transfer_on(side, side.condition.transfer)
        with together(self.comm):
            if not (np.isfinite(values) & (values >= 0)).all():
                hint = IF_NO_DATA * bool(np.isnan(values).any())
                raise InputError(f"The {name} must be finite and not negative.{hint}")
        return mass.scaled(values)

    def _dirichlet_shares(self) -> dict[str, np.ndarray]:
        """Sides that meet share the nodes of their edge."""
        on = {s.name: self.on_side(s) for s in self.sides if isinstance(s.condition, Dirichlet)}
        named = sum((mask for name, mask in on.items() if name != "all"), np.zeros(self.owned, int))
        return {
            name: mask * (named == 0) * 1.0 if name == "all" else mask / np.maximum(named, 1)
            for name, mask in on.items()
        }


_spaces: WeakKeyDictionary[Structure, FineSpace] = WeakKeyDictionary()


def fine_space(problem: Problem) -> FineSpace:
    """The problem's fine space, built anew only if a change has touched it. Collective."""
    structure = structure_of(problem)
    if structure not in _spaces:
        _spaces[structure] = FineSpace(structure)
    return _spaces[structure]


def flux_values(space: FineSpace, u: np.ndarray) -> np.ndarray:
    """At the centre of each active cell, from a fine vector `u`. Collective."""
    geometry, kappa, dim = space.geometry, space.medium.kappa, space.geometry.dim
    centre = geometry.reference.mean(axis=0)[None]
    slopes = np.asarray(geometry.V.element.basix_element.tabulate(1, centre))[1:, 0, :, 0]
    jacobians = slopes @ geometry.x[geometry.cells[space.medium.cells], :dim]
    gradients = np.linalg.solve(jacobians, slopes @ space.unknowns.spread(u)[space.cells, None])
    if kappa.shape[1] == dim * dim:
        return -(kappa.reshape(-1, dim, dim) @ gradients)[:, :, 0]
    return -kappa * gradients[:, :, 0]


def on_mesh(operators: Operators) -> FineSpace:
    """Refuse operators that have no mesh, which files and pictures need."""
    if not isinstance(operators, FineSpace):
        raise InputError("Files and pictures need a mesh, and this discretization has none.")
    return operators
