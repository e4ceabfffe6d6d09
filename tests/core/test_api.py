"""Kinds of coefficient, scenarios, stored bases and solver options."""

import dolfinx
import numpy as np
import pytest
import ufl
from core_helpers import WORLD, ZERO, distance, flow_problem, rough, unit_mesh
from petsc4py import PETSc

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.parallel
TIMES = {"end": 0.02, "step": 0.002}


def interpolated(mesh, element, function):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    result.interpolate(function)
    return result


@pytest.mark.parametrize("name", ["kappa", "storage", "source", "initial"])
def test_every_kind_of_coefficient_means_the_same(name):
    mesh = unit_mesh("quadrilateral", 6)
    x = ufl.SpatialCoordinate(mesh)

    def formula(x):
        return 1 + x[0] + 3 * x[1]

    kinds = [
        formula,
        formula(x),
        interpolated(mesh, ("Lagrange", 1), formula),
        interpolated(mesh, ("Lagrange", 2), formula),
    ]
    if name in ("kappa", "storage"):
        centres = (np.arange(6) + 0.5) / 6
        kinds += [interpolated(mesh, ("DG", 0), formula), formula(np.meshgrid(centres, centres))]
    else:
        kinds += [formula(np.meshgrid(*[np.linspace(0, 1, 7)] * 2))]

    def solve(value):
        return gms.solve_fine(
            gms.Problem(mesh, **{"source": 1.0, name: value}, boundary=ZERO), **TIMES
        )

    expected = solve("1 + x + 3*y")
    assert [distance(solve(kind), expected) for kind in kinds] == pytest.approx(
        [0] * len(kinds), abs=1e-12
    )


def test_every_kind_of_anisotropy_means_the_same():
    mesh = unit_mesh("quadrilateral", 6)
    x = ufl.SpatialCoordinate(mesh)
    kinds = [
        [["1 + x", 0], [0, 5]],
        ufl.as_matrix([[1 + x[0], 0], [0, 5]]),
        lambda x: np.array([1 + x[0], 5 + 0 * x[0]]),
        interpolated(
            mesh,
            ("DG", 0, (2, 2)),
            lambda x: np.array([1 + x[0], 0 * x[0], 0 * x[0], 5 + 0 * x[0]]),
        ),
    ]
    expected, *others = (
        gms.solve_fine(gms.Problem(mesh, kappa, 1.0, boundary=ZERO))
        for kappa in [("1 + x", 5), *kinds]
    )
    assert max(distance(other, expected) for other in others) < 1e-12
    assert (
        distance(gms.solve_fine(gms.Problem(mesh, (5, "1 + x"), 1.0, boundary=ZERO)), expected)
        > 0.01
    )


def test_every_kind_of_time_dependence_means_the_same():
    kinds = [
        "sin(70*t + 4*x)",
        lambda x, t: np.sin(70 * t + 4 * x[0]),
        [("sin(70*t)", "cos(4*x)"), (lambda t: np.cos(70 * t), lambda x: np.sin(4 * x[0]))],
    ]
    times = {"end": 0.08, "step": 0.001}
    *others, expected = (
        gms.solve_fine(
            flow_problem(cells=(9, 6), source=kind, boundary={"all": gms.Dirichlet(kind)}), **times
        )
        for kind in kinds
    )
    assert max(distance(other, expected) for other in others) < 1e-11


def test_a_moving_source_delivers_its_integral_at_every_step():
    source = "exp(-((x - 0.3 - 4*t)^2 + (y - 0.5)^2) / 0.004)"
    solution = gms.solve_fine(
        gms.Problem(unit_mesh("quadrilateral", 40), source=source), end=0.1, step=0.002
    )
    assert solution.stored == pytest.approx(0.004 * np.pi * solution.times, rel=1e-7)


def test_a_stepped_rate_changes_after_its_time():
    well = gms.Well("w", (0.5, 0.5), gms.Table([0, 0.3], [2, -1], "step"))
    solution = gms.solve_fine(
        gms.Problem(unit_mesh("triangle", 4), wells=[well]), end=0.5, step=0.1
    )
    assert solution.stored == pytest.approx([0, 0.2, 0.4, 0.6, 0.5, 0.4], abs=1e-12)


def test_materials_and_sides_by_tag():
    mesh = unit_mesh("triangle", 8)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    material = 1 + (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    problem = gms.Problem(
        mesh,
        {1: 1.0, 2: 3.0},
        boundary={7: gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)},
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, material.astype(np.int32)),
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, left, 7),
    )
    assert gms.solve_fine(problem).inflow["7"] == pytest.approx([1.5])


