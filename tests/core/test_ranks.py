"""What runs on all ranks equals what one rank gets alone."""

import numpy as np
import pytest
from core_helpers import (
    CELL_TYPES,
    WORLD,
    ZERO,
    by_position,
    distance,
    flow_problem,
    rough,
    unit_mesh,
)
from mpi4py import MPI

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.simulation import Run

pytestmark = pytest.mark.parallel
TIMES = {"end": 0.02, "step": 0.002}
needs_ranks = pytest.mark.skipif(WORLD.size == 1, reason="compares several ranks with one")


def assert_same(make_and_solve, tolerance=1e-9):
    shared, alone = make_and_solve(WORLD), make_and_solve(MPI.COMM_SELF)
    assert shared.coarse_dofs == alone.coarse_dofs
    assert distance(shared, alone) < tolerance
    for name, values in (alone.probes | alone.inflow).items():
        assert (shared.probes | shared.inflow)[name] == pytest.approx(
            values, abs=100 * tolerance * abs(values).max()
        )
    if alone.estimate:
        assert shared.estimate.energy == pytest.approx(alone.estimate.energy, rel=1e-6)


@needs_ranks
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"modes": 5},
        {"modes": 5, "method": "gmsfem"},
        {"method": "gmsfem"},
        {"modes": 4, "snapshots": "global"},
    ],
)
def test_bases(settings):
    def run(comm):
        problem = flow_problem(comm)
        return gms.solve(problem, gms.build_basis(problem, (4, 3), end=0.02, **settings), **TIMES)

    assert_same(run)


@needs_ranks
def test_the_error_map_with_a_rank_that_has_no_active_cell():
    def error_map(comm):
        kappa = rough((18, 12)) * (np.arange(18) < 9)[:, None]
        mesh = gms.box_mesh(comm, (1, 1), (12, 18))
        problem = gms.Problem(mesh, kappa, "x * y", boundary=ZERO)
        basis = gms.build_basis(problem, (3, 4), 3, end=0.02)
        return by_position(gms.solve(problem, basis, **TIMES).estimate.map)[1]

    assert error_map(WORLD) == pytest.approx(error_map(MPI.COMM_SELF), rel=1e-4, abs=1e-9)


@needs_ranks
def test_fine_solve():
    assert_same(lambda comm: gms.solve_fine(flow_problem(comm), **TIMES))


@needs_ranks
@pytest.mark.parametrize("method", ["transient", "gmsfem"])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_users_meshes_with_their_own_partition(cell_type, method):
    def run(comm):
        mesh = unit_mesh(cell_type, 12 if cell_type in CELL_TYPES[:2] else 6, comm, warp=0.05)
        problem = gms.Problem(mesh, "exp(3*sin(9*x*y))", 1.0, 0.0, {"xmin": gms.Dirichlet("y")})
        basis = gms.build_basis(problem, (2,) * mesh.geometry.dim, 4, method=method, end=0.02)
        return gms.solve(problem, basis, **TIMES)

    assert_same(run, 1e-8)


@needs_ranks
@pytest.mark.parametrize("placement", ["blocks", "rows"])
@pytest.mark.parametrize(
    "scheme",
    ["bdf2", gms.Split((2, 3)), gms.Split((1, 2, 2), coupling="symmetric"), gms.Corrected((2, 3))],
)
def test_placements(scheme, placement):
    def run(comm):
        problem = flow_problem(comm, cells=(12, 8))
        basis = gms.build_basis(problem, (2, 2), 5, end=0.02)
        return gms.solve(
            problem,
            basis,
            end=0.006,
            step=0.002,
            scheme=scheme,
            placement=placement,
            tolerance=1e-8,
        )

    assert_same(run, 1e-8)


@needs_ranks
@pytest.mark.parametrize("method", ["transient", "gmsfem"])
@pytest.mark.parametrize(("cells", "coarse"), [((2, 1), (1, 1)), ((4, 4), (2, 2))])
def test_more_ranks_than_cells(method, cells, coarse):
    def run(comm):
        problem = gms.Problem(
            gms.box_mesh(comm, (1, 1), cells), "1 + x", 1.0, 0.0, {"xmin": gms.Dirichlet(1.0)}
        )
        return gms.solve(
            problem, gms.build_basis(problem, coarse, 1, method=method), **TIMES, estimate=False
        )

    assert_same(run)


@pytest.mark.parametrize(
    "stored",
    [
        np.asarray,
        np.asfortranarray,
        lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
        lambda a: a.astype(np.int16),
        lambda a: a.astype(">f4"),
    ],
)
@pytest.mark.parametrize("refine", [1, 2])
def test_arrays_land_where_their_indices_say(stored, refine):
    array = np.arange(1.0, 16).reshape(3, 5)
    mesh = gms.box_mesh(WORLD, (5, 3), (5 * refine, 3 * refine), origin=(10, -3))
    formula = "1 + floor(x - 10) + 5 * floor(y + 3)"
    a, b = (
        gms.solve_fine(gms.Problem(mesh, kappa, 1.0, boundary=ZERO))
        for kappa in (stored(array), formula)
    )
    assert distance(a, b) < 1e-13


