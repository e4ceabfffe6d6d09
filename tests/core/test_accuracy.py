"""The estimate and the tolerance, against fine solves."""

import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from core_helpers import CELL_TYPES, WORLD, ZERO, by_position, flow_problem, rough, unit_mesh
from random_problems import basis_warnings, judge

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.simulation import Run
from gmsfem_dolfinx.simulation.compare import errors_over_time

TIMES = {"end": 0.02, "step": 0.001}


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("tolerance", [0.1, 0.02, 0.003])
@pytest.mark.parametrize("method", ["transient", "gmsfem"])
@pytest.mark.parametrize("times", [{}, TIMES, TIMES | {"scheme": "bdf2"}])
def test_the_tolerance_is_met_and_the_estimate_is_close(tolerance, method, times):
    problem = flow_problem(cells=(45, 30))
    found = judge(problem, times, coarse=(5, 3), tolerance=tolerance, method=method)
    assert max(found["true"].values()) <= tolerance
    for norm, estimate in found["estimate"].items():
        # One global function makes a steady state exact, and no estimate goes below rounding.
        # In a run, the rounds leave an error that is far below the tolerance less well known.
        least = (0.1 if norm == "outputs" else 0.005) * tolerance if times else 2e-9
        assert 0.8 * found["true"][norm] < estimate < max(1.5 * found["true"][norm], least)
    assert not basis_warnings(found["solution"])


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_meet_the_default_tolerance(seed):
    random = np.random.default_rng(seed)
    cells = tuple(random.integers(25, 50, 2).tolist())
    generator = [gms.channels, gms.inclusions, gms.lognormal][seed % 3]
    kinds = [
        gms.Dirichlet(random.normal()),
        gms.Flux("y - t"),
        gms.Robin(10 ** random.uniform(-1, 3), 1.0),
    ]
    end = 10 ** random.uniform(-4, 0)
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, random.uniform(0.5, 2)), cells),
        generator(cells, contrast=10 ** random.uniform(1, 7), seed=seed),
        source=f"sin({random.uniform(1, 9) / end} * t + 5 * x)",
        initial=f"x * {random.normal()}",
        boundary={side: kinds[random.integers(3)] for side in ("xmin", "xmax", "ymin")},
        wells=[gms.Well("w", random.uniform(0, 0.5, 2), gms.Table([0, end / 2], [1, -2], "step"))],
    )
    times = {"end": end, "step": end / random.uniform(3, 40)}
    found = judge(problem, times)
    assert max(found["true"].values()) < 0.02
    assert 0.6 < found["estimate"]["energy"] / found["true"]["energy"] < 2


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("snapshots", ["local", "global"])
def test_every_cell_type_meets_the_default_tolerance(cell_type, snapshots):
    mesh = unit_mesh(cell_type, 30 if cell_type in CELL_TYPES[:2] else 12, warp=0.05)
    problem = gms.Problem(mesh, rough((5,) * mesh.geometry.dim), 1.0, 0.0, ZERO)
    solution = gms.solve(problem, gms.build_basis(problem, end=0.02, snapshots=snapshots), **TIMES)
    assert solution.errors(gms.solve_fine(problem, **TIMES))["energy"] < 0.02


@pytest.mark.parametrize("method", ["transient", "global"])
def test_with_probes_the_tolerance_holds_early_in_the_run_too(method):
    # The later well is so strong that the first hardly counts against the run's peak.
    late = gms.Table([0, 0.01], [0, 100], "step")
    wells = [gms.Well("w", (0.5, 0.5), 1.0), gms.Well("late", (0.2, 0.2), late)]
    mesh = gms.box_mesh(WORLD, (1, 1), (48, 48))
    problem = gms.Problem(
        mesh, rough((48, 48), 10), boundary=ZERO, wells=wells, probes={"p": (0.6, 0.5)}
    )
    basis = gms.build_basis(problem, method=method, end=0.02)
    early, late = (
        gms.solve(problem, basis, end=0.02, step=2e-5, accurate_from=t) for t in (None, 0.02)
    )
    assert list(early.estimate.history) == pytest.approx([2e-4, 2e-3, 2e-2])
    assert list(late.estimate.history) == [2e-2]
    start = {"end": 2e-4, "step": 2e-5}
    run = Run(problem, early.basis, **start, enrich=False)
    error = run.finish(False)[0].errors(gms.solve_fine(problem, **start))["energy"]
    assert error < early.estimate.history[2e-4] < 0.02
    if method == "transient":
        assert early.estimate.history[2e-4] == pytest.approx(error, rel=0.3)


def test_the_excess_inflow_of_a_steady_state_is_its_squared_error_in_energy():
    kappa = rough((12, 12, 12), 10) * (np.random.default_rng(1).random((12, 12, 12)) > 0.2)
    sides = {"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)}
    problem = gms.Problem(gms.box_mesh(WORLD, (1, 1, 1), (12, 12, 12)), kappa, boundary=sides)
    solution = gms.solve(problem, gms.build_basis(problem, (3, 3, 3), 8))
    fine = gms.solve_fine(problem)
    error = solution.errors(fine)["energy"]
    assert solution.estimate.energy == pytest.approx(error, rel=0.01)
    assert solution.inflow["xmin"] / fine.inflow["xmin"] - 1 == pytest.approx([error**2], rel=0.02)


def test_a_poor_basis_warns_and_its_map_shows_where():
    kappa = np.ones((32, 32))
    kappa[16:, :16] = rough((16, 16), 1e4)
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), (32, 32)), kappa, "x < 0.5 and y > 0.5", 0.0, ZERO
    )
    basis = gms.build_basis(problem, (4, 4), 1, method="gmsfem")
    with pytest.warns(gms.AccuracyWarning, match="basis.tolerance"):
        solution = gms.solve(problem, basis, **TIMES)
    x, values = by_position(solution.estimate.map)
    assert (
        values[(x[0] < 0.5) & (x[1] > 0.5)].mean() > 3 * values[(x[0] > 0.5) & (x[1] < 0.5)].mean()
    )
    mean_square = dolfinx.fem.assemble_scalar(dolfinx.fem.form(solution.estimate.map**2 * ufl.dx))
    assert mean_square**0.5 == pytest.approx(solution.estimate.basis, rel=0.2)
    with warnings.catch_warnings(action="error"):
        assert gms.solve(problem, basis, **TIMES, estimate=False).estimate is None


