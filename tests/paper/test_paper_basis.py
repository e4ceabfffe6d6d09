"""The condensed route to the paper's basis gives what the plain dense one does."""

import numpy as np
import pytest
from dense_basis import DenseGrid, rough_field
from mpi4py import MPI
from paper_tools import nodal, problem_on

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.basis.local.eigen import EigenSolver

MODES = 4
OPTIONS = [
    {},
    {"weight": "kappa"},
    {"partition": "multilinear"},
    {"orthonormalize": False},
    {"snapshots": "full"},
    {"weight": "kappa", "partition": "multilinear", "snapshots": "full", "orthonormalize": False},
]


@pytest.fixture(scope="module")
def grid():
    return DenseGrid(rough_field((20, 12)), size=(1.5, 0.7), coarse=(4, 3))


def functions_at(grid, basis, node):
    return np.column_stack([nodal(grid, mode) for mode in basis.neighborhood(node).modes])


def assert_equal_up_to_signs(found, wanted):
    signs = np.sign(np.sum(found * wanted, axis=0))
    scale = abs(wanted).max(axis=0)
    # A corner has a nearly dependent function, whose length is known to some five digits only.
    lengths = np.linalg.norm(found, axis=0) / np.linalg.norm(wanted, axis=0)
    np.testing.assert_allclose(lengths, 1, rtol=1e-4)
    np.testing.assert_allclose(found * signs / lengths / scale, wanted / scale, atol=1e-6)


def assert_same_spaces(grid, basis, spaces):
    assert basis.counts.ravel().tolist() == [MODES * (n in spaces) for n in grid.coarse_nodes]
    for node, (values, functions) in spaces.items():
        found = basis.neighborhood(node).eigenvalues
        np.testing.assert_allclose(found, values, rtol=1e-7, atol=1e-8 * values.max())
        assert_equal_up_to_signs(functions_at(grid, basis, node), functions)


@pytest.mark.parametrize("boundary_nodes", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options) or "defaults")
def test_eigenvalues_and_functions(grid, boundary_nodes, options):
    options = options | {"boundary_nodes": boundary_nodes}
    basis = gms.build_basis(problem_on(grid), grid.coarse, MODES, method="gmsfem", **options)
    assert_same_spaces(grid, basis, grid.local_spaces(MODES, grid.boundary, **options))


@pytest.mark.parallel
@pytest.mark.parametrize("boundary_nodes", [False, True])
def test_closed_sides_keep_their_nodes(grid, boundary_nodes):
    problem = problem_on(grid, MPI.COMM_WORLD, sides=("xmin", "ymax"))
    basis = gms.build_basis(
        problem, grid.coarse, MODES, method="gmsfem", boundary_nodes=boundary_nodes
    )
    dirichlet = (grid.i == 0) | (grid.j == grid.cells[1])
    assert_same_spaces(grid, basis, grid.local_spaces(MODES, dirichlet, boundary_nodes))


@pytest.mark.parametrize("partition", ["multiscale", "multilinear"])
def test_partition_of_unity(grid, partition):
    basis = gms.build_basis(problem_on(grid), grid.coarse, 1, method="gmsfem", partition=partition)
    chi = np.column_stack([nodal(grid, basis.neighborhood(n).chi) for n in grid.coarse_nodes])
    np.testing.assert_allclose(chi, grid.partition(partition), atol=1e-9)
    np.testing.assert_allclose(chi.sum(axis=1), 1, atol=1e-9)


@pytest.mark.parametrize("boundary_nodes", [False, True])
def test_prolongation_and_coarse_matrices(grid, boundary_nodes):
    problem = problem_on(grid)
    basis = gms.build_basis(
        problem, grid.coarse, MODES, method="gmsfem", boundary_nodes=boundary_nodes
    )
    V = gms.solve(problem, basis, estimate=False).u.function_space
    R = np.empty(basis.R.size)
    R[grid.numbers(V.tabulate_dof_coordinates())] = basis.R[:, :]
    spaces = grid.local_spaces(MODES, grid.boundary, boundary_nodes)
    assert_equal_up_to_signs(R, np.hstack([functions for _, functions in spaces.values()]))
    for nest, fine in zip(basis.matrices([MODES]), (grid.M, grid.A), strict=True):
        wanted = R.T @ fine @ R
        found = nest.getNestSubMatrix(0, 0)[:, :]
        np.testing.assert_allclose(found, wanted, atol=1e-9 * abs(wanted).max())


@pytest.fixture(scope="module")
def square():
    """A uniform neighborhood with 80 snapshots, and its dense spectrum."""
    grid = DenseGrid(np.ones((20, 20)), size=(1, 1), coarse=(2, 2))
    values, functions = grid.local_spaces(12, grid.boundary, boundary_nodes=False)[1, 1]
    assert values[2] == pytest.approx(values[1], rel=1e-10)
    return grid, values, functions


def square_basis(grid, modes, options=None):
    return gms.build_basis(
        problem_on(grid), (2, 2), modes, method="gmsfem", boundary_nodes=False,
        petsc_options=options,
    )  # fmt: skip


@pytest.mark.parametrize("modes", range(2, 10))
def test_krylov_schur_misses_no_double_eigenvalue(square, modes, monkeypatch):
    grid, values, functions = square
    used, solve = [], EigenSolver._solve

    def watched(self, matrix, count, krylov):
        used.append(krylov)
        return solve(self, matrix, count, krylov)

    monkeypatch.setattr(EigenSolver, "_solve", watched)
    basis = square_basis(grid, modes)
    assert used[0]
    np.testing.assert_allclose(basis.neighborhood((1, 1)).eigenvalues, values[:modes], atol=1e-8)
    # Within an eigenspace any choice is right, so compare spans. Both sets are orthonormal.
    allowed = functions[:, values <= values[modes - 1] * (1 + 1e-8)]
    overlap = allowed.T @ grid.A @ functions_at(grid, basis, (1, 1))
    np.testing.assert_allclose(overlap.T @ overlap, np.eye(modes), atol=1e-8)


def test_a_cut_through_a_double_eigenvalue_does_not_depend_on_the_solver(square):
    grid = square[0]
    krylov, lapack = (
        functions_at(grid, square_basis(grid, 2, options), (1, 1))
        for options in (None, {"basis_eps_type": "lapack"})
    )
    assert_equal_up_to_signs(krylov, lapack)
