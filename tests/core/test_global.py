"""A basis with global functions, or the fine grid in its place, serves like any other."""

import numpy as np
import pytest
from core_helpers import CELL_TYPES, WORLD, distance, flow_problem, unit_mesh
from mpi4py import MPI
from random_problems import basis_warnings

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.simulation import Run

pytestmark = pytest.mark.parallel
TIMES = {"end": 0.02, "step": 0.001}
METHODS = ["global", "transient", "fine"]


def solved(problem, method, **times):
    return gms.solve(problem, gms.build_basis(problem, method=method, end=0.02), **TIMES | times)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("direction", [1, -1])
def test_it_is_stored_on_some_ranks_and_used_unchanged_on_others(shared_path, method, direction):
    writer, reader = (flow_problem(comm) for comm in (WORLD, MPI.COMM_SELF)[::direction])
    before, path = solved(writer, method), shared_path / f"{WORLD.rank * (direction < 0)}.h5"
    gms.save_basis(before.basis, path)
    WORLD.barrier()
    basis = gms.load_basis(path.with_name("0.h5"), reader)
    after = gms.solve(reader, basis, **TIMES)
    assert after.basis is basis and (after.method, basis.size) == (method, before.coarse_dofs)
    assert distance(after, before) < 1e-10
    assert method == "fine" or basis.size > basis.counts.sum()


def test_a_damaged_global_function_is_refused(shared_path):
    problem, path = flow_problem(), shared_path / "basis.h5"
    gms.save_basis(solved(problem, "global").basis, path)
    if WORLD.rank == 0:
        data = path.read_bytes()
        path.write_bytes(data[:-900] + bytes([data[-900] ^ 1]) + data[-899:])
    with pytest.raises(gms.InputError, match="truncated, damaged"):
        gms.load_basis(path, problem)


@pytest.mark.parametrize("method", METHODS)
def test_it_grows_for_other_scenarios(method):
    problem = flow_problem()
    basis = solved(problem, method).basis
    scenarios = [gms.Scenario("same"), gms.Scenario("other", "1e4 * (y > 0.8)", 3e7, {"P": 0})]
    found = gms.solve_scenarios(problem, basis, scenarios, **TIMES)
    problem.source, problem.initial = "1e4 * (y > 0.8)", 3e7
    problem.wells = (gms.Well("P", problem.wells[0].at, 0),)
    errors = found["other"].errors(gms.solve_fine(problem, **TIMES), ["energy", "l2", "max"])
    assert max(errors.values()) < 0.02


def test_without_enrichment_a_basis_that_does_not_serve_is_warned_about():
    problem, other = flow_problem(), [gms.Scenario("", "1e5 * (y > 0.8) * (x < 0.2)")]
    basis = solved(problem, "global").basis
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        [checked] = gms.solve_scenarios(problem, basis, other, **TIMES, enrich=False).values()
    [bare] = gms.solve_scenarios(
        problem, basis, other, **TIMES, enrich=False, estimate=False
    ).values()
    assert "used as stored" in checked.warnings[0] and checked.basis is basis
    assert bare.estimate is None and distance(bare, checked) == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0.0, 3e7])
def test_a_run_on_it_resumes_on_other_ranks(shared_path, method, level):
    def problem(comm):
        return flow_problem(comm, initial=level, boundary={"xmin": gms.Dirichlet(f"{level} + t")})

    mine, theirs, times = problem(WORLD), problem(MPI.COMM_SELF), TIMES | {"scheme": "bdf2"}
    first = Run(mine, gms.build_basis(mine, method=method, end=0.02), **times)
    gms.save_basis(first.basis, shared_path / "basis.h5")
    first.advance(7)
    second = Run(theirs, gms.load_basis(shared_path / "basis.h5", theirs), **times, enrich=False)
    second.restore(first.state())
    [a], [b] = first.finish(), second.finish()
    assert a.probes["a"] - level == pytest.approx(b.probes["a"] - level, abs=1e-8)
    assert a.inflow["xmin"] == pytest.approx(b.inflow["xmin"], rel=1e-7)
    # The first step is too long for the probe, and both runs say just that.
    assert b.warnings == a.warnings and not basis_warnings(b)