def test_a_poor_split_warns_with_its_true_error():
    problem = flow_problem()
    basis = gms.build_basis(problem, (4, 3), 8, end=0.02)
    with pytest.warns(gms.AccuracyWarning, match="time.scheme"):
        split = gms.solve(problem, basis, **TIMES, scheme=gms.Split((4, 4)))
    runs = (Run(problem, basis, **TIMES, scheme=s) for s in (gms.Split((4, 4)), "euler"))
    errors = errors_over_time(*runs)
    worst = max(errors.energy[0], errors.l2[0], errors.max[0], errors.energy_by_level[-1, 0])
    # The estimate divides by the norms of the fine solution, and not of the unsplit one.
    assert split.estimate.splitting == pytest.approx(worst, rel=0.01)


def test_a_tolerance_out_of_reach_is_reported():
    problem = flow_problem()
    basis = gms.build_basis(problem, (5, 3), tolerance=1e-11, end=0.02)
    with pytest.warns(gms.AccuracyWarning, match="was not met.*Raise basis.tolerance"):
        solution = gms.solve(problem, basis, **TIMES)
    assert solution.errors(gms.solve_fine(problem, **TIMES))["energy"] < solution.estimate.energy


@pytest.mark.parametrize("level", [0.0, 4.0])
@pytest.mark.parametrize("settings", [{}, {"modes": 3}, {"method": "global"}, {"method": "auto"}])
def test_a_flat_solution_is_no_cause_for_alarm(level, settings):
    mesh = gms.box_mesh(WORLD, (1, 1), (20, 20))
    problem = gms.Problem(mesh, rough((20, 20)), 0.0, level, {"xmin": gms.Dirichlet(level)})
    solution = gms.solve(problem, gms.build_basis(problem, end=0.02, **settings), **TIMES)
    assert by_position(solution.u)[1] == pytest.approx(level, abs=1e-9)
    assert not solution.warnings


@pytest.mark.parametrize("method", ["transient", "gmsfem"])
@pytest.mark.parametrize("scheme", ["euler", "corrected"])
def test_far_more_modes_than_unknowns_give_the_fine_solution(method, scheme):
    problem = flow_problem(cells=(8, 6))
    settings = {"snapshots": "full"} if method == "gmsfem" else {"end": 0.02}
    basis = gms.build_basis(problem, (4, 3), 30, method=method, **settings)
    solution = gms.solve(problem, basis, **TIMES, scheme=scheme, tolerance=1e-6)
    assert solution.fine_dofs < basis.size < 30 * 20
    assert solution.errors(gms.solve_fine(problem, **TIMES))["energy"] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"modes": 5},
        {"modes": 5, "method": "gmsfem"},
        {"modes": 4, "method": "gmsfem", "weight": "kappa"},
    ],
)
@pytest.mark.parametrize("field", ["rough", "constant"])
def test_units_do_not_change_relative_errors(settings, field):
    def errors(kappa, length):
        time = length**2 / kappa
        problem = gms.Problem(
            gms.box_mesh(WORLD, (length, length), (32, 32)),
            kappa * (rough((32, 32), 1e4) if field == "rough" else 1.0),
            source=1 / time,
            initial=lambda x: np.sin(3 * x[0] / length),
            boundary={"xmin": gms.Dirichlet(1.0), "xmax": gms.Robin(5 * kappa / length)},
            wells=[gms.Well("w", (0.7 * length, 0.2 * length), -3 * kappa)],
        )
        times = {"end": 0.02 * time, "step": 0.002 * time}
        basis = gms.build_basis(problem, (4, 4), end=times["end"], **settings)
        solution = gms.solve(problem, basis, **times)
        split = gms.solve(
            problem, solution.basis, **times, scheme=gms.Split((1, (basis.settings.modes or 3) - 1))
        )
        return [
            *solution.errors(gms.solve_fine(problem, **times)).values(),
            solution.estimate.energy,
            split.estimate.splitting,
        ]

    expected = errors(1.0, 1.0)
    for kappa, length in [(1e-15, 1.0), (1e6, 1e-6), (1e-15, 1e4)]:
        assert errors(kappa, length) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("layer", "papers_error"), [(36, 0.35), (85, 0.26)])
def test_spe10_layers(data_dir, layer, papers_error):
    kappa = np.load(data_dir / "spe10" / f"layer{layer}.npy")
    problem = gms.Problem(gms.box_mesh(WORLD, (1200, 2200), (60, 220)), kappa, 1.0, 0.0, ZERO)
    times = {"end": 4000, "step": 40}
    fine = gms.solve_fine(problem, **times)

    def solve(**settings):
        return gms.solve(problem, gms.build_basis(problem, (6, 22), end=4000, **settings), **times)

    assert solve(modes=6, method="gmsfem").errors(fine)["energy"] == pytest.approx(
        papers_error, abs=0.005
    )
    assert solve(modes=10).errors(fine)["energy"] < 0.012
    to_order = solve(tolerance=0.02)
    assert to_order.errors(fine)["energy"] < 0.02
    assert to_order.coarse_dofs < fine.fine_dofs / 8
