"""Exact integration, against the sine series that solve a bar of linear elements exactly."""

from mpi4py import MPI  # isort: skip

import numpy as np
import pytest
import scipy.linalg

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning")
CELLS = 10
X, H = np.linspace(0, 1, CELLS + 1), 1 / CELLS
ANGLES = np.pi * np.arange(1, CELLS) * H
DECAY = 6 * (1 - np.cos(ANGLES)) / (H**2 * (2 + np.cos(ANGLES)))
SINES = np.sin(np.outer(ANGLES, np.arange(CELLS + 1)))
MASS = H / 6 * (4 * np.eye(CELLS + 1) + np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1))
MASS[0, 0] = MASS[-1, -1] = H / 3
STIFFNESS = np.diff(np.eye(CELLS + 1), axis=0).T @ np.diff(np.eye(CELLS + 1), axis=0) / H


def bar(left=0.0, comm=MPI.COMM_WORLD, **data):
    sides = {"xmin": gms.Dirichlet(left), "xmax": gms.Dirichlet(0.0)}
    mesh = gms.box_mesh(comm, (1, 1), (CELLS, 2))
    return gms.Problem(mesh, boundary=sides, probes={"p": (0.3, 0.5)}, **data)


def whole_basis(problem):
    return gms.build_basis(problem, method="global", tolerance=1e-8)


def response(table, t):
    """y and y' for y' + λy = table(t) from y = 0, indexed [time, mode]."""
    if table.interpolation == "step":
        jumps, bends = np.diff(table.values, prepend=0), 0 * table.values
    else:
        slopes = np.append(np.diff(table.values) / np.diff(table.times), 0)
        jumps, bends = table.values * (table.times == 0), np.diff(slopes, prepend=0)
    since = np.maximum(t[:, None] - table.times, 0)[..., None]
    rise = -np.expm1(-DECAY * since) / DECAY
    y = (jumps[:, None] * rise + bends[:, None] * (since - rise) / DECAY).sum(axis=1)
    return y, table(t)[:, None] - DECAY * y


def in_sines(load):
    """The amplitudes of M⁻¹ times a load."""
    return SINES @ load / np.einsum("ki,ij,kj->k", SINES, MASS, SINES)


def random_table(seed, interpolation):
    random = np.random.default_rng(seed)
    times = np.append(0, np.sort(random.uniform(0, 0.3, random.integers(1, 30))))
    return gms.Table(times, random.normal(size=len(times)), interpolation)


def assert_close(found, wanted, share):
    assert abs(found - wanted)[1:].max() <= share * abs(wanted[1:]).max()


@pytest.mark.parallel
@pytest.mark.parametrize("interpolation", ["step", "linear"])
@pytest.mark.parametrize("seed", range(3))
def test_a_source_from_a_table(seed, interpolation):
    table = random_table(seed, interpolation)
    problem, load = bar(source=[(table, "1 + x")]), MASS @ (1 + X)
    for basis, share in (
        (whole_basis(problem), 1e-9),
        (gms.build_basis(problem, method="fine"), 3e-5),
    ):
        solution = gms.solve(problem, basis, end=0.4)
        t = solution.times
        u, rate = (one * in_sines(load) @ SINES for one in response(table, t))
        assert solution.scheme == "exact" and np.isin(table.times, t).all()
        assert_close(solution.probes["p"], u[:, 3], share)
        inflow = rate @ MASS[0] + u @ STIFFNESS[0] - load[0] * table(t)
        assert_close(solution.inflow["xmin"], inflow, share)
        assert solution.estimate.time <= share * 1.01


@pytest.mark.parallel
@pytest.mark.parametrize("interpolation", ["step", "linear"])
def test_a_side_from_a_table_and_a_rough_start(interpolation):
    table, start = random_table(5, interpolation), 1.0 * (X > 0.55)
    problem = bar(table, initial="x > 0.55")
    solution = gms.solve(problem, whole_basis(problem), end=0.4)
    t, line = solution.times, 1 - X
    # With u = table · line + v, the side drives v by −M line table', whose response is y'.
    _, rate = response(table, t)
    slope = (table(t) - table(t - 1e-4 * np.diff(t, prepend=-1))) / (1e-4 * np.diff(t, prepend=-1))
    free = in_sines(MASS @ start) * np.exp(-np.outer(t, DECAY))
    v = (free - rate * in_sines(MASS @ line)) @ SINES
    dv = (-DECAY * free - (slope[:, None] - DECAY * rate) * in_sines(MASS @ line)) @ SINES
    u, du = v + np.outer(table(t), line), dv + np.outer(slope, line)
    assert_close(solution.probes["p"], u[:, 3], 1e-9)
    assert_close(solution.inflow["xmin"], du @ MASS[0] + u @ STIFFNESS[0], 1e-7)


