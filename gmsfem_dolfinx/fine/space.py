"""The fine space of a problem and its matrices, both cell by cell and assembled.

A *fine vector* has one row per owned node, inactive ones included, and any number of columns.
"""

from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..errors import InputError
from ..parallel.collective import reduce_array, together
from ..parallel.exchange import Window
from ..problem.coefficients import at_time
from ..problem.conditions import Dirichlet, Robin
from ..problem.problem import Problem
from ..problem.structure import Structure, structure_of
from .assembler import Assembler
from .elements import Elements
from .points import Locator
from .sides import Side, find_sides
from .sparse import Pattern, SparseMatrix


class FineSpace:
    """First-order Lagrange functions on the active cells. Methods are collective."""

    def __init__(self, problem: Structure):
        # It must not keep the structure, which is its weak key in `_spaces`.
        self.geometry, self.medium, self.sampler = problem.geometry, problem.medium, problem.sampler
        geometry, medium = self.geometry, self.medium
        self.comm, self.owned = geometry.comm, geometry.owned
        self.cells = geometry.cells[medium.cells]
        self.assembler = Assembler(geometry, problem.monotone)
        self._ghosts = Window(self.comm, self.owned, geometry.dofs[self.owned :])

        whole_mass = self.assembler.mass(np.arange(len(geometry.cells)))
        volume, box = self.comm.allreduce(whole_mass.totals().sum()), geometry.size.prod()
        #: ∫ u v, ∫ c u v and ∫ κ ∇u·∇v.
        self.unit_mass = whole_mass[medium.cells]
        self.mass = self.unit_mass.scaled(medium.storage)
        self.diffusion = self.assembler.stiffness(medium.cells, medium.kappa)
        with together(self.comm):
            if not np.isfinite(self.diffusion.weights).all():
                raise InputError("The mesh has a degenerate cell, with no area or volume.")

        self.sides = find_sides(problem, fills_box=abs(volume - box) < 1e-10 * box)
        self.facet_mass = {
            side.name: self._facet_mass(side)
            for side in self.sides
            if not isinstance(side.condition, Dirichlet)
        }
        self.robin = [
            (s, self.facet_mass[s.name]) for s in self.sides if isinstance(s.condition, Robin)
        ]
        #: A: diffusion, and the transfer through Robin sides.
        self.stiffness = (
            self.diffusion + self.on_all_cells(self.robin) if self.robin else self.diffusion
        )
        #: The number of active cells at each owned node.
        self.valence = self.collect(np.bincount(self.cells.ravel(), minlength=len(geometry.x)))
        #: Per Dirichlet side, its share of each owned node: sides that meet share the edge.
        self.shares = self._dirichlet_shares()
        self.dirichlet = sum(self.shares.values(), np.zeros(self.owned)) > 0
        self.free = (self.valence > 0) & ~self.dirichlet
        self.size = self.comm.allreduce(int((self.valence > 0).sum()))

        locator = Locator(geometry, medium) if problem.wells or problem.probes else None
        self.wells, self.probes = {}, {}
        if locator is not None:
            self.wells = {well.name: self._sparse(*locator.well(well)) for well in problem.wells}
            self.probes = {
                name: self._sparse(*locator.point(f"Probe {name!r}", at))
                for name, at in problem.probes.items()
            }

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.geometry, self.cells)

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
        return self.collect(matrix.diagonal(self.cells, len(self.geometry.x)))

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

    def on_all_cells(self, parts: Sequence[tuple[Side, Elements]]) -> Elements:
        """The sum of matrices on sides' facets, as matrices of the cells. Not collective."""
        weights = np.zeros((len(self.cells), parts[0][1].weights.shape[1]))
        for side, facet_matrix in parts:
            np.add.at(weights, side.cells, facet_matrix.weights)
        return Elements(weights, parts[0][1].templates)

    def norms(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The L2 norm and the energy norm (∫ κ |∇u|²)^½ of each column."""
        local = self.spread(vectors)
        squares = [self.unit_mass.energies(self.cells, local).sum(axis=0)]
        squares.append(self.diffusion.energies(self.cells, local, centred=True).sum(axis=0))
        l2, energy = np.sqrt(np.maximum(reduce_array(self.comm, np.array(squares)), 0))
        return l2, energy

    def function(self, vector: np.ndarray, name: str = "u") -> dolfinx.fem.Function:
        function = dolfinx.fem.Function(self.geometry.V, name=name)
        function.x.array[:] = self.spread(vector)
        return function

    def on_side(self, side: Side) -> np.ndarray:
        """Which owned nodes lie on a side."""
        return self.collect(np.bincount(side.nodes.ravel(), minlength=len(self.geometry.x))) > 0

    def _sparse(self, nodes: np.ndarray, weights: np.ndarray) -> scipy.sparse.csr_array:
        """A row over the owned nodes, from every rank's weights at a few nodes."""
        parts = self.comm.allgather((self.geometry.dofs[nodes], weights))
        dofs, weights = map(np.concatenate, zip(*parts, strict=True))
        places = dofs - self.geometry.V.dofmap.index_map.local_range[0]
        mine = (places >= 0) & (places < self.owned)
        entries = weights[mine], (np.zeros(mine.sum(), int), places[mine])
        return scipy.sparse.csr_array(entries, shape=(1, self.owned))

    def _facet_mass(self, side: Side) -> Elements:
        """∫ u v on a flux side, ∫ transfer · u v at the start on a Robin side."""
        mass = self.assembler.facet_mass(self.medium.cells[side.cells], side.facets)
        if not isinstance(side.condition, Robin):
            return mass
        name = f"transfer on side {side.label}"
        transfer = self.sampler.normalized(side.condition.transfer)
        transfer = at_time(name, transfer, self.sampler.timeline.start)
        if self.sampler.is_cellwise(transfer):
            values = self.sampler.on_cells(name, transfer)[self.medium.cells[side.cells]]
        else:
            nodal = self.sampler.on_nodes(name, transfer, side.nodes.ravel())
            values = nodal.reshape(side.nodes.shape).mean(axis=1)
        with together(self.comm):
            if not (np.isfinite(values) & (values >= 0)).all():
                raise InputError(f"The {name} must be finite and not negative.")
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
