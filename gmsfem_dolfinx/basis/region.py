"""The fine cells that one rank needs for its neighborhoods, however the mesh is partitioned."""

import copy
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..fine.elements import CELLS, Elements
from ..fine.space import FineSpace
from ..parallel.collective import reduce_array
from ..parallel.exchange import Route, Window
from ..parallel.jit import kernel
from .grid import CoarseGrid


@numba.njit(inline="always")
def _wrapped(index: int, period: int) -> int:
    return index if 0 <= index < period else index % period


@kernel("Tuple((i8[::1],i4[::1]))(i4[:,:,::1],i8[::1],i8[::1],i8[::1],i8)")
def _cells_by_group(
    reach: np.ndarray, strides: np.ndarray, periods: np.ndarray, group: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Starts and cells, as in a CSR matrix, of the cells that reach a node of each group."""
    starts, cells = np.zeros(groups + 1, np.int64), np.empty(0, np.int32)
    for filling in (False, True):
        cursor, last = starts.copy(), np.full(groups, -1)
        for cell in range(len(reach)):
            low, high = (reach[cell, 2, 0], reach[cell, 2, 1]) if len(strides) == 3 else (0, 0)
            for k in range(low, high + 1):
                for j in range(reach[cell, 1, 0], reach[cell, 1, 1] + 1):
                    for i in range(reach[cell, 0, 0], reach[cell, 0, 1] + 1):
                        node = _wrapped(i, periods[0]) + _wrapped(j, periods[1]) * strides[1]
                        found = group[node + _wrapped(k, periods[-1]) * strides[-1]]
                        if found >= 0 and last[found] != cell:
                            last[found] = cell
                            if filling:
                                cells[cursor[found]] = cell
                            cursor[found] += 1
        if not filling:
            starts[1:] = np.cumsum(cursor[:-1])
            cells = np.empty(starts[-1], np.int32)
    return starts, cells


@kernel(f"Tuple((i4[::1],{CELLS},i4[::1]))({CELLS},i4[::1],i4[::1])")
def _renumber(
    all_cells: np.ndarray, chosen: np.ndarray, scratch: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chosen cells' nodes in ascending order, the cells on those, and cells per node."""
    cells = np.empty((len(chosen), all_cells.shape[1]), np.int32)
    found, count = np.empty(cells.size, np.int32), 0
    for cell in chosen:
        for node in all_cells[cell]:
            if scratch[node] == 0:
                found[count] = node
                count += 1
            scratch[node] += 1
    nodes = np.sort(found[:count])
    valence = scratch[nodes]
    scratch[nodes] = np.arange(count, dtype=np.int32)
    for index, cell in enumerate(chosen):
        for vertex in range(cells.shape[1]):
            cells[index, vertex] = scratch[all_cells[cell, vertex]]
    scratch[nodes] = 0
    return nodes, cells, valence


@dataclass(frozen=True)
class Patch:
    """A set of fine cells, numbered so that its matrices have a narrow band."""

    #: Its cells and nodes, by their numbers in the region.
    members: np.ndarray
    nodes: np.ndarray
    #: Each cell's nodes, by their numbers in the patch.
    cells: np.ndarray
    #: Which nodes also belong to a cell outside the patch.
    rim: np.ndarray
    dim: int


class Region:
    """Copies of the cells in the patches of this rank's coarse nodes. Building it is collective.

    Cells and nodes are sorted by keys that no partition changes, so a patch's arithmetic is the
    same, to the bit, on any number of ranks.
    """

    def __init__(self, space: FineSpace, grid: CoarseGrid):
        self.space, self.grid, self.comm = space, grid, space.comm
        geometry, comm = space.geometry, space.comm
        position = geometry.position()
        reach = grid.reach(position, geometry.cells[space.medium.cells])
        starts, sent = _cells_by_group(reach, grid.strides, grid.periods, grid.owner, comm.size)
        self._route = Route(comm, np.repeat(np.arange(comm.size), np.diff(starts)), sent)
        self._order = np.argsort(self._route.send(geometry.keys[space.medium.cells]), kind="stable")

        # A column at a time keeps the peak memory down.
        columns = [self.on_cells(space.nodes.dofs[nodes]) for nodes in space.cells.T]
        dofs = np.empty(0, np.int64)
        for column in columns:
            dofs = np.sort(np.concatenate([dofs, column]))
            dofs = dofs[np.diff(dofs, prepend=-1) > 0]
        window = Window(comm, space.owned, dofs)
        position, ids = (
            window.read(position[space.nodes.in_geometry(slice(space.owned))]),
            window.read(space.nodes.ids[: space.owned]),
        )
        if geometry.lattice is None:
            order = np.argsort(ids)
        else:
            # The axis along which patches are longest runs slowest, for the narrowest band.
            axes = np.argsort(np.minimum(2 / grid.coarse, 1) * geometry.lattice, kind="stable")
            places = position[:, axes] @ np.cumprod([1, *geometry.lattice[axes][:-1] + 1])
            order = np.argsort(places) if space.nodes.is_plain else np.lexsort([ids, places])
        self._sorted_dofs, self._node_of = dofs, np.empty(len(dofs), np.int32)
        self._node_of[order] = np.arange(len(dofs))
        self.cells = np.column_stack([self._node_of[np.searchsorted(dofs, c)] for c in columns])
        del columns

        #: Per node: the global number, the number by place, the coarse coordinate.
        self.dofs, self.ids, self.coordinate = (
            dofs[order],
            ids[order],
            grid.coordinate(position[order]),
        )
        self.window = Window(comm, space.owned, self.dofs)
        self.valence = self.window.read(space.valence.astype(np.int32))
        self.dirichlet = self.window.read(space.dirichlet)

        self.coarse_cell = self.on_cells(grid.cell_of)
        self.fetch_matrices()

        group = np.where(grid.owner == comm.rank, np.arange(grid.size), -1)
        self._starts, self._members = _cells_by_group(
            self.on_cells(reach), grid.strides, grid.periods, group, grid.size
        )
        #: This rank's coarse nodes that have any cell in their patch.
        self.coarse_nodes = np.flatnonzero(np.diff(self._starts))
        self._scratch = np.zeros(len(dofs), np.int32)

    def fetch_matrices(self) -> None:
        """Collective."""
        space = self.space
        self.diffusion, self.mass = self.elements(space.diffusion), self.elements(space.mass)
        self.unit_mass = self.elements(space.unit_mass)
        is_plain = space.stiffness is space.diffusion
        self.stiffness = self.diffusion if is_plain else self.elements(space.stiffness)
        #: The medium in which Dirichlet values are carried into the domain.
        self.lifting_medium = self.diffusion

    def on(self, space: FineSpace, keeps_lifting: bool) -> "Region":
        """The same cells in a space with the same nodes and another medium. Collective."""
        moved = copy.copy(self)
        moved.space = space
        moved.fetch_matrices()
        if keeps_lifting:
            moved.lifting_medium = self.lifting_medium
        return moved

    def reaching(self, is_marked: np.ndarray) -> np.ndarray:
        """For every coarse node, whether its patch has a marked cell of the region. Collective."""
        found = np.zeros(self.grid.size, np.int64)
        starts = self._starts[self.coarse_nodes]
        if len(starts):
            found[self.coarse_nodes] = np.logical_or.reduceat(is_marked[self._members], starts)
        return reduce_array(self.comm, found) > 0

    def on_cells(self, values: np.ndarray) -> np.ndarray:
        """From values on the space's cells to values on the region's. Collective."""
        return self._route.send(values)[self._order]

    def elements(self, matrices: Elements) -> Elements:
        return Elements(self.on_cells(matrices.weights), matrices.templates)

    def find(self, dofs: np.ndarray) -> np.ndarray:
        """The region's nodes with these global numbers; -1 for those it lacks."""
        place = np.minimum(np.searchsorted(self._sorted_dofs, dofs), len(self._sorted_dofs) - 1)
        return np.where(self._sorted_dofs[place] == dofs, self._node_of[place], -1)

    def read_sparse(self, fine: Any) -> scipy.sparse.csr_array:
        """A sparse fine vector, such as the loads of wells, on the nodes. Collective."""
        fine = fine.tocoo()
        parts = self.comm.allgather((self.space.nodes.dofs[fine.row], fine.col, fine.data))
        dofs, columns, values = map(np.concatenate, zip(*parts, strict=True))
        nodes = self.find(dofs) if len(self.dofs) else np.full(len(dofs), -1)
        entries = values[nodes >= 0], (nodes[nodes >= 0], columns[nodes >= 0])
        return scipy.sparse.csr_array(entries, shape=(len(self.dofs), fine.shape[1]))

    def members(self, coarse_node: int) -> np.ndarray:
        """The cells of a coarse node's oversampled patch."""
        return self._members[self._starts[coarse_node] : self._starts[coarse_node + 1]]

    def patch(self, members: np.ndarray, banded: bool = True) -> Patch:
        """The patch of these cells; with `banded` off, its nodes keep the region's order."""
        nodes, cells, valence = _renumber(self.cells, members, self._scratch)
        if banded and (self.space.geometry.lattice is None or self.grid.is_periodic.any()):
            size = cells.shape[1]
            pairs = np.repeat(cells, size, axis=1).ravel(), np.tile(cells, size).ravel()
            graph = scipy.sparse.csr_array((np.ones(len(pairs[0]), bool), pairs))
            order = reverse_cuthill_mckee(graph, symmetric_mode=True)
            nodes, valence = nodes[order], valence[order]
            cells = np.argsort(order).astype(np.int32)[cells]
        return Patch(members, nodes, cells, valence < self.valence[nodes], len(self.grid.shape))
