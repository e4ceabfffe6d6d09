"""Build DOLFINx meshes: a box without a serial stage, or from arrays."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags
from mpi4py import MPI

from ..errors import InputError
from ..parallel.environment import require_memory

# Peak bytes per cell of the mesh and the fine space, by dimension.
_BYTES_PER_CELL = {2: 500, 3: 1000}


def _domain(cell_type: str, dim: int) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,)))


def _share(comm: MPI.Comm, count: int) -> np.ndarray:
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def _stay(comm: MPI.Comm, parts: int, cell_types: Any, cells: Sequence[np.ndarray]) -> Any:
    vertices = dolfinx.cpp.mesh.cell_num_vertices(cell_types[0])
    owners = np.full((cells[0].size // vertices, 1), comm.rank, np.int32)
    return dolfinx.graph.adjacencylist(owners)._cpp_object


def box_mesh(
    comm: MPI.Comm,
    size: Sequence[float],
    cells: Sequence[int],
    origin: Sequence[float] | None = None,
) -> Mesh:
    """A box of equal quadrilaterals or hexahedra; each rank makes its own slab. Collective."""
    dim = len(size)
    origin = (0.0,) * dim if origin is None else origin
    if dim not in (2, 3) or len(cells) != dim or len(origin) != dim:
        raise InputError("size, cells and origin must all have 2 entries, or all have 3.")
    if not (np.isfinite([*size, *origin]).all() and min(size) > 0 and min(cells) >= 1):
        raise InputError(f"size and cells must be positive; got {list(size)} and {list(cells)}.")
    count = int(np.prod(cells, dtype=object))
    grid = " x ".join(map(str, cells))
    need = count * _BYTES_PER_CELL[dim] // comm.size
    require_memory(comm, need, f"A grid of {grid} cells", "Use fewer cells or more machines.")

    cell_shape, node_shape = tuple(cells)[::-1], tuple(n + 1 for n in cells)[::-1]
    lowest = np.ravel_multi_index(np.unravel_index(_share(comm, count), cell_shape), node_shape)
    corners = np.ravel_multi_index(tuple(np.transpose([*product((0, 1), repeat=dim)])), node_shape)
    index = np.unravel_index(_share(comm, int(np.prod(node_shape))), node_shape)[::-1]
    points = np.asarray(origin) + np.column_stack(index) / np.asarray(cells) * np.asarray(size)
    domain = _domain("quadrilateral" if dim == 2 else "hexahedron", dim)
    partitioner = _stay if comm.size > 1 else None
    return dolfinx.mesh.create_mesh(comm, lowest[:, None] + corners, domain, points, partitioner)


def mesh_from_arrays(comm: MPI.Comm, cell_type: str, points: np.ndarray, cells: np.ndarray) -> Mesh:
    """A mesh from arrays that rank 0 holds; other ranks pass arrays with no rows. Collective."""
    return dolfinx.mesh.create_mesh(comm, cells, _domain(cell_type, points.shape[1]), points)


def tags_from_arrays(mesh: Mesh, dim: int, vertices: np.ndarray, values: np.ndarray) -> MeshTags:
    """Tags for the entities of `mesh_from_arrays` with these rows of vertices. Collective."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities, tags = dolfinx.io.distribute_entity_data(
        mesh, dim, vertices.astype(np.int64), values.astype(np.int32)
    )
    adjacency = dolfinx.graph.adjacencylist(entities.astype(np.int32))
    return dolfinx.mesh.meshtags_from_entities(mesh, dim, adjacency, tags.astype(np.int32))