def test_all_covers_the_boundary_of_a_mesh_that_is_no_box():
    mesh = unit_mesh("triangle", 6)
    mesh.geometry.x[:, 0] += mesh.geometry.x[:, 1]
    solution = gms.solve_fine(gms.Problem(mesh, boundary={"all": gms.Flux(1.0)}), end=1, step=1)
    assert solution.stored[-1] == pytest.approx(2 + 2 * 2**0.5)


@pytest.mark.parametrize("scheme", ["euler", "bdf2", gms.Split((2, 3)), "corrected"])
def test_scenarios_equal_separate_runs(scheme):
    problem = flow_problem()
    basis = gms.build_basis(problem, (4, 3), 5, end=0.02)
    scenarios = [
        gms.Scenario("same"),
        gms.Scenario("other", source="50*sin(y+t)", initial=2.0, rates={"P": "90*t"}),
    ]
    settings = TIMES | {"scheme": scheme, "tolerance": 1e-8}
    together = gms.solve_scenarios(problem, basis, scenarios, **settings)
    problem.source, problem.initial = "50*sin(y+t)", 2.0
    problem.wells = (gms.Well("P", problem.wells[0].at, "90*t"),)
    alone = gms.solve(problem, basis, **settings)
    assert distance(together["other"], alone) < 1e-8 < 0.01 < distance(together["same"], alone)
    assert together["other"].inflow["xmin"] == pytest.approx(alone.inflow["xmin"], rel=1e-6)
    # Scenarios share the functions that measure their errors, which are found to 15%.
    assert together["other"].estimate.energy == pytest.approx(alone.estimate.energy, rel=0.05)


@pytest.mark.parametrize("method", ["auto", "global", "transient"])
def test_a_tolerance_holds_for_every_scenario(method):
    problem = flow_problem(boundary=ZERO)
    sources = ["1e6 * (x < 0.3)", "1e-3 * sin(20 * y)"]
    scenarios = [gms.Scenario(source, source, 0.0, {"P": 0}) for source in sources]
    basis = gms.build_basis(problem, method=method, end=0.02)
    for source, solution in gms.solve_scenarios(problem, basis, scenarios, **TIMES).items():
        fine = gms.solve_fine(
            flow_problem(boundary=ZERO, source=source, initial=0.0, wells=[]), **TIMES
        )
        assert solution.energy_norm == pytest.approx(fine.energy_norm, rel=0.02)
        assert distance(solution, fine) < 0.05


def test_a_basis_serves_other_data_but_no_other_medium(shared_path):
    problem = flow_problem()
    basis = gms.build_basis(problem, (4, 3), 4, method="gmsfem")
    gms.save_basis(basis, shared_path / "basis.h5")
    assert gms.load_basis(shared_path / "basis.h5", flow_problem(source=3.0)).size == basis.size
    kappa = rough((18, 30))
    kappa[7, 11] *= 1 + 1e-9
    stale = {
        "kappa": {"kappa": kappa},
        "storage": {"storage": 1.0},
        "boundary": {"boundary": ZERO},
        "mesh": {"active": "x > 0.1 or y < 0.9"},
    }
    for cause, change in stale.items():
        with pytest.raises(gms.InputError, match=f"another {cause}"):
            gms.load_basis(shared_path / "basis.h5", flow_problem(**change))
    with pytest.raises(gms.InputError, match="another kappa"):
        gms.solve(gms.Problem(problem.mesh, 2.0), basis)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[:-900] + bytes(8) + data[-892:],
        lambda data: b"text",
    ],
)
def test_a_damaged_basis_file_is_refused(shared_path, damage):
    problem, path = flow_problem(), shared_path / "basis.h5"
    gms.save_basis(gms.build_basis(problem, (4, 3), 4), path)
    if WORLD.rank == 0:
        path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(gms.InputError, match="truncated, damaged"):
        gms.load_basis(path, problem)


def test_saving_where_no_file_can_be_says_so(shared_path):
    with pytest.raises(gms.RunError, match="Cannot write .*No such file"):
        gms.save_basis(
            gms.build_basis(flow_problem(), (2, 2), 2), shared_path / "none" / "basis.h5"
        )


