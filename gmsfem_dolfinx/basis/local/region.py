"""The elements that one rank needs for its neighborhoods, however the mesh is partitioned."""

import copy
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...algebra.elements import CONNECTIVITY, Elements
from ...model.operators import Operators, Placement
from ...parallel.collective import gather_rows, reduce_array
from ...parallel.exchange import Route, Window
from ...parallel.jit import kernel
from .grid import CoarseGrid


@numba.njit(inline="always")
def _wrapped(index: int, period: int) -> int:
    return index if 0 <= index < period else index % period


@kernel("Tuple((i8[::1],i4[::1]))(i4[:,:,::1],i8[::1],i8[::1],i8[::1],i8)")
def _elements_by_group(
    reach: np.ndarray, strides: np.ndarray, periods: np.ndarray, group: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """The elements that reach a coarse node of each group, with starts as in a CSR matrix."""
    starts, members = np.zeros(groups + 1, np.int64), np.empty(0, np.int32)
    for filling in (False, True):
        cursor, last = starts.copy(), np.full(groups, -1)
        for element in range(len(reach)):
            low, high = (
                (reach[element, 2, 0], reach[element, 2, 1]) if len(strides) == 3 else (0, 0)
            )
            for k in range(low, high + 1):
                for j in range(reach[element, 1, 0], reach[element, 1, 1] + 1):
                    for i in range(reach[element, 0, 0], reach[element, 0, 1] + 1):
                        corner = _wrapped(i, periods[0]) + _wrapped(j, periods[1]) * strides[1]
                        found = group[corner + _wrapped(k, periods[-1]) * strides[-1]]
                        if found >= 0 and last[found] != element:
                            last[found] = element
                            if filling:
                                members[cursor[found]] = element
                            cursor[found] += 1
        if not filling:
            starts[1:] = np.cumsum(cursor[:-1])
            members = np.empty(starts[-1], np.int32)
    return starts, members


@kernel(f"Tuple((i4[::1],{CONNECTIVITY},i4[::1]))({CONNECTIVITY},i4[::1],i4[::1])")
def _renumber(
    connectivity: np.ndarray, chosen: np.ndarray, scratch: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted unknowns of some elements, their connectivity in those, and each one's valence."""
    own = np.empty((len(chosen), connectivity.shape[1]), np.int32)
    found, count = np.empty(own.size, np.int32), 0
    for element in chosen:
        for unknown in connectivity[element]:
            if scratch[unknown] == 0:
                found[count] = unknown
                count += 1
            scratch[unknown] += 1
    unknowns = np.sort(found[:count])
    valence = scratch[unknowns]
    scratch[unknowns] = np.arange(count, dtype=np.int32)
    for index, element in enumerate(chosen):
        for vertex in range(own.shape[1]):
            own[index, vertex] = scratch[connectivity[element, vertex]]
    scratch[unknowns] = 0
    return unknowns, own, valence


@kernel(f"i4[::1]({CONNECTIVITY},i4[::1],i4[::1])")
def _with_marked(connectivity: np.ndarray, chosen: np.ndarray, marks: np.ndarray) -> np.ndarray:
    found, count = np.empty_like(chosen), 0
    for element in chosen:
        found[count], marked = element, 0
        for vertex in range(connectivity.shape[1]):
            marked |= marks[connectivity[element, vertex]]
        count += marked
    return found[:count]


def coupled_pairs(connectivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of every entry of the element matrices."""
    size = connectivity.shape[1]
    return np.repeat(connectivity, size, axis=1).ravel(), np.tile(connectivity, size).ravel()


@dataclass(frozen=True)
class Patch:
    """A set of elements, numbered so that its matrices have a narrow band."""

    #: Its elements and unknowns, by their numbers in the region.
    members: np.ndarray
    unknowns: np.ndarray
    #: Each element's unknowns, by their numbers in the patch.
    connectivity: np.ndarray
    #: Which unknowns also belong to an element outside the patch.
    rim: np.ndarray
    dim: int


class Region:
    """Copies of the elements in the patches of this rank's coarse nodes. Building it is collective.

    Elements and unknowns are sorted by keys that no partition changes, so a patch's arithmetic is
    the same, to the bit, on any number of ranks.
    """

    def __init__(self, operators: Operators, placement: Placement, grid: CoarseGrid):
        self.operators, self.grid, self.comm = operators, grid, operators.comm
        comm, fine, box = operators.comm, operators.unknowns, operators.box
        reach = grid.reach(placement.points, placement.corners)
        starts, sent = _elements_by_group(reach, grid.strides, grid.periods, grid.owner, comm.size)
        self._route = Route(comm, np.repeat(np.arange(comm.size), np.diff(starts)), sent)
        self._order = np.argsort(self._route.send(placement.keys), kind="stable")

        # A column at a time keeps the peak memory down.
        columns = [self.on_elements(fine.dofs[column]) for column in fine.connectivity.T]
        dofs = np.empty(0, np.int64)
        for column in columns:
            dofs = np.sort(np.concatenate([dofs, column]))
            dofs = dofs[np.diff(dofs, prepend=-1) > 0]
        window = Window(comm, operators.owned, dofs)
        position = window.read(placement.points[placement.point_of])
        ids = window.read(fine.ids[: fine.owned])
        if box.lattice is None:
            order = np.argsort(ids)
        else:
            # The axis along which patches are longest runs slowest, for the narrowest band.
            axes = np.argsort(np.minimum(2 / grid.coarse, 1) * box.lattice, kind="stable")
            places = position[:, axes] @ np.cumprod([1, *box.lattice[axes][:-1] + 1])
            order = np.argsort(places)
            if (np.diff(places[order]) == 0).any():
                order = np.lexsort([ids, places])
        self._sorted_dofs, self._place_of = dofs, np.empty(len(dofs), np.int32)
        self._place_of[order] = np.arange(len(dofs))
        renumbered = [self._place_of[np.searchsorted(dofs, column)] for column in columns]
        self.connectivity = np.column_stack(renumbered)
        del columns

        #: Per unknown: the global number, the number by place, the coarse coordinate.
        self.dofs, self.ids = dofs[order], ids[order]
        self.coordinate = grid.coordinate(position[order])
        self.window = Window(comm, operators.owned, self.dofs)
        is_foreign = self.window.owners(self.dofs) != comm.rank
        #: The unknowns that other ranks own, and each unknown's row among the owned and then those.
        self.foreign = Window(comm, operators.owned, self.dofs[is_foreign])
        self.rows = np.where(
            is_foreign, operators.owned + np.cumsum(is_foreign) - 1, self.dofs - self.window.first
        )
        self.valence = self.window.read(operators.valence.astype(np.int32))
        self.dirichlet = self.window.read(operators.dirichlet)

        self.coarse_cell = self.on_elements(grid.cell_of)
        self.fetch_matrices()

        group = np.where(grid.owner == comm.rank, np.arange(grid.size), -1)
        self._starts, self._members = _elements_by_group(
            self.on_elements(reach), grid.strides, grid.periods, group, grid.size
        )
        #: This rank's coarse nodes that have any element in their patch.
        self.coarse_nodes = np.flatnonzero(np.diff(self._starts))
        self._scratch = np.zeros(len(dofs), np.int32)

    def fetch_matrices(self) -> None:
        """Copy the element matrices of the `operators` into the region. Collective."""
        operators = self.operators
        matrices = operators.diffusion, operators.mass, operators.unit_mass
        self.diffusion, self.mass, self.unit_mass = map(self.elements, matrices)
        is_plain = operators.stiffness is operators.diffusion
        self.stiffness = self.diffusion if is_plain else self.elements(operators.stiffness)
        #: The medium in which Dirichlet values are carried into the domain.
        self.lifting_medium = self.diffusion

    def on(self, operators: Operators, keeps_lifting: bool) -> "Region":
        """The same elements with other matrices on the same unknowns. Collective."""
        moved = copy.copy(self)
        moved.operators = operators
        moved.fetch_matrices()
        if keeps_lifting:
            moved.lifting_medium = self.lifting_medium
        return moved

    def reaching(self, is_marked: np.ndarray) -> np.ndarray:
        """For every coarse node, whether its patch has a marked element. Collective."""
        found = np.zeros(self.grid.size, np.int64)
        starts = self._starts[self.coarse_nodes]
        if len(starts):
            found[self.coarse_nodes] = np.logical_or.reduceat(is_marked[self._members], starts)
        return reduce_array(self.comm, found) > 0

    def on_elements(self, values: np.ndarray) -> np.ndarray:
        """Carry values from this rank's own elements over to those of the region. Collective."""
        return self._route.send(values)[self._order]

    def elements(self, matrices: Elements) -> Elements:
        return Elements(self.on_elements(matrices.weights), matrices.templates)

    def find(self, dofs: np.ndarray) -> np.ndarray:
        """The region's unknowns with these global numbers; -1 for those it lacks."""
        place = np.minimum(np.searchsorted(self._sorted_dofs, dofs), len(self._sorted_dofs) - 1)
        return np.where(self._sorted_dofs[place] == dofs, self._place_of[place], -1)

    def read_sparse(self, fine: Any) -> scipy.sparse.csr_array:
        """A sparse fine vector, such as the loads of wells, on the unknowns. Collective."""
        fine = fine.tocoo()
        mine = self.operators.unknowns.dofs[fine.row]
        dofs, columns, values = gather_rows(self.comm, mine, fine.col, fine.data)
        unknowns = self.find(dofs) if len(self.dofs) else np.full(len(dofs), -1)
        entries = values[unknowns >= 0], (unknowns[unknowns >= 0], columns[unknowns >= 0])
        return scipy.sparse.csr_array(entries, shape=(len(self.dofs), fine.shape[1]))

    def members(self, coarse_node: int) -> np.ndarray:
        """The elements of a coarse node's oversampled patch."""
        return self._members[self._starts[coarse_node] : self._starts[coarse_node + 1]]

    def touching(self, members: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Those of some elements that have any of these unknowns."""
        self._scratch[unknowns] = 1
        found = _with_marked(self.connectivity, members, self._scratch)
        self._scratch[unknowns] = 0
        return found

    def patch(self, members: np.ndarray, banded: bool = True) -> Patch:
        """The patch of these elements; with `banded` off, its unknowns keep the region's order."""
        unknowns, connectivity, valence = _renumber(self.connectivity, members, self._scratch)
        if banded and (self.operators.box.lattice is None or self.grid.is_periodic.any()):
            pairs = coupled_pairs(connectivity)
            graph = scipy.sparse.csr_array((np.ones(len(pairs[0]), bool), pairs))
            order = reverse_cuthill_mckee(graph, symmetric_mode=True)
            unknowns, valence = unknowns[order], valence[order]
            connectivity = np.argsort(order).astype(np.int32)[connectivity]
        rim = valence < self.valence[unknowns]
        return Patch(members, unknowns, connectivity, rim, len(self.grid.shape))