def test_matrices_equal_a_triple_product_with_dolfinx_own():
    import dolfinx.fem.petsc
    import ufl

    mesh = unit_mesh("triangle", 12, warp=0.05)
    kappa = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    kappa.interpolate(lambda x: np.exp(4 * np.sin(11 * x[0] + 7 * x[1] ** 2)))
    basis = gms.build_basis(gms.Problem(mesh, kappa, storage=2.0, boundary=ZERO), (3, 2), 4)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = 2 * u * v * ufl.dx, kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    for form, nest in zip(forms, (basis.C, basis.B), strict=True):
        fine = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(form))
        fine.assemble()
        expected = fine.ptap(basis.R)
        assert (nest.type, nest.getNestSize(), nest.size) == ("nest", (2, 2), (48, 48))
        z, image = expected.createVecs()
        z.array[:] = np.random.default_rng(WORLD.rank).random(z.local_size)
        nest.mult(z, image)
        assert (image - expected @ z).norm() < 1e-12 * image.norm()
        assert (nest.convert("aij", type(nest)()) - expected).norm() < 1e-12 * expected.norm()


def test_a_neighborhood_is_a_submesh_with_its_modes():
    problem = gms.Problem(gms.box_mesh(WORLD, (3, 2), (12, 12)), rough((12, 12)))
    basis = gms.build_basis(problem, (3, 4), 3, method="gmsfem")
    neighborhood = basis.neighborhood((2, 1))
    x, chi = by_position(neighborhood.chi)
    assert (x.min(axis=1)[:2], x.max(axis=1)[:2]) == (pytest.approx([1, 0]), pytest.approx([3, 1]))
    assert x[:2, chi.argmax()] == pytest.approx([2, 0.5])
    first = by_position(neighborhood.modes[0])[1]
    assert first / first[chi.argmax()] == pytest.approx(chi, abs=1e-8)
    assert len(neighborhood.modes) == 3
    with pytest.raises(gms.InputError, match="no neighborhood"):
        basis.neighborhood((4, 0))


@pytest.mark.parametrize("method", ["transient", "gmsfem"])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_basis_saved_on_some_ranks_loads_on_others(shared_path, method, direction):
    writer, reader = (flow_problem(comm) for comm in (WORLD, MPI.COMM_SELF)[::direction])
    path = shared_path / f"{WORLD.rank * (direction < 0)}.h5"
    before = gms.solve(writer, gms.build_basis(writer, (4, 3), method=method, end=0.02), **TIMES)
    gms.save_basis(before.basis, path)
    WORLD.barrier()
    after = gms.solve(reader, gms.load_basis(path.with_name("0.h5"), reader), **TIMES)
    assert after.basis.settings == before.basis.settings
    assert distance(after, before) < 1e-10


@pytest.mark.parametrize("scheme", ["bdf2", gms.Split((2, 3))])
@pytest.mark.parametrize("level", [1, 4])
def test_a_restored_run_goes_on_as_if_it_had_not_stopped(scheme, level):
    problem = flow_problem()
    basis = gms.build_basis(problem, (4, 3), 5, end=0.02)
    first, second = (
        Run(problem, basis, **TIMES, scheme=scheme, placement=p) for p in ("rows", "whole")
    )
    first.advance(level)
    second.restore(first.state())
    a, b = first.finish(False)[0], second.finish(False)[0]
    assert distance(a, b) < 1e-10
    assert a.inflow["xmin"] == pytest.approx(b.inflow["xmin"], rel=1e-8)


@pytest.mark.parametrize("scheme", [gms.Split((1, 2)), gms.Corrected((1, 2))], ids=str)
def test_a_split_run_that_each_rank_holds_whole_gets_its_estimate(scheme):
    """One rank takes the trial steps then, so no step may wait for the others."""
    found = []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        mesh, sides = gms.box_mesh(comm, (1, 1), (12, 12)), {"xmin": gms.Dirichlet("1 + t")}
        problem = gms.Problem(mesh, "1 + 9 * x", 1.0, "x * y", sides)
        basis = gms.build_basis(problem, (3, 3), 3, method="gmsfem")
        run = gms.solve(problem, basis, end=0.1, step=0.01, scheme=scheme, placement="whole")
        found.append([run.l2_norm, run.estimate.energy, run.estimate.splitting])
    assert found[0] == pytest.approx(found[1], rel=0.02)