@pytest.mark.parametrize("scheme", ["euler", gms.Split((1, 3)), "corrected"])
def test_a_new_step_gets_new_blocks(scheme):
    def solve(basis, step):
        return gms.solve(problem, basis, end=0.02, step=step, scheme=scheme, estimate=False)

    problem = flow_problem()
    used, fresh = (gms.build_basis(problem, (4, 3), 4) for _ in range(2))
    before = solve(used, 0.002)
    assert (
        distance(solve(used, 0.005), solve(fresh, 0.005))
        < 1e-13
        < 1e-4
        < distance(before, solve(fresh, 0.005))
    )


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        (None, "-fine_ksp_type cg -fine_pc_type none -fine_ksp_max_it 1"),
        (None, {"pc_type": "jacobi", "ksp_max_it": 1}),
        ("euler", "-coarse_pc_type jacobi -coarse_ksp_max_it 1"),
        ("euler", "-coarse_pc_type jacobi -coarse_ksp_type preonly"),
        (gms.Split((1, 3)), "-split_fieldsplit_1_pc_type none -split_fieldsplit_1_ksp_max_it 1"),
    ],
)
def test_a_solver_that_fails_raises_and_leaves_no_options(scheme, options):
    problem, before = flow_problem(), PETSc.Options().getAll()
    with pytest.raises(gms.RunError, match="did not converge"):
        if scheme is None:
            gms.solve_fine(problem, **TIMES, petsc_options=options)
        else:
            gms.solve(
                problem,
                gms.build_basis(problem, (4, 3), 4),
                **TIMES,
                scheme=scheme,
                petsc_options=options,
            )
    assert PETSc.Options().getAll() == before


def test_an_eigensolver_that_fails_raises():
    with pytest.raises(gms.RunError, match="spectral problem did not converge"):
        gms.build_basis(
            flow_problem(cells=(60, 40)),
            (3, 2),
            6,
            method="gmsfem",
            petsc_options="-basis_eps_max_it 1 -basis_eps_ncv 9",
        )


def test_iterative_blocks_agree_with_factored_ones():
    problem = flow_problem()
    basis = gms.build_basis(problem, (4, 3), 4)
    options = {f"split_fieldsplit_{k}_pc_type": "bjacobi" for k in range(2)}
    direct, iterative = (
        gms.solve(problem, basis, **TIMES, scheme=gms.Split((1, 3)), petsc_options=o)
        for o in (None, options)
    )
    assert 0 < distance(iterative, direct) < 1e-7


@pytest.mark.parametrize("placement", ["whole", "blocks", "rows"])
@pytest.mark.parametrize(
    ("room", "chosen"), [(1e9, "euler"), (1500, "corrected"), (1, "corrected")]
)
def test_auto_splits_and_then_iterates_as_factors_outgrow_memory(
    monkeypatch, room, chosen, placement
):
    problem = flow_problem(cells=(15, 9))
    basis, times = (
        gms.build_basis(problem, (4, 3), 4),
        {"end": 0.004, "step": 0.002, "estimate": False},
    )
    expected = gms.solve(problem, basis, **times, scheme="euler")
    monkeypatch.setattr("gmsfem_dolfinx.basis.matrices._LARGEST_FACTOR", room / WORLD.size)
    solution = gms.solve(problem, basis, **times, placement=placement)
    assert solution.scheme.startswith(chosen)
    assert max(solution.errors(expected).values()) < 1e-3


@pytest.mark.parametrize("definite", [True, False])
def test_a_band_factor_agrees_with_lu(monkeypatch, capfd, definite):
    problem, times = flow_problem(), {"end": 0.04, "step": 0.001, "estimate": False}
    basis = gms.build_basis(problem, (2, 6), 4)
    expected = gms.solve(problem, basis, **times)
    monkeypatch.setattr("gmsfem_dolfinx.basis.matrices._CACHED", 0)
    if not definite:
        monkeypatch.setattr("scipy.linalg.lapack.dpbtrf", lambda band, **_: (band, 1))
    found = gms.solve(problem, basis, **times, petsc_options="-coarse_ksp_view")
    assert "banded.Band" in capfd.readouterr().out
    assert distance(found, expected) < 1e-10


def test_options_reach_mumps_inside_a_block(capfd):
    problem = flow_problem()
    options = {
        "split_fieldsplit_1_pc_factor_mat_solver_type": "mumps",
        "split_fieldsplit_1_mat_mumps_icntl_14": 77,
        "split_ksp_view": "::ascii_info_detail",
    }
    gms.solve(
        problem,
        gms.build_basis(problem, (4, 3), 4),
        end=2,
        step=1,
        scheme=gms.Split((1, 3)),
        estimate=False,
        petsc_options=options,
    )
    view = capfd.readouterr().out
    assert "FieldSplit with ADDITIVE composition" in view
    assert "type: nest" in view
    assert any("ICNTL(14)" in line and "77" in line for line in view.splitlines())
