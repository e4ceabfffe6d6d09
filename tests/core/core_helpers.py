"""Small problems and comparisons that the core's tests share."""

from mpi4py import MPI  # isort: skip

import dolfinx
import numpy as np

import gmsfem_dolfinx as gms

WORLD = MPI.COMM_WORLD
CELL_TYPES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
ZERO = {"all": gms.Dirichlet(0.0)}


def unit_mesh(cell_type, n, comm=WORLD, warp=0.0):
    kind = getattr(dolfinx.mesh.CellType, cell_type)
    if cell_type in CELL_TYPES[:2]:
        mesh = dolfinx.mesh.create_unit_square(comm, n, n, kind)
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, n, n, n, kind)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x += warp * np.sin(np.pi * x).prod(axis=1)[:, None] * [1, -0.6, 0.4][: x.shape[1]]
    return mesh


def rough(shape, contrast=1e3, seed=0):
    """A field with no symmetry, indexed [z, y, x]."""
    return contrast ** np.random.default_rng(seed).random(shape)


def flow_problem(comm=WORLD, cells=(30, 18), **changes):
    """Every kind of data at once, on a non-square domain."""
    settings = {
        "kappa": rough(cells[::-1]),
        "storage": rough(cells[::-1], 5, seed=1),
        "source": "(1 + t) * x",
        "initial": "y * (1.5 - x)",
        "boundary": {
            "xmin": gms.Dirichlet("1 + 20 * t * y"),
            "xmax": gms.Robin(30.0, "cos(40 * t)"),
            "ymax": gms.Flux("3 * x"),
        },
        "wells": [gms.Well("P", (1.03, 0.41), -8.0)],
        "probes": {"a": (0.4, 0.3), "b": (1.5, 1.0)},
    }
    return gms.Problem(gms.box_mesh(comm, (1.5, 1.0), cells), **settings | changes)


def by_position(function):
    """Coordinates and values of all nodes, in an order that no partition changes."""
    V = function.function_space
    owned = V.dofmap.index_map.size_local
    rows = np.column_stack([V.tabulate_dof_coordinates()[:owned], function.x.array[:owned]])
    rows = np.vstack(V.mesh.comm.allgather(rows))
    scale = abs(rows[:, :3]).max()
    rows = rows[np.lexsort(np.round(rows[:, :3] / scale, 9).T)]
    return rows[:, :3].T, rows[:, 3]


def distance(a, b):
    """The largest difference between two solutions, relative to the second."""
    first, second = by_position(a.u)[1], by_position(b.u)[1]
    return abs(first - second).max() / abs(second).max()
