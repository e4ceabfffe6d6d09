"""The tolerance and the estimate, in three norms and at every level."""

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from random_problems import NORMS, basis_warnings, judge, random_problem

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.accuracy import trials
from gmsfem_dolfinx.basis.workload import Workload
from gmsfem_dolfinx.model.costs import SolverCosts
from gmsfem_dolfinx.simulation import Run, choice

WORLD = MPI.COMM_WORLD
ignore_warnings = pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")


def assert_honest(found, tolerance=None, most=np.inf):
    true, estimate = found["true"], found["estimate"]
    if tolerance:
        assert max(true.values()) <= tolerance
        assert not basis_warnings(found["solution"])
    for norm in NORMS:
        assert true[norm] < 1e-4 or 2 / 3 < estimate[norm] / true[norm] < most, norm


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(0, 56, 3))
@pytest.mark.parametrize("method", ["global", "transient"])
def test_random_problems_meet_the_tolerance(method, seed):
    tolerance = [0.02, 0.02, 1e-3, 1e-4][seed % 4]
    assert_honest(judge(*random_problem(seed), method=method, tolerance=tolerance), tolerance)


@pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
def test_the_energy_of_a_nearly_flat_solution_is_not_lost_in_rounding():
    """A closed, stiff domain fills up evenly. Rounding in B is then much of the error."""
    found = judge(*random_problem(148), method="transient")
    assert found["estimate"]["energy"] == pytest.approx(found["true"]["energy"], rel=0.2)
    assert bool(basis_warnings(found["solution"])) == (found["estimate"]["energy"] > 0.02)


@pytest.mark.parametrize("seed", [169, 196, 230, 366, 505, *range(1, 8)])
def test_rough_solves_meet_it_too(monkeypatch, seed):
    monkeypatch.setattr(Workload, "global_solver", lambda *_: "multigrid")
    assert_honest(judge(*random_problem(seed), method="global"), 0.02)


@pytest.mark.slow
@ignore_warnings
@pytest.mark.parametrize("seed", range(2, 56, 5))
@pytest.mark.parametrize("method", ["gmsfem", "transient"])
def test_the_estimate_of_fixed_modes_is_close(method, seed):
    assert_honest(judge(*random_problem(seed), method=method, modes=5), most=1.4)


def awkward(kappa=1e4, **data):
    kappa = gms.channels((40, 40), contrast=kappa) if np.isscalar(kappa) else kappa
    return gms.Problem(gms.box_mesh(WORLD, (1, 1), (40, 40)), kappa, **data)


