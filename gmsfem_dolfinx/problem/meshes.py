"""Build DOLFINx meshes: a box, a grid of unequal cells, or from arrays."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.cpp.graph import AdjacencyList_int32
from dolfinx.mesh import CellType, GhostMode, Mesh, MeshTags
from mpi4py import MPI

from ..errors import InputError
from ..parallel.environment import require_memory
from .geometry import GRIDS

# Peak bytes per cell of a run with a small basis, by dimension.
BYTES_PER_CELL = {2: 750, 3: 1300}


def _slabs(cells: Sequence[int]) -> Callable[..., Any]:
    """A partitioner that cuts across the axis with the most cells; far quicker than SCOTCH."""
    points = np.add(cells, 1)
    slowest_first = np.argsort(cells, kind="stable")[::-1]

    def partition(comm: MPI.Comm, parts: int, types: Any, vertices: Sequence[np.ndarray]) -> Any:
        # DOLFINx numbers a rectangle's nodes y fastest, and a box's x fastest.
        order: Any = "C" if len(cells) == 2 else "F"
        indices = np.unravel_index(vertices[0][:: 2 ** len(cells)], points, order)
        number = np.zeros(len(indices[0]), np.int64)
        for axis in slowest_first:
            number = number * cells[axis] + indices[axis]
        owners = (number * parts // np.prod(cells)).astype(np.int32)
        return AdjacencyList_int32(owners[:, None])

    return partition


def box_mesh(
    comm: MPI.Comm,
    size: Sequence[float],
    cells: Sequence[int],
    origin: Sequence[float] | None = None,
) -> Mesh:
    """A box of equal quadrilaterals or hexahedra, in one slab per rank. Collective."""
    dim = len(size)
    origin = (0.0,) * dim if origin is None else origin
    if dim not in (2, 3) or len(cells) != dim or len(origin) != dim:
        raise InputError("size, cells and origin must all have 2 entries, or all have 3.")
    if not (np.isfinite([*size, *origin]).all() and min(size) > 0 and min(cells) >= 1):
        raise InputError(f"size and cells must be positive; got {list(size)} and {list(cells)}.")
    count = int(np.prod(cells, dtype=object))
    grid = " x ".join(map(str, cells))
    need = count * BYTES_PER_CELL[dim] // comm.size
    require_memory(comm, need, f"A grid of {grid} cells", "Use fewer cells or more machines.")

    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    corners = [np.asarray(origin, float), np.add(origin, size, dtype=float)]
    kind = CellType.quadrilateral if dim == 2 else CellType.hexahedron
    counts, slabs = [int(n) for n in cells], _slabs(cells) if comm.size > 1 else None
    return create(comm, corners, counts, kind, ghost_mode=GhostMode.none, partitioner=slabs)


def grid_mesh(
    comm: MPI.Comm,
    spacing: Sequence[Sequence[float]] | None = None,
    origin: Sequence[float] | None = None,
    *,
    corners: np.ndarray | None = None,
    refine: int = 1,
) -> Mesh:
    """A grid of unequal cells. Arrays and the sides xmin … zmax follow its indices. Collective.

    Args:
        spacing: for each axis, the widths of its cells.
        origin: the low corner. By default it is 0, or where `corners` put it.
        corners: in place of `spacing`, all nodes' coordinates, indexed [z, y, x, coordinate].
        refine: cuts each cell into so many along every axis.
    """
    if (spacing is None) == (corners is None):
        raise InputError("A grid needs either spacing or corners.")
    if corners is None:
        lines = [np.cumsum([0, *_widths(widths)]) for widths in spacing or ()]
        shape, dim = np.array([len(line) - 1 for line in lines]), len(lines)
    else:
        corners = np.asarray(corners, float)
        shape, dim = np.array(corners.shape[-2::-1]) - 1, corners.ndim - 1
        if corners.shape[-1] != dim or not np.isfinite(corners).all():
            raise InputError("corners must be finite, and indexed [z, y, x, coordinate].")
    cells = (shape * refine).tolist()
    mesh = box_mesh(comm, cells, cells, None if origin is None else [0] * len(origin))
    indices = np.rint(mesh.geometry.x[:, :dim])
    if corners is None:
        along = zip(indices.T / refine, lines, strict=True)
        x = np.column_stack([np.interp(at, np.arange(len(line)), line) for at, line in along])
    else:
        x = _between(corners, indices / refine)
        x -= 0 if origin is None else corners.reshape(-1, dim).min(axis=0)
    mesh.geometry.x[:, :dim] = x + (0 if origin is None else origin)
    GRIDS[mesh] = shape * refine, indices
    return mesh


def _widths(given: Any) -> np.ndarray:
    widths = np.asarray(given, float)
    if widths.ndim != 1 or not widths.size or not (np.isfinite(widths) & (widths > 0)).all():
        raise InputError("spacing needs a list of positive widths for each axis.")
    return widths


def _between(corners: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate between a grid's corners, at places that are counted in cells."""
    first = np.minimum(places.astype(int), np.array(corners.shape[-2::-1]) - 2)
    x = np.zeros(places.shape)
    for step in product((0, 1), repeat=places.shape[1]):
        weights = np.where(step, places - first, 1 - (places - first)).prod(axis=1)
        x += weights[:, None] * corners[tuple((first + step).T[::-1])]
    return x


def mesh_from_arrays(
    comm: MPI.Comm, cell_type: str, points: np.ndarray, cells: np.ndarray, stays: bool = False
) -> Mesh:
    """A mesh from each rank's rows, which may be none. With `stays`, no cell changes its rank.

    Collective.
    """
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(points.shape[1],))

    def keep(comm: MPI.Comm, parts: int, types: Any, vertices: Any) -> Any:
        return AdjacencyList_int32(np.full((len(cells), 1), comm.rank, np.int32))

    partitioner: Any = keep if stays and comm.size > 1 else None
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def tags_from_arrays(mesh: Mesh, dim: int, vertices: np.ndarray, values: np.ndarray) -> MeshTags:
    """Tags for the entities of `mesh_from_arrays` with these rows of vertices. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    vertices, values = vertices.astype(np.int64), values.astype(np.int32)
    entities, tags = dolfinx.io.distribute_entity_data(mesh, dim, vertices, values)
    adjacency = dolfinx.graph.adjacencylist(entities.astype(np.int32))
    return dolfinx.mesh.meshtags_from_entities(mesh, dim, adjacency, tags.astype(np.int32))
