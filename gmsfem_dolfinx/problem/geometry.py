"""The user's mesh as plain arrays, on the nodes of its first-order Lagrange space."""

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import basix
import dolfinx
import numpy as np
from mpi4py import MPI

from ..errors import InputError, point_text
from ..parallel.collective import reduce_array
from ..parallel.exchange import Route, Window, element_keys, over_vertices

_CELL_TYPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
#: For a grid of unequal cells: its cells per axis, and the indices of each point of the mesh.
GRIDS: WeakKeyDictionary[dolfinx.mesh.Mesh, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


class Geometry:
    """Nodes and owned cells of this rank. Nodal arrays list the `owned` nodes, then ghosts.

    Building it is collective.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh):
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise InputError(f"mesh must be a DOLFINx mesh, not {type(mesh).__name__}.")
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.cell_type = mesh.topology.cell_type.name
        if self.cell_type not in _CELL_TYPES or mesh.geometry.dim != self.dim:
            raise InputError(
                f"The mesh has {self.cell_type} cells in {mesh.geometry.dim} dimensions. It needs "
                "triangles or quadrilaterals in 2, or tetrahedra or hexahedra in 3."
            )
        if mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh needs coordinates in double precision.")
        self.reference = basix.geometry(mesh.basix_cell())
        self.facet_vertices = np.array(basix.topology(mesh.basix_cell())[self.dim - 1])

        self.V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        index_map = self.V.dofmap.index_map
        self.owned = index_map.size_local
        self.dofs = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self.window = Window(self.comm, self.owned, self.dofs)
        self.cells = self.V.dofmap.list[: mesh.topology.index_map(self.dim).size_local].copy()

        vertex = np.empty(len(self.dofs), np.int32)
        vertex[self.V.dofmap.list] = mesh.geometry.dofmaps[0][:, : len(self.reference)]
        self.x = mesh.geometry.x[vertex]
        #: Node numbers from before the mesh was partitioned, which order the rows of results.
        self.input_ids = np.asarray(mesh.geometry.input_global_indices)[vertex]
        axes = self.x.T[: self.dim]
        lowest = np.array([a.min(initial=np.inf) for a in axes])
        highest = np.array([a.max(initial=-np.inf) for a in axes])
        self.lower = reduce_array(self.comm, lowest, MPI.MIN)
        self.upper = reduce_array(self.comm, highest, MPI.MAX)
        self.size = self.upper - self.lower
        #: Coordinates closer than this, per axis, are equal.
        self.rounding = 1e-12 * self.size + 1e-15 * (abs(self.lower) + abs(self.upper))
        shape, indices = GRIDS.get(mesh, (None, None))
        self._indices = None if indices is None else indices[vertex]
        #: Cells per axis if the nodes lie on a grid, else None.
        self.lattice = self._find_lattice() if shape is None else shape
        #: Whether that grid's cells are equal boxes.
        self.is_even = self.lattice is not None and shape is None
        #: Node numbers that are the same on any number of ranks, even for a mesh that was refined.
        self.ids = self._number_by_place()
        #: Whether the mesh is a whole grid, with one node at each of its points.
        self.is_box = self.lattice is not None and self._is_whole(self.lattice)

    def midpoints(self) -> np.ndarray:
        """The mean of each cell's vertices, in three columns."""
        return over_vertices(np.add, self.x, self.cells) / self.cells.shape[1]

    def position(self) -> np.ndarray:
        """Node coordinates in cells on a lattice, where they are exact; else from 0 to 1."""
        if self._indices is not None:
            return self._indices
        fraction = (self.x[:, : self.dim] - self.lower) / self.size
        return fraction if self.lattice is None else np.rint(fraction * self.lattice)

    def cell_fractions(self) -> np.ndarray:
        """Where each cell's middle lies from 0 to 1: counted in cells, if those are unequal."""
        if self._indices is None:
            return (self.midpoints()[:, : self.dim] - self.lower) / self.size
        return over_vertices(np.add, self._indices, self.cells) / self.cells.shape[1] / self.lattice

    def on_box_side(self, axis: int, end: int) -> np.ndarray:
        """Which nodes lie on the low (0) or high (1) side of the grid, or else of the bounding box.

        Collective.
        """
        if self._indices is not None and self.lattice is not None:
            index, x = self._indices[: self.owned, axis], self.x[: self.owned, axis]
            rise = self.comm.allreduce(x[index == self.lattice[axis]].sum() - x[index == 0].sum())
            return self._indices[:, axis] == self.lattice[axis] * (end if rise >= 0 else 1 - end)
        # Mesh files round their coordinates.
        slack = max(self.rounding[axis], 1e-9 * self.size[axis])
        return abs(self.x[:, axis] - (self.lower, self.upper)[end][axis]) <= slack

    def describe_cell(self, cell: int) -> str:
        """Where a cell is, for messages."""
        centre = self.x[self.cells[cell], : self.dim].mean(axis=0)
        place = f"at {point_text(centre)}"
        if self.lattice is None:
            return f"the cell {place}"
        index = self.position()[self.cells[cell]].min(axis=0).astype(int)
        axes = ", ".join("xyz"[: self.dim])
        return f"cell ({axes}) = ({', '.join(map(str, index))}), counted from 0, {place}"

    def first_text(self, cells: np.ndarray, describe: Callable[[int], str]) -> str:
        """Describe the first of all ranks' `cells`, which no partition changes. Collective."""
        first = None
        if len(cells):
            cell = cells[self.keys[cells].argmin()]
            first = self.keys[cell], describe(cell)
        return min(filter(None, self.comm.allgather(first)))[1]

    @cached_property
    def axes(self) -> np.ndarray:
        """`x` transposed, as callables take it. Read-only, since they get views of it."""
        axes = self.x.T.copy()
        axes.flags.writeable = False
        return axes

    @cached_property
    def keys(self) -> np.ndarray:
        """A sort key per cell that no partition changes."""
        return element_keys(self.ids, self.cells)

    def _is_whole(self, shape: np.ndarray) -> bool:
        per_box = {3: 2, 4: 6 if self.dim == 3 else 1, 8: 1}[self.cells.shape[1]]
        counts = self.window.total, self.comm.allreduce(len(self.cells))
        return counts == ((shape + 1).prod(), per_box * shape.prod())

    def _number_by_place(self) -> np.ndarray:
        """Number the nodes as DOLFINx does those of a box: y runs fastest in 2D, and x in 3D."""
        axes, position = [1, 0] if self.dim == 2 else [0, 1, 2], self.position()
        if self.lattice is not None:
            in_box = position[:, axes] @ np.cumprod([1.0, *self.lattice[axes][:-1] + 1])
            if self.comm.allreduce(np.array_equal(in_box, self.input_ids), MPI.LAND):
                return self.input_ids
        mine = position[: self.owned, axes]
        share = mine[:, -1] / (1 if self.lattice is None else self.lattice[axes[-1]])
        # Each rank sorts one slab across the slowest axis. The input order breaks ties.
        comm = self.comm
        route = Route(comm, np.minimum(share * comm.size, comm.size - 1).astype(int))
        order = np.lexsort([route.send(self.input_ids[: self.owned]), *route.send(mine).T])
        numbers = np.empty(len(order), np.int64)
        numbers[order] = sum(comm.allgather(len(order))[: comm.rank]) + np.arange(len(order))
        return self.window.read(route.reply(numbers))

    def _find_lattice(self) -> np.ndarray | None:
        extent = np.ptp(self.x[self.cells[0], : self.dim], axis=0) if len(self.cells) else self.size
        extent = reduce_array(self.comm, extent, MPI.MIN)
        if (extent <= 1e-9 * self.size).any():
            return None
        shape = np.rint(self.size / extent)
        regular = True
        for axis, count in enumerate(shape):
            steps = (self.x[:, axis] - self.lower[axis]) * (count / self.size[axis])
            index = np.rint(steps).astype(np.int32)
            slack = self.rounding[axis] * count / self.size[axis]
            spans = over_vertices(np.maximum, index, self.cells)
            spans -= over_vertices(np.minimum, index, self.cells)
            regular &= bool((abs(steps - index) <= slack).all() and (spans == 1).all())
        return shape.astype(int) if self.comm.allreduce(regular, MPI.LAND) else None
