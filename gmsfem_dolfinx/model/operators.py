"""The matrices M and A of a discretization, both element by element and assembled."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..algebra.elements import Elements
from ..algebra.sparse import Pattern, SparseMatrix
from ..algebra.unknowns import Unknowns
from ..parallel.collective import reduce_array
from ..parallel.exchange import Window, element_keys
from .wells import Lag


@dataclass(eq=False)
class Transfer:
    """The part of A by which u is exchanged through one side."""

    unknowns: Unknowns
    #: The elements that it is on, with one of the `matrices` each.
    members: np.ndarray
    matrices: Elements
    #: For each of them, the unknowns that lie on the side.
    touched: np.ndarray

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """The product with fine vectors. Collective."""
        return self.unknowns.apply(self.matrices, vectors, self.members)

    def on_side(self) -> np.ndarray:
        """Which owned unknowns lie on the side. Collective."""
        return self.unknowns.count(self.touched) > 0


def on_all_elements(transfers: Iterable[Transfer]) -> Elements:
    """The sum of some transfers, as a matrix for every element."""
    # Those of one shape share their templates, so their weights can be added.
    sums: dict[bytes, Elements] = {}
    for one in transfers:
        weights, templates = one.matrices.weights, one.matrices.templates
        empty = Elements(np.zeros((len(one.unknowns.connectivity), weights.shape[1])), templates)
        np.add.at(sums.setdefault(templates.tobytes(), empty).weights, one.members, weights)
    return reduce(operator.add, sums.values())


@dataclass(frozen=True)
class Box:
    """The bounding box of the domain, and how many `points` and `elements` fill it."""

    size: np.ndarray
    points: int
    elements: int
    #: The intervals along each axis, if the points lie on a grid.
    lattice: np.ndarray | None = None
    #: The axes along which the domain repeats.
    periodic: tuple[int, ...] = ()


@dataclass(frozen=True)
class Placement:
    """Where the elements lie, as local bases need to know. Several unknowns may share a point."""

    #: A row per point: whole numbers on a lattice, and else shares of the box.
    points: np.ndarray
    #: The points of each element and of each owned unknown, and the window on all ranks' points.
    corners: np.ndarray
    point_of: np.ndarray | slice
    window: Window
    #: A sort key for each element, which no partition changes.
    keys: np.ndarray
    #: The owned unknowns on a side that has a condition.
    on_sides: np.ndarray


class Operators:
    """All that a basis depends on. Building it and every method are collective.

    An unknown that belongs to no element is inactive, and stays 0.

    Args:
        x: the coordinates of the unknowns, ghosts included.
        unit_mass, mass, diffusion: the matrices of ∫ u v, ∫ c u v and ∫ κ ∇u·∇v.
        kappa: a row per element, with κ along each axis or along all.
        shares: for each side where u is given, its share of each owned unknown.
        transfers: by side, as they are at the start.
        probes: by name, the sparse row that takes a fine vector to u there.
    """

    #: Whether multigrid can be trusted on `simplified` matrices, even for rough solves.
    suits_multigrid = False
    #: Operators with the same unknowns have the same object here.
    domain: object = None

    def __init__(
        self,
        unknowns: Unknowns,
        x: np.ndarray,
        unit_mass: Elements,
        mass: Elements,
        diffusion: Elements,
        kappa: np.ndarray,
        shares: Mapping[str, np.ndarray],
        transfers: Mapping[str, Transfer],
        probes: Mapping[str, scipy.sparse.csr_array],
    ):
        self.unknowns, self.comm, self.owned, self.x = unknowns, unknowns.comm, unknowns.owned, x
        self.unit_mass, self.mass, self.diffusion, self.kappa = unit_mass, mass, diffusion, kappa
        self.shares, self.transfers, self.probes = shares, transfers, dict(probes)
        #: The probes that take the largest (1) or the least (−1) u among the unknowns of their row.
        self.peaks: dict[str, int] = {}
        #: A: the diffusion, and the transfers.
        self.stiffness = diffusion + on_all_elements(transfers.values()) if transfers else diffusion
        #: The number of elements at each owned unknown.
        self.valence = unknowns.count(unknowns.connectivity)
        self.active = self.valence > 0
        self.size = self.comm.allreduce(int(self.active.sum()))
        self.dirichlet = sum(shares.values(), np.zeros(self.owned)) > 0
        self.free = self.active & ~self.dirichlet
        #: Every side in its order, with the user's own name for it.
        self.labels = {side: side for side in (*shares, *transfers)}
        #: The rows that share out each well's rate, and those of the wells that have a pressure.
        self.wells: dict[str, scipy.sparse.csr_array] = {}
        self.gauged_wells: list[str] = []
        self.well_lags: dict[str, Lag] = {}
        # It is found now, since a rank reads it for each patch, and some ranks have none.
        self.box = self._find_box()

    @cached_property
    def gauges(self) -> scipy.sparse.csc_array:
        """A column for each value of u whose history is read: the probes, and then the wells."""
        rows = [*self.probes.values(), *(self.wells[name] for name in self.gauged_wells)]
        return scipy.sparse.vstack([scipy.sparse.csr_array((0, self.owned)), *rows], "csr").T

    @cached_property
    def _bounds(self) -> np.ndarray:
        ends = [self.x.min(axis=0, initial=np.inf), -self.x.max(axis=0, initial=-np.inf)]
        return reduce_array(self.comm, np.array(ends), MPI.MIN) * [[1], [-1]]

    def _find_box(self) -> Box:
        elements = self.comm.allreduce(len(self.unknowns.connectivity))
        return Box(self._bounds[1] - self._bounds[0], self.size, elements)

    def placement(self) -> Placement:
        unknowns, points = self.unknowns, (self.x - self._bounds[0]) / self.box.size
        corners, on_sides = unknowns.connectivity, self.dirichlet.copy()
        for transfer in self.transfers.values():
            on_sides |= transfer.on_side()
        keys = element_keys(unknowns.ids, corners)
        return Placement(points, corners, slice(self.owned), unknowns.window, keys, on_sides)

    def stored_ids(self) -> np.ndarray:
        """The numbers that order the owned unknowns in a checkpoint."""
        return self.unknowns.ids[: self.owned]

    def simplified(self, matrix: SparseMatrix) -> SparseMatrix:
        """A matrix near to this A + sM, with no positive entry beside its diagonal."""
        return matrix

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.unknowns)

    @cached_property
    def M(self) -> SparseMatrix:
        """`mass`, assembled."""
        return self.pattern.assemble(self.mass)

    @cached_property
    def A(self) -> SparseMatrix:
        """`stiffness`, assembled."""
        if not self.transfers:
            return self.energy_product
        sides = self.pattern.assemble(on_all_elements(self.transfers.values()))
        return self.energy_product.plus(1.0, sides)

    @cached_property
    def l2_product(self) -> SparseMatrix:
        """`unit_mass`, assembled."""
        is_unit = self.comm.allreduce(_are_equal(self.mass, self.unit_mass), MPI.LAND)
        return self.M if is_unit else self.pattern.assemble(self.unit_mass)

    @cached_property
    def even_storage(self) -> float:
        """The storage if it is the same everywhere, and else 0."""
        mass, unit = self.mass, self.unit_mass
        totals = reduce_array(self.comm, np.array([mass.totals().sum(), unit.totals().sum()]))
        storage, is_even = totals[0] / totals[1], np.array_equal(mass.templates, unit.templates)
        is_even = is_even and np.allclose(mass.weights, storage * unit.weights, 1e-12, 0)
        return float(storage * self.comm.allreduce(is_even, MPI.LAND))

    @cached_property
    def energy_product(self) -> SparseMatrix:
        """`diffusion`, assembled."""
        return self.pattern.assemble(self.diffusion, ignores_constants=True)

    @cached_property
    def roughness(self) -> float:
        """The energy norm of independent values of size one, which rounding resembles."""
        return float(np.sqrt(self.comm.allreduce(self.unknowns.diagonal(self.diffusion).sum())))

    @cached_property
    def contrast(self) -> float:
        """The largest κ along any axis, over the smallest."""
        high = self.comm.allreduce(self.kappa.max(initial=0), MPI.MAX)
        return float(high / self.comm.allreduce(self.kappa.min(initial=np.inf), MPI.MIN))

    def norms(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The L2 norm and the energy norm (∫ κ |∇u|²)^½ of each column."""
        local, connectivity = self.unknowns.spread(vectors), self.unknowns.connectivity
        squares = [self.unit_mass.energies(connectivity, local).sum(axis=0)]
        squares.append(self.diffusion.energies(connectivity, local, centred=True).sum(axis=0))
        l2, energy = np.sqrt(np.maximum(reduce_array(self.comm, np.array(squares)), 0))
        return l2, energy

    def extremes(self, vectors: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """The lowest and the highest value of each column, at the active unknowns `among` some."""
        among = self.active if among is None else self.active & among
        values = vectors if among.all() else vectors[among]
        found = -values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
        return reduce_array(self.comm, np.array(found), MPI.MAX) * [[-1], [1]]

    def by_label(self, inflow: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Inflows under the user's own names for the sides."""
        return dict(zip(self.labels.values(), inflow.values(), strict=True))

    def transfer_totals(self) -> np.ndarray:
        """The sum of the transfers' entries on each element. Not collective."""
        totals = np.zeros(len(self.unknowns.connectivity))
        for one in self.transfers.values():
            np.add.at(totals, one.members, one.matrices.totals())
        return totals

    def has_unknowns_of(self, other: "Operators") -> bool:
        """Whether both have the same free unknowns, so that one's functions serve the other."""
        is_same = (
            self.domain is other.domain
            and np.array_equal(self.unknowns.connectivity, other.unknowns.connectivity)
            and np.array_equal(self.dirichlet, other.dirichlet)
        )
        return bool(self.comm.allreduce(is_same, MPI.LAND))

    def changed_elements(self, other: "Operators") -> np.ndarray | None:
        """The elements whose medium differs, or None if the unknowns or the quadrature do."""
        has_same_own_volumes = _are_equal(self.unit_mass, other.unit_mass)
        has_same_volumes = self.comm.allreduce(has_same_own_volumes, MPI.LAND)
        if not (self.has_unknowns_of(other) and has_same_volumes):
            return None
        is_changed = self.transfer_totals() != other.transfer_totals()
        for mine, theirs in (self.mass, other.mass), (self.diffusion, other.diffusion):
            is_alike = np.array_equal(mine.templates, theirs.templates)
            is_changed |= (mine.weights != theirs.weights).any(axis=1) if is_alike else True
        return is_changed


def _are_equal(first: Elements, second: Elements) -> bool:
    has_same_templates = np.array_equal(first.templates, second.templates)
    return has_same_templates and np.array_equal(first.weights, second.weights)