TWO_PIECES = np.repeat([[1.0, 0.0, 1e-8]], [19, 2, 19], axis=1)
AWKWARD = {
    "a jump in a very short last step": (
        {"boundary": {"xmin": gms.Dirichlet("(t > 0.1) + t")}},
        {"end": 0.1000001, "step": 0.01, "scheme": "bdf2"},
    ),
    "flat after one step": ({"kappa": 1e6, "initial": "sin(9*x)"}, {"end": 1e4, "step": 200}),
    "drifts far": (
        {"kappa": 1e8, "wells": [gms.Well("w", (0.3, 0.7), 1.0)]},
        {"end": 1e5, "step": 1e3},
    ),
    "two pieces on two levels": (
        {
            "kappa": TWO_PIECES,
            "initial": "where(x > 0.5, 1000 + y, 0)",
            "boundary": {"xmin": gms.Dirichlet("sin(t)")},
        },
        {"end": 10, "step": 0.1},
    ),
    "a transfer that is switched on": (
        {"initial": 1.0, "boundary": {"all": gms.Robin("1e4 * (t > 0.05) * y")}},
        {"end": 0.1, "step": 0.001},
    ),
    "a pulse of one step in a thousand": (
        {
            "source": "1 + sin(20*t)",
            "boundary": {"xmin": gms.Dirichlet(1.0)},
            "wells": [gms.Well("w", (0.3, 0.7), gms.Table([0, 0.5001, 0.5011], [0, 9, 0], "step"))],
        },
        {"end": 1, "step": 0.001},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("method", ["global", "transient"])
def test_awkward_problems_meet_it(method, name):
    data, times = AWKWARD[name]
    assert_honest(judge(awkward(**data), times, method=method), 0.02)


@pytest.mark.slow
def test_multigrid_that_cannot_see_stiff_inclusions_does_not_stall(monkeypatch):
    monkeypatch.setattr(Workload, "global_solver", lambda *_: "multigrid")
    mesh = dolfinx.mesh.create_unit_square(WORLD, 100, 100)
    sides = {"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)}
    problem = gms.Problem(mesh, gms.inclusions((100, 100), contrast=1e9), boundary=sides)
    assert_honest(judge(problem, {"end": 0.05, "step": 0.00125}, method="global"), 0.02)


def test_a_closed_stiff_domain_keeps_its_amount_on_the_fine_grid():
    stored = gms.solve_fine(awkward(1e6, initial="sin(9*x)"), end=1e4, step=200).stored
    assert stored == pytest.approx(stored[0], rel=1e-7)


def dense_run(kappa, steps, tau):
    """Q1 on the unit square, by NumPy alone: u = sin(40 t) at x = 0, and a source that stops."""
    n = len(kappa)
    m, a = np.array([[2, 1], [1, 2]]) / (6 * n), np.array([[1, -1], [-1, 1]]) * n
    M, A = np.zeros((2, (n + 1) ** 2, (n + 1) ** 2))
    for j, i in np.ndindex(n, n):
        block = np.ix_(*[j * (n + 1) + i + np.array([0, 1, n + 1, n + 2])] * 2)
        M[block] += np.kron(m, m)
        A[block] += kappa[j, i] * (np.kron(m, a) + np.kron(a, m))
    x = np.tile(np.arange(n + 1) / n, n + 1)
    matrix, states = M + tau * A, [0 * x]
    matrix[x == 0] = np.eye(len(x))[x == 0]
    inverse = np.linalg.inv(matrix)
    for t in tau * np.arange(1, steps + 1):
        right = M @ (states[-1] + 30 * x * np.clip(0.0405 - (t - tau), 0, tau))
        states.append(inverse @ np.where(x == 0, np.sin(40 * t), right))
    return np.array(states[1:]), M, A


@ignore_warnings
@pytest.mark.parametrize("settings", [{"method": "global"}, {"coarse": (4, 4)}, {"modes": 3}])
def test_the_three_errors_against_a_dense_calculation(settings):
    kappa = np.where(np.random.default_rng(0).random((24, 24)) < 0.3, 1e3, 1e-2)
    exact, M, A = dense_run(kappa, 100, 0.001)
    problem = gms.Problem(
        gms.box_mesh(MPI.COMM_SELF, (1, 1), (24, 24)),
        kappa,
        "30 * x * (t < 0.0405)",
        boundary={"xmin": gms.Dirichlet("sin(40 * t)")},
    )
    times = {"end": 0.1, "step": 0.001}
    found = judge(problem, times, **settings)
    run = Run(problem, found["solution"].basis, **times, enrich=False)
    order = np.lexsort(found["solution"].u.function_space.tabulate_dof_coordinates().round(9).T)
    error = -exact
    for level in range(100):
        run.advance(level + 1)
        error[level] += run.field()[order, 0]

    def norms(u, matrix):
        return np.sqrt(np.einsum("li,ij,lj->l", u, matrix, u))

    energy, size = norms(error, A), norms(exact, A)
    true = {
        "energy": max(energy.max() / size.max(), energy[-1] / size[-1]),
        "l2": norms(error, M).max() / norms(exact, M).max(),
        "max": abs(error).max() / np.ptp(exact),
    }
    assert {norm: found["true"][norm] for norm in NORMS} == pytest.approx(true, rel=1e-3)
    if "modes" in settings:
        assert {norm: found["estimate"][norm] for norm in NORMS} == pytest.approx(true, rel=0.2)
        assert found["solution"].estimate.max_map.x.array.max() == pytest.approx(true["max"], 0.2)
    else:
        assert_honest(found, 0.02)


def well_field(comm=WORLD, cells=64, count=30, periods=20, **changes):
    """Wells on their own schedules, and one that is open for a single step."""
    random, starts = np.random.default_rng(0), np.linspace(0, 0.1, periods) + 1e-4
    wells = [
        gms.Well(str(k), random.random(2), gms.Table(starts, random.normal(size=periods), "step"))
        for k in range(count)
    ]
    wells.append(gms.Well("short", (0.5, 0.03), gms.Table([0, 0.0601, 0.0606], [0, 1, 0], "step")))
    settings = {"kappa": gms.lognormal((cells, cells), 1e3) / 30, "wells": wells} | changes
    return gms.Problem(gms.box_mesh(comm, (1, 1), (cells, cells)), **settings)


WELL_TIMES = {"end": 0.1, "step": 0.0005}


@pytest.fixture
def local_is_cheapest(monkeypatch):
    monkeypatch.setattr(Workload, "local_functions", lambda *_: 0.0)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "transient", "gmsfem"])
@pytest.mark.parametrize("boundary", [{}, {"xmin": gms.Dirichlet("t"), "ymax": gms.Robin(5.0)}])
def test_many_wells_get_local_functions(local_is_cheapest, method, boundary):
    problem = well_field(cells=96, boundary=boundary)
    found = judge(problem, WELL_TIMES, method=method)
    assert_honest(found, 0.02)
    solution = found["solution"]
    assert solution.method == method.replace("auto", "transient")
    # Pieces come with the constant, and with the extension of each Dirichlet value.
    seeds = 1 + len(boundary) // 2 if method == "auto" else 0
    assert solution.basis.counts.sum() + seeds == solution.coarse_dofs
    rate = solution.source + sum(solution.inflow.values())
    assert np.diff(solution.stored) / 0.0005 == pytest.approx(rate[1:], abs=1e-7)
    assert gms.solve(problem, solution.basis, **WELL_TIMES).basis is solution.basis


@pytest.mark.slow
@pytest.mark.parametrize("seed", [16, 58, 96, 118, 122, 136, 148, 256])
def test_local_rounds_see_an_error_that_builds_up_slowly(local_is_cheapest, seed):
    assert_honest(judge(*random_problem(seed), method="transient"), 0.02)


@ignore_warnings
def test_local_functions_estimate_fixed_modes_too(local_is_cheapest):
    assert_honest(judge(well_field(), WELL_TIMES, coarse=(6, 6), modes=6), most=1.6)


@ignore_warnings
@pytest.mark.parallel
def test_a_history_too_long_to_keep_gives_the_same_estimate(monkeypatch):
    problem = well_field(cells=24, count=2)
    basis = gms.build_basis(problem, (4, 4), 4, end=0.1)
    whole = gms.solve(problem, basis, **WELL_TIMES, scheme=gms.Split((2, 2))).estimate
    monkeypatch.setattr(trials, "LONGEST_HISTORY", 0)
    short = gms.solve(problem, basis, **WELL_TIMES, scheme=gms.Split((2, 2)), placement="rows")
    for name in (*NORMS, "splitting"):
        assert getattr(short.estimate, name) == pytest.approx(getattr(whole, name), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "steps", "count", "method"),
    [
        (24, 5, 1, "fine"),
        (128, 400, 1, "global"),
        (256, 2000, 100, "transient"),
    ],
)
def test_auto_chooses_by_size_and_inputs_and_says_so(cells, steps, count, method):
    solution = gms.solve(
        well_field(cells=cells, count=count, periods=200), end=0.1, step=0.1 / steps
    )
    assert solution.method == solution.basis.method == method
    assert f'The method is "{method}". For {steps:,} steps with' in solution.notes[0]
    assert max(solution.estimate.energy, solution.estimate.max) <= 0.02


