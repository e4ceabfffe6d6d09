"""Build DOLFINx meshes: a box, or from arrays."""

from collections.abc import Callable, Sequence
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

# Peak bytes per cell of a run with a small basis, by dimension.
BYTES_PER_CELL = {2: 750, 3: 1300}


def _slabs(cells: Sequence[int]) -> Callable[..., Any]:
    """A partitioner that gives ranks runs of cells in x-fastest order; far quicker than SCOTCH."""
    nodes = int(np.prod(np.add(cells, 1)))

    def partition(comm: MPI.Comm, parts: int, types: Any, vertices: Sequence[np.ndarray]) -> Any:
        number = vertices[0][:: 2 ** len(cells)]
        if len(cells) == 2:  # DOLFINx numbers a rectangle's nodes y fastest.
            column, row = np.divmod(number, cells[1] + 1)
            number = row * (cells[0] + 1) + column
        filled = nodes - nodes // (cells[-1] + 1)
        owners = (number * parts // filled).astype(np.int32)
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
    return create(
        comm,
        [np.asarray(origin, float), np.add(origin, size, dtype=float)],
        [int(n) for n in cells],
        CellType.quadrilateral if dim == 2 else CellType.hexahedron,
        ghost_mode=GhostMode.none,
        partitioner=_slabs(cells) if comm.size > 1 else None,
    )


def mesh_from_arrays(
    comm: MPI.Comm, cell_type: str, points: np.ndarray, cells: np.ndarray, stays: bool = False
) -> Mesh:
    """A mesh from each rank's rows, which may be none. If a cell `stays`, it does on its rank.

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
    entities, tags = dolfinx.io.distribute_entity_data(
        mesh, dim, vertices.astype(np.int64), values.astype(np.int32)
    )
    adjacency = dolfinx.graph.adjacencylist(entities.astype(np.int32))
    return dolfinx.mesh.meshtags_from_entities(mesh, dim, adjacency, tags.astype(np.int32))
