"""The fine space of a problem and its matrices, both cell by cell and assembled.

A *fine vector* has one row per owned node, inactive ones included, and any number of columns.
"""

import operator
from collections.abc import Sequence
from functools import cached_property, reduce
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..parallel.collective import reduce_array, together
from ..parallel.exchange import Window
from ..problem.coefficients import IF_NO_DATA, at_time
from ..problem.conditions import Coefficient, Dirichlet, Robin
from ..problem.medium import scalar_field
from ..problem.problem import Problem
from ..problem.structure import Structure, structure_of
from .assembler import Assembler
from .elements import Elements
from .mesh_faults import refuse_tangled, unjoined_warnings
from .nodes import Nodes
from .sides import Side, find_sides
from .sparse import Pattern, SparseMatrix
from .wells import Bore, Placer


class _SplitFunction(dolfinx.fem.Function):
    """A Function has one value at a node. This one also keeps those at the node's copies."""

    #: The copies' ids, and their values less that of the Function.
    copies: tuple[np.ndarray, np.ndarray]


class FineSpace:
    """First-order Lagrange functions on the active cells. Methods are collective."""

    def __init__(self, problem: Structure):
        # It must not keep the structure, which is its weak key in `_spaces`.
        self.geometry, self.medium, self.sampler = problem.geometry, problem.medium, problem.sampler
        geometry, medium, self.comm = self.geometry, self.medium, self.geometry.comm
        self.assembler = Assembler(geometry, problem.monotone)
        whole_mass = self.assembler.mass(np.arange(len(geometry.cells)))
        #: ∫ u v, ∫ c u v and ∫ κ ∇u·∇v.
        self.unit_mass = whole_mass[medium.cells]
        self.mass = self.unit_mass.scaled(medium.storage)
        self.diffusion = self.assembler.stiffness(medium.cells, medium.kappa)
        with together(self.comm):
            if not np.isfinite(self.diffusion.weights).all():
                raise InputError("The mesh has a degenerate cell, with no area or volume.")
        refuse_tangled(geometry, medium.cells)
        self.warnings = unjoined_warnings(geometry)

        self.nodes = nodes = Nodes(geometry, medium.cells, problem.periodic)
        self.owned, self.cells = nodes.owned, nodes.cells
        self._ghosts = Window(self.comm, self.owned, nodes.dofs[self.owned :])
        #: The number of active cells at each owned node.
        self.valence = self.count_at_nodes(self.cells)
        self.size = self.comm.allreduce(int((self.valence > 0).sum()))

        #: Of all cells, the inactive ones included.
        self.volume, box = self.comm.allreduce(whole_mass.totals().sum()), geometry.size.prod()
        fills_box = geometry.is_box or abs(self.volume - box) < 1e-10 * box
        self.sides = find_sides(problem, nodes, fills_box)
        #: ∫ u v on a flux side, and ∫ transfer · u v at the start on a Robin side.
        self.side_mass = {
            side.name: self._side_mass(side)
            for side in self.sides
            if not isinstance(side.condition, Dirichlet)
        }
        self.robin = [
            (s, self.side_mass[s.name]) for s in self.sides if isinstance(s.condition, Robin)
        ]
        #: A: diffusion, and the transfer through Robin sides.
        self.stiffness = (
            self.diffusion + self.on_all_cells(self.robin) if self.robin else self.diffusion
        )
        #: Per Dirichlet side, its share of each owned node: sides that meet share the edge.
        self.shares = self._dirichlet_shares()
        self.dirichlet = sum(self.shares.values(), np.zeros(self.owned)) > 0
        self.free = (self.valence > 0) & ~self.dirichlet

        #: Rows over the owned nodes, that share out a well's rate and that give u at a probe.
        self.wells, self.probes = {}, {}
        self.bores: dict[str, Bore] = {}
        if problem.wells or problem.probes:
            placer = Placer(problem, nodes)
            for well in problem.wells:
                self.wells[well.name], bore = placer.well(well)
                self.bores |= {well.name: bore} if bore else {}
            for name, at in problem.probes.items():
                self.probes[name] = placer.probe(f"Probe {name!r}", at)
        if beside := [name for name, bore in self.bores.items() if bore.is_beside_side]:
            self.warnings.append(
                f"Well {', '.join(map(repr, beside))} lies within a fifth of a cell of a side or "
                "an inactive cell, so its pressure drop can be off by a tenth. Refine the grid, or "
                "move the well onto that side."
            )
        #: The rows whose histories are read: the probes, and u at each well with a radius.
        self.gauges = [*self.probes.values(), *(self.wells[name] for name in self.bores)]

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.nodes)

    @cached_property
    def M(self) -> SparseMatrix:
        """`mass`, assembled."""
        return self.pattern.assemble(self.mass)

    @cached_property
    def A(self) -> SparseMatrix:
        """`stiffness`, assembled."""
        if not self.robin:
            return self.energy_product
        return self.energy_product.plus(1.0, self.pattern.assemble(self.on_all_cells(self.robin)))

    @cached_property
    def l2_product(self) -> SparseMatrix:
        """`unit_mass`, assembled."""
        is_unit = self.comm.allreduce(bool((self.medium.storage == 1).all()), MPI.LAND)
        return self.M if is_unit else self.pattern.assemble(self.unit_mass)

    @cached_property
    def energy_product(self) -> SparseMatrix:
        """`diffusion`, assembled."""
        return self.pattern.assemble(self.diffusion, ignores_constants=True)

    @cached_property
    def roughness(self) -> float:
        """The energy norm of independent nodal values of size one, which rounding resembles."""
        return float(np.sqrt(self.comm.allreduce(self.diagonal(self.diffusion).sum())))

    @cached_property
    def contrast(self) -> float:
        """The largest κ along any axis, over the smallest."""
        kappa, dim = self.medium.kappa, self.geometry.dim
        along_axes = kappa[:, :: dim + 1] if kappa.shape[1] == dim * dim else kappa
        high = self.comm.allreduce(along_axes.max(initial=0), MPI.MAX)
        return float(high / self.comm.allreduce(along_axes.min(initial=np.inf), MPI.MIN))

    def diagonal(self, matrix: Elements) -> np.ndarray:
        return self.collect(matrix.diagonal(self.cells, len(self.nodes.x)))

    def spread(self, vector: np.ndarray) -> np.ndarray:
        """A fine vector on owned nodes and ghosts."""
        if self.comm.size == 1:
            return vector
        return np.concatenate([vector, self._ghosts.read(vector)])

    def collect(self, local: np.ndarray) -> np.ndarray:
        """The fine vector that sums the ranks' contributions on owned nodes and ghosts."""
        if self.comm.size == 1:
            return local
        return local[: self.owned] + self._ghosts.combine(local[self.owned :])

    def apply(self, matrix: Elements, vectors: np.ndarray) -> np.ndarray:
        return self.collect(matrix.apply(self.cells, self.spread(vectors)))

    def apply_on_side(self, side: Side, facet_matrix: Elements, vectors: np.ndarray) -> np.ndarray:
        return self.collect(facet_matrix.apply(self.cells[side.cells], self.spread(vectors)))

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
        return self.collect(np.array(sums, float).T)

    def on_all_cells(self, parts: Sequence[tuple[Side, Elements]]) -> Elements:
        """The sum of matrices on sides, as matrices of the cells. Not collective."""
        # Those on facets have other templates than those on cells.
        sums: dict[bool, Elements] = {}
        for side, matrix in parts:
            empty = Elements(np.zeros((len(self.cells), matrix.weights.shape[1])), matrix.templates)
            total = sums.setdefault(side.facets is None, empty)
            np.add.at(total.weights, side.cells, matrix.weights)
        return reduce(operator.add, sums.values())

    def by_label(self, inflow: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Inflows under the user's own names for the sides."""
        return dict(zip((side.label for side in self.sides), inflow.values(), strict=True))

    def norms(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The L2 norm and the energy norm (∫ κ |∇u|²)^½ of each column."""
        local = self.spread(vectors)
        squares = [self.unit_mass.energies(self.cells, local).sum(axis=0)]
        squares.append(self.diffusion.energies(self.cells, local, centred=True).sum(axis=0))
        l2, energy = np.sqrt(np.maximum(reduce_array(self.comm, np.array(squares)), 0))
        return l2, energy

    def function(self, vector: np.ndarray, name: str = "u") -> dolfinx.fem.Function:
        nodes, first = self.nodes, self.geometry.owned
        function = (dolfinx.fem.Function if nodes.is_plain else _SplitFunction)(self.geometry.V)
        function.name, function.x.array[:] = name, self.spread(vector)[nodes.of_geometry]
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
            _, mine, theirs = np.intersect1d(
                nodes.ids[first : self.owned], function.copies[0], return_indices=True
            )
            vector[first + mine] += function.copies[1][theirs]
        return vector * (self.valence > 0)

    def count_at_nodes(self, nodes: np.ndarray) -> np.ndarray:
        """How often each owned node appears in the ranks' arrays of `nodes`."""
        return self.collect(np.bincount(nodes.ravel(), minlength=len(self.nodes.x)))

    def on_side(self, side: Side) -> np.ndarray:
        """Which owned nodes lie on a side."""
        return self.count_at_nodes(side.nodes) > 0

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
        return (
            self.sampler.on_nodes(name, transfer, nodes.ravel()).reshape(nodes.shape).mean(axis=1)
        )

    def has_nodes_of(self, other: "FineSpace") -> bool:
        """Whether both have the same free nodes, so that the functions of one serve the other."""
        is_same = (
            self.geometry.mesh is other.geometry.mesh
            and np.array_equal(self.medium.cells, other.medium.cells)
            and np.array_equal(self.nodes.images.axes, other.nodes.images.axes)
            and np.array_equal(self.dirichlet, other.dirichlet)
        )
        return bool(self.comm.allreduce(is_same, MPI.LAND))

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
