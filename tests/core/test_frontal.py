"""The factor for many right-hand sides, against dense solves."""

from mpi4py import MPI  # isort: skip

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.algebra.linear import Solver
from gmsfem_dolfinx.fem.discretization import FiniteElements
from gmsfem_dolfinx.model.costs import SolverCosts
from gmsfem_dolfinx.problem import meshes

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel


def solver_for(dense, points):
    from gmsfem_dolfinx.algebra.frontal.factor import FRONTAL_METHOD

    mine = np.array_split(np.arange(len(dense)), WORLD.size)[WORLD.rank]
    rows, matrix = scipy.sparse.csr_array(dense[mine]), PETSc.Mat()
    csr = rows.indptr, rows.indices, rows.data
    matrix.createAIJ(((len(mine), None),) * 2, csr=csr, comm=WORLD).setAttr("points", points[mine])
    return Solver(matrix, "fine_", FRONTAL_METHOD, None), mine


def network(random, count, dim):
    """Near points are linked, and so are a few far ones. Some have no link, or share a place."""
    points = random.random((count, dim)) ** random.uniform(1, 3, dim)
    points[: count // 10] = points[0]
    distances = np.linalg.norm(points - points[:, None], axis=2)
    is_linked = distances < np.quantile(distances, min(1, 0.01 + 6 / count))
    is_linked |= random.random(distances.shape) < 0.02 / count
    links = np.triu(is_linked * 10 ** random.uniform(-2, 2, distances.shape), 1)
    links += links.T
    return np.diag(links.sum(axis=1) + 0.01) - links, points


@pytest.mark.parametrize(("count", "dim"), [(1, 2), (7, 2), (300, 1), (1500, 2), (1500, 3)])
def test_it_solves_any_network(count, dim):
    random = np.random.default_rng(count + dim)
    dense, points = network(random, count, dim)
    solver, mine = solver_for(dense, points)
    assert not solver.has_failed()
    for width in 1, 5, 70:
        loads = random.standard_normal((width, count))
        wanted = np.linalg.solve(dense, loads.T).T
        assert solver(loads[:, mine]) == pytest.approx(wanted[:, mine], abs=1e-8)


def test_it_says_if_the_matrix_is_not_positive():
    dense, points = network(np.random.default_rng(0), 200, 2)
    assert solver_for(dense - 0.02 * np.eye(200), points)[0].has_failed()


@pytest.mark.parametrize("cells", [(30, 20, 2), (3, 40, 5), (2, 3, 40), (50, 2), (2, 50)])
def test_ranks_share_only_the_narrowest_sections_of_a_box(cells):
    mesh = gms.box_mesh(WORLD, (1,) * len(cells), cells)
    section = np.prod(np.add(cells, 1)) / (max(cells) + 1)
    shared = WORLD.allreduce(mesh.topology.index_map(0).num_ghosts)
    assert shared <= 2 * section * (WORLD.size - 1)
    counts = WORLD.allgather(mesh.topology.index_map(len(cells)).size_local)
    assert max(counts) - min(counts) <= 1


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_it_is_not_chosen_if_whole_layers_lie_between_the_ranks(monkeypatch):
    def chosen():
        problem = gms.Problem(gms.box_mesh(WORLD, (1, 1, 1), (100, 100, WORLD.size)), 1.0)
        return SolverCosts(FiniteElements(problem).operators).solver(20, 8)

    def by_layer(comm, parts, types, vertices):
        return meshes.AdjacencyList_int32((vertices[0][::8, None] // 101**2).astype(np.int32))

    assert chosen() == "frontal" or WORLD.size > 4
    monkeypatch.setattr(meshes, "_slabs", lambda cells: by_layer)
    assert chosen() != "frontal"