def test_a_state_that_was_saved_without_an_offset_resumes():
    problem = flow_problem(initial=5.0, boundary={"xmin": gms.Dirichlet(5.0)})
    basis = gms.build_basis(problem, (4, 3), 4, end=0.02)
    old, new = Run(problem, basis, **TIMES), Run(problem, basis, **TIMES)
    assert new.offset == [5.0]
    old.restore({name: value for name, value in old.state().items() if name != "offset"})
    old.advance(5)
    assert old.offset == [0.0]
    new.restore({name: value for name, value in old.state().items() if name != "offset"})
    straight = gms.solve(problem, basis, **TIMES, estimate=False)
    assert distance(new.finish(False)[0], straight) < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_its_matrices_are_the_fine_ones_on_its_functions(method):
    import dolfinx.fem.petsc
    import ufl

    mesh = unit_mesh("triangle", 12, warp=0.05)
    problem = gms.Problem(mesh, 3.0, "x", "y", {"xmin": gms.Dirichlet(1.0)}, storage=2.0)
    solution = solved(problem, method)
    basis, V = solution.basis, solution.u.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = 2 * u * v * ufl.dx, 3 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    assert basis.R.size == (169, solution.coarse_dofs)
    for form, nest in zip(forms, (basis.C, basis.B), strict=True):
        fine = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(form))
        fine.assemble()
        expected = fine.ptap(basis.R)
        z, image = expected.createVecs()
        z.array[:] = np.random.default_rng(WORLD.rank).random(z.local_size)
        nest.mult(z, image)
        assert (image - expected @ z).norm() < 1e-10 * image.norm()
    assert len(basis.neighborhood((1, 1)).modes) == basis.counts[1, 1]


@pytest.mark.parametrize("method", ["auto", "global"])
@pytest.mark.parametrize("scheme", ["corrected", gms.Split((1, 2))])
@pytest.mark.filterwarnings("ignore:The splitting error")
def test_split_schemes_run_on_it(method, scheme):
    problem = flow_problem()
    solution = gms.solve(problem, solved(problem, method).basis, **TIMES, scheme=scheme)
    assert solution.method == method.replace("auto", "transient")
    error = solution.errors(gms.solve_fine(problem, **TIMES))["energy"]
    assert error < 1.01 * solution.estimate.energy
    assert (solution.estimate.splitting > 1e-3) == (scheme != "corrected")


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("options", [None, "-fine_pc_type gamg"])
def test_mass_balances_on_every_cell_type(cell_type, options):
    mesh = unit_mesh(cell_type, 12 if cell_type in CELL_TYPES[:2] else 6, warp=0.05)
    boundary = {"xmin": gms.Dirichlet(1.0), "ymin": gms.Dirichlet("t"), "all": gms.Robin(2.0, 0.5)}
    problem = gms.Problem(mesh, "exp(3*sin(9*x*y))", 1.0, 0.0, boundary)
    solution = solved(problem, "global", petsc_options=options)
    rate = (solution.source + sum(solution.inflow.values()))[1:]
    assert np.diff(solution.stored) / 0.001 == pytest.approx(rate, abs=1e-9 * abs(rate).max())
    assert solution.errors(gms.solve_fine(problem, **TIMES))["energy"] < 0.02


@pytest.mark.parametrize("method", ["global", "fine"])
@pytest.mark.parametrize("cells", [(1, 1), (2, 1), (2, 2)])
@pytest.mark.parametrize("sides", ["xmin", "all"])
def test_tiny_grids(method, cells, sides):
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), cells), boundary={sides: gms.Dirichlet("1+y")}
    )
    assert distance(solved(problem, method), gms.solve_fine(problem, **TIMES)) < 1e-9


def test_a_settled_run_with_an_iterative_solver_does_not_fail():
    sides = {"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)}
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1, 1), (28, 28, 28)), storage=1e-5, boundary=sides
    )
    solution = gms.solve_fine(problem, end=1, step=0.1, petsc_options="-fine_pc_type gamg")
    assert solution.inflow["xmin"][-1] == pytest.approx(1)