@pytest.mark.parallel
def test_auto_changes_course_when_global_functions_prove_dear(monkeypatch):
    monkeypatch.setattr(choice, "predictions", lambda *_: {"fine": 1e-3, "global": 1e-4})
    problem = well_field(cells=24)
    solution = gms.solve(problem, **WELL_TIMES)
    assert solution.method == "fine" and "gained too slowly" in solution.notes[0]
    assert max(solution.errors(gms.solve_fine(problem, **WELL_TIMES)).values()) < 1e-12


@pytest.mark.parallel
def test_a_factor_takes_over_when_multigrid_fails(monkeypatch):
    monkeypatch.setattr(Workload, "global_solver", lambda *_: "multigrid")
    monkeypatch.setattr("gmsfem_dolfinx.model.fine_matrices._MOST_ITERATIONS", 1)
    assert_honest(judge(well_field(cells=32, count=1), WELL_TIMES, method="global"), 0.02)


def test_no_room_for_functions_is_a_warning(monkeypatch):
    monkeypatch.setattr(SolverCosts, "room_for_functions", lambda *_: False)
    problem = well_field(cells=16)
    with pytest.warns(gms.AccuracyWarning, match="was not met"):
        gms.solve(problem, gms.build_basis(problem, method="global"), **WELL_TIMES)
