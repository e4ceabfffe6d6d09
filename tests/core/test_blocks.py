"""The kernels that work on many vectors at once, against plain dense calculations."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.algebra.banded import BandFactors
from gmsfem_dolfinx.algebra.blocks import BlockMatrices
from gmsfem_dolfinx.algebra.compression import compress
from gmsfem_dolfinx.algebra.products import products
from gmsfem_dolfinx.algebra.terms import Terms
from gmsfem_dolfinx.stepping import stretches

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


@pytest.mark.parametrize("count", [0, 1, 4, 19])
@pytest.mark.parametrize("seed", range(6))
def test_products_are_those_of_the_leading_block(seed, count):
    random = np.random.default_rng(seed)
    groups = np.repeat(np.arange(12), random.integers(1, 8, 12))
    pattern = (random.random((12, 12)) < 0.3)[groups][:, groups]
    # With odd seeds, some rows of a group lack an entry that the others have.
    matrix = random.random(pattern.shape) * pattern * (random.random(pattern.shape) > seed % 2 / 50)
    size = len(groups) - seed // 2
    vectors = random.random((count, size))
    found = products(scipy.sparse.csr_array(matrix), vectors)
    assert found == pytest.approx(vectors @ matrix[:size, :size].T)


@pytest.mark.parametrize("reach", [0, 1, 2, 3, 4, 9, 100])
@pytest.mark.parametrize("size", [1, 3, 8, 30, 131])
def test_a_band_factor_solves_for_any_number_of_loads(size, reach):
    random = np.random.default_rng([size, reach])
    root = np.tril(np.triu(random.random((size, size)), -reach)) + 3 * np.eye(size)
    order = random.permutation(size) if reach % 2 else np.arange(size)
    matrix = (root @ root.T)[order][:, order]
    solve = BandFactors(size, reorder=True)(scipy.sparse.csr_array(matrix))
    for shape in (), (2,), (3,), (11,):
        loads = random.random((size, *shape))
        assert solve(loads) == pytest.approx(np.linalg.solve(matrix, loads), abs=1e-10)


def test_compression_keeps_a_late_change_at_a_single_node():
    x = np.linspace(0, 1, 3000)
    samples = np.exp(-((x - np.random.default_rng(0).random((900, 1))) ** 2) / 0.01)
    samples[800, 1234] += 1e-8
    mine = np.array_split(samples, COMM.size, axis=1)[COMM.rank]
    shapes, weights = compress(COMM, mine, "", "")
    assert abs(weights @ shapes.T - mine).max() < 1e-10
    assert shapes.shape[1] < 60
    assert COMM.allreduce(shapes.T @ shapes) == pytest.approx(np.eye(shapes.shape[1]), abs=1e-12)


def closed_rod(size=30, functions=None):
    """With a contrast of 1e6, a part without storage, and a mode that never decays."""
    random = np.random.default_rng(1)
    differences = np.diff(np.eye(size), axis=0)
    stiffness = differences.T @ (10 ** random.uniform(-2, 4, (size - 1, 1)) * differences)
    mass = np.diag(np.where(np.arange(size) % 7, 1.0, 0.0) + 1e-30)
    if functions is not None:
        mass, stiffness = (functions.T @ one @ functions for one in (mass, stiffness))

    def matrix(dense):
        csr = scipy.sparse.csr_array(dense)
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        return PETSc.Mat().createAIJ(csr.shape, csr=arrays, comm=MPI.COMM_SELF)

    method = {"ksp_type": "preonly", "pc_type": "lu"}
    system = BlockMatrices(matrix(mass), matrix(stiffness), lambda *_: method, {}, np.zeros(size))
    return mass, stiffness, system


@pytest.mark.parametrize("length", [25, 400])
def test_stretches_give_the_states_of_backward_euler(length):
    mass, stiffness, system = closed_rod()
    random, steps, step = np.random.default_rng(2), length * stretches.STRETCHES, 1e-3
    shapes, weights = random.random((30, 3)), random.standard_normal((steps + 1, 3))
    load = Terms(shapes, weights, np.array([2, 0, 1]), np.zeros(3, int), 1)
    inverse, states = np.linalg.inv(mass + step * stiffness), [np.zeros(30)]
    for row in weights[1:]:
        states.append(inverse @ (mass @ states[-1] + step * shapes[:, [2, 0, 1]] @ row))
    found = stretches.march_in_stretches(COMM, system, load, step, length)
    assert abs(found - states[1:]).max() < 1e-8 * np.abs(states).max()


def test_stretches_join_among_nearly_dependent_functions():
    functions = np.eye(30)
    functions[:, 1::2] = functions[:, ::2] + 0.03 * functions[:, 1::2]
    shapes = functions.T @ np.ones((30, 1))
    load = Terms(shapes, np.ones((1201, 1)), np.zeros(1, int), np.zeros(1, int), 1)
    system = closed_rod(functions=functions)[2]
    found = stretches.march_in_stretches(COMM, system, load, 1e-3, 50)
    # The rod is closed, so it stores all that the source has given.
    stored = found @ functions.T @ closed_rod()[0].sum(axis=1)
    assert stored == pytest.approx(30 * 1e-3 * np.arange(1, 1201), rel=1e-6)


def test_stretches_that_do_not_join_are_refused(monkeypatch):
    monkeypatch.setattr(stretches, "_SERIES_ERROR", 1e-3)
    load = Terms(np.ones((30, 1)), np.ones((601, 1)), np.zeros(1, int), np.zeros(1, int), 1)
    assert stretches.march_in_stretches(COMM, closed_rod()[2], load, 1e-3, 25) is None


@pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
def test_stretches_change_no_estimate(monkeypatch):
    """The run has steps left over after the stretches, and a short last one."""
    problem = gms.Problem(
        gms.box_mesh(COMM, (1, 1), (24, 24)),
        gms.channels((24, 24), contrast=1e3),
        initial="x * y",
        boundary={"xmin": gms.Dirichlet("sin(40 * t)")},
        wells=[gms.Well("w", (0.7, 0.4), "t > 0.3")],
    )
    basis, joined = gms.build_basis(problem, coarse=(4, 4), modes=3, end=0.6155), []
    plain = gms.solve(problem, basis, end=0.6155, step=1e-3).estimate

    original = stretches.march_in_stretches

    def watched(*arguments):
        joined.append(original(*arguments))
        return joined[-1]

    monkeypatch.setattr(stretches, "_PAYS_FROM", 0)
    monkeypatch.setattr(stretches, "march_in_stretches", watched)
    found = gms.solve(problem, basis, end=0.6155, step=1e-3).estimate
    assert joined[0] is not None
    for norm in "energy", "l2", "max":
        assert getattr(found, norm) == pytest.approx(getattr(plain, norm), rel=1e-5)