def test_the_fine_grid_holds_what_is_left_after_a_fast_decay():
    solution = gms.solve_fine(bar(initial="x > 0.55"), end=256)
    modes = in_sines(MASS @ (X > 0.55)) * np.exp(-np.outer(solution.times, DECAY))
    inflow = -DECAY * modes @ SINES @ MASS[0] + modes @ SINES @ STIFFNESS[0]
    assert_close(solution.inflow["xmin"], inflow, 1e-3)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_smooth_data_become_polynomials_to_the_tolerance(tolerance):
    problem = bar(source="sin(200 * t)")
    solution = gms.solve(problem, whole_basis(problem), end=0.2, tolerance=tolerance)
    t = solution.times[:, None]
    y = DECAY * np.sin(200 * t) - 200 * (np.cos(200 * t) - np.exp(-DECAY * t))
    u = y / (DECAY**2 + 200**2) * in_sines(MASS.sum(axis=1)) @ SINES
    assert_close(solution.probes["p"], u[:, 3], solution.estimate.time)
    assert solution.estimate.time < tolerance


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["global", "fine"])
def test_a_transfer_that_switches(method):
    times, values = [0, 0.05, 0.11, 0.12, 0.2], [0, 30, 0, 5, 30]
    sides = {"xmin": gms.Robin(gms.Table(times, values, "step"), 1.0)}
    mesh = gms.box_mesh(MPI.COMM_WORLD, (1, 1), (CELLS, 2))
    problem = gms.Problem(mesh, boundary=sides, probes={"p": (0.3, 0.5)}, initial="x")
    basis = whole_basis(problem) if method == "global" else gms.build_basis(problem, method=method)
    solution, side = gms.solve(problem, basis, end=0.3), np.eye(CELLS + 1)[0]
    u = [X]
    for before, after in zip(solution.times, solution.times[1:], strict=False):
        transfer = values[np.searchsorted(times, after) - 1]
        rates = np.linalg.solve(MASS, STIFFNESS + transfer * np.outer(side, side))
        u.append(1 + scipy.linalg.expm((before - after) * rates) @ (u[-1] - 1))
    assert_close(solution.probes["p"], np.array(u)[:, 3], 1e-9 if method == "global" else 3e-5)


@pytest.mark.parametrize("method", ["global", "transient", "fine"])
def test_a_closed_field_keeps_its_volume_where_half_of_it_stores_nothing(method):
    table, cells = random_table(1, "step"), (24, 24)
    mesh, kappa = gms.box_mesh(MPI.COMM_WORLD, (1, 1), cells), gms.channels(cells, 1e3, seed=1)
    wells = [gms.Well("w", (0.8, 0.3), table)]
    problem = gms.Problem(mesh, kappa, storage="x < 0.5", wells=wells)
    solution = gms.solve(problem, gms.build_basis(problem, method=method, end=0.4), end=0.4)
    volume = np.cumsum(table(solution.times) * np.diff(solution.times, prepend=0))
    assert_close(solution.stored, volume, 1e-8)


def test_the_levels_per_jump_fall_as_the_record_grows():
    def levels_per_jump(days):
        rates = gms.Table(np.arange(days), np.random.default_rng(0).random(days), "step")
        return gms.solve(problem := bar(source=rates), whole_basis(problem), end=days).steps / days

    month, year, decade = map(levels_per_jump, (30, 365, 3650))
    assert 2 <= decade <= year <= 4 < month <= 30


def test_a_history_can_be_read_between_its_levels():
    table = gms.Table([0, 0.4, 0.7], [1, -1, 0], "step")
    solution = gms.solve(problem := bar(source=table), whole_basis(problem), end=1)
    t = np.linspace(0, 1, 5000)
    u = response(table, t)[0] * in_sines(MASS.sum(axis=1)) @ SINES
    assert_close(np.interp(t, solution.times, solution.probes["p"]), u[:, 3], 0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["global", "fine"])
def test_a_field_between_the_levels_is_exact_too(method):
    table = gms.Table([0, 0.1, 0.13], [1, -1, 0.5])
    problem = bar(table)
    basis = whole_basis(problem) if method == "global" else gms.build_basis(problem, method=method)
    solution = gms.solve(problem, basis, end=0.2, step=0.1, scheme="exact")
    for t in np.array([[0.171], [0.003], [0.11]]):
        u = table(t) * (1 - X) - response(table, t)[1][0] * in_sines(MASS @ (1 - X)) @ SINES
        field = solution.at(t[0])
        wanted = np.interp(field.function_space.tabulate_dof_coordinates()[:, 0], X, u)
        assert field.x.array == pytest.approx(wanted, abs=1e-9 if method == "global" else 1e-4)


def test_given_steps_are_cut_at_the_breaks():
    table = gms.Table([0, 0.123], [1, 0], "step")
    problem = bar(source=table)
    solution = gms.solve(problem, whole_basis(problem), end=0.2, step=0.1, scheme="exact")
    assert np.allclose(solution.times, [0, 0.1, 0.123, 0.2])
    u = response(table, solution.times)[0] * in_sines(MASS.sum(axis=1)) @ SINES
    assert_close(solution.probes["p"], u[:, 3], 1e-9)


OBSTACLES = {
    "no sum of products": {"source": "exp(-(x - t)^2)"},
    "not smooth": {"source": lambda t: 1.0 * (t > 0.0314)},
    "other than by jumps": {"leakage": gms.Leakage("1 + t", 1.0)},
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_other_data_take_steps(reason):
    problem = bar(**OBSTACLES[reason])
    assert gms.solve(problem, end=0.1).scheme == "bdf2"
    with pytest.raises(gms.InputError, match=reason):
        gms.solve(problem, end=0.1, scheme="exact")


@pytest.mark.parametrize(("source", "scheme"), [("q * (t < 0.1)", "exact"), ("t < q", "bdf2")])
def test_an_ensemble_is_exact_unless_a_parameter_moves_a_jump(source, scheme):
    problem = bar(source=source, parameters={"q": gms.Parameter(0.1, (0.05, 0.15))})
    ensemble = gms.solve_ensemble(problem, {"q": [0.06, 0.14]}, whole_basis(problem), end=0.2)
    assert ensemble.scheme == scheme
    for q, found in zip(ensemble.parameters["q"], ensemble.probes["p"], strict=True):
        table = gms.Table(*(([0, 0.1], [q, 0]) if scheme == "exact" else ([0, q], [1, 0])), "step")
        u = response(table, ensemble.times)[0] * in_sines(MASS.sum(axis=1)) @ SINES
        assert_close(found, u[:, 3], 1e-8 if scheme == "exact" else 0.01)
