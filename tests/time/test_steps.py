"""Automatic steps, other grids, and the estimate of the time scheme's error."""

import re

import numpy as np
import pytest
from dolfinx.mesh import CellType, create_unit_square
from mpi4py import MPI
from scipy.special import exp1
from time_tools import CASES, WORLD, bar, output_error, true_error

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.model.fine_matrices import FineMatrices

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fine", "global", "transient"])
@pytest.mark.parametrize(
    ("scheme", "steps"), [("euler", 5), ("euler", 200), ("bdf2", 20), ("bdf2", 200)]
)
@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_within_a_factor_of_two(name, scheme, steps, method):
    problem, exact, end = CASES[name]()
    basis = gms.build_basis(problem, method=method, end=end, tolerance=1e-3)
    solution = gms.solve(problem, basis, end=end, step=end / steps, scheme=scheme)
    in_outputs = output_error(solution, problem, exact, [0.137] * (name == "shut-in"))
    assert 0.5 < solution.estimate.time / max(true_error(solution, exact), in_outputs) < 2


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize("name", CASES)
def test_the_step_that_the_warning_names_does(name, scheme):
    problem, exact, end = CASES[name]()
    [warning] = gms.solve_fine(problem, end=end, step=end / 20, scheme=scheme).warnings
    step = float(re.search(r"step of (\S+) ", warning)[1])
    solution = gms.solve(problem, end=end, step=step, scheme=scheme)
    assert not solution.warnings and true_error(solution, exact) < 0.02


def test_the_estimate_follows_a_transfer_that_varies():
    """A thin plate is uniform, so u = exp(−∫ h dt / thickness)."""
    sides = {"ymax": gms.Robin("0.01 * (1 + sin(9*t))")}
    plate = gms.Problem(
        gms.box_mesh(WORLD, (1, 0.01), (8, 2)),
        1e3,
        initial=1.0,
        boundary=sides,
        probes={"p": (0, 0)},
    )
    solution = gms.solve(plate, end=2, step=0.1)
    exact = np.exp(-solution.times - (1 - np.cos(9 * solution.times)) / 9)
    true = abs(solution.probes["p"] - exact).max() / np.ptp(exact)
    assert solution.estimate.time == pytest.approx(true, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fine", "global", "transient"])
@pytest.mark.parametrize("name", CASES)
def test_automatic_steps_hold_their_tolerance(name, method):
    problem, exact, end = CASES[name]()
    basis = gms.build_basis(problem, method=method, end=end, tolerance=1e-3)
    loose, tight = (
        gms.solve(problem, basis, end=end, scheme="bdf2", tolerance=one) for one in (1e-2, 1e-3)
    )
    assert true_error(loose, exact) < 1e-2 and true_error(tight, exact) < 1e-3
    assert loose.steps < tight.steps < 1500 and not tight.warnings
    default = gms.solve(problem, basis, end=end)
    assert true_error(default, exact) < 1e-3 and default.scheme == "exact" and not default.warnings


def test_steps_land_on_breaks_and_output_times_with_few_factors(monkeypatch):
    made, solver = [], FineMatrices.solver
    monkeypatch.setattr(FineMatrices, "solver", lambda *given: made.append(1) or solver(*given))
    table, seen = gms.Table([0, 0.0123, 0.11], [0, 1, 0.5]), []
    problem = bar(left=table, source="t >= 0.15", probes={})
    outputs = [0.01, 0.1, 0.2]
    solution = gms.solve_fine(
        problem, end=0.2, output_times=outputs, callback=lambda t, u: seen.append(t)
    )
    assert {0.0123, 0.11, 0.15, *outputs} <= set(solution.times.tolist()) and seen == outputs
    assert len(made) < 0.5 * solution.steps


def test_a_jump_in_a_value_counts_from_its_time_on():
    early, late = (
        gms.solve_fine(bar(left=f"t >= {start}"), end=start + 0.05) for start in (0.0, 1.0)
    )
    assert not late.probes["0.1"][late.times <= 1].any()
    assert late.probes["0.3"][-1] == pytest.approx(early.probes["0.3"][-1], abs=1e-3)


def test_a_short_smooth_pulse_is_found():
    pulse = "exp(-((t - 7.13) / 0.004)^2)"
    problem = gms.Problem(gms.box_mesh(WORLD, (1, 1), (4, 4)), source=pulse)
    assert gms.solve(problem, end=10).stored[-1] == pytest.approx(0.004 * np.pi**0.5, rel=1e-3)


def test_nafems_t3():
    sides = {"xmin": gms.Dirichlet(0.0), "xmax": gms.Dirichlet("100 * sin(pi*t/40)")}
    mesh = gms.box_mesh(WORLD, (0.1, 0.02), (100, 4))
    problem = gms.Problem(mesh, 35.0, storage=7200 * 440.5, boundary=sides, probes={"p": (0.08, 0)})
    assert gms.solve(problem, end=32).probes["p"][-1] == pytest.approx(36.603, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("hint", [{}, {"accurate_from": 0.1}, {"output_times": [0.1, 10, 830]}])
def test_theis(hint):
    rate, transmissivity, storage = 788 / 1440, 66.086 * 7 / 1440, 2.541e-5 * 7
    mesh = create_unit_square(WORLD, 128, 128, CellType.quadrilateral)
    mesh.geometry.x[:] = 6000 * np.sinh(6.5 * mesh.geometry.x) / np.sinh(6.5)
    well, probes = gms.Well("w", (0, 0), -rate / 4), {"30": (30, 0), "90": (90, 0)}
    problem = gms.Problem(mesh, transmissivity, storage=storage, wells=[well], probes=probes)
    solution = gms.solve(problem, end=830, **hint)
    assert solution.steps <= 200
    # At 90 m the record starts later, as the drawdown is under a micrometre at 0.1 minutes.
    for radius, first in ((30, 0.1), (90, 1.5)):
        times = np.geomspace(first, 830, 200)
        argument = radius**2 * storage / (4 * transmissivity * times)
        exact = -rate / (4 * np.pi * transmissivity) * exp1(argument)
        found = np.interp(times, solution.times, solution.probes[str(radius)])
        assert found == pytest.approx(exact, rel=0.005)


def test_growing_and_listed_steps_are_second_order():
    mesh = gms.box_mesh(WORLD, (1, 1), (2, 2))
    problem = gms.Problem(mesh, source="cos(t)", start=1.0)
    errors = []
    for k in (1, 2):
        solution = gms.solve_fine(
            problem, end=4, step=0.02 / k, growth=1.05 ** (1 / k), scheme="bdf2"
        )
        errors.append(solution.stored[-1] - (np.sin(4) - np.sin(1)))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)
    assert np.diff(solution.times)[:3] == pytest.approx(0.01 * 1.05 ** (np.arange(3) / 2))
    listed = gms.solve_fine(problem, times=solution.times, scheme="bdf2")
    assert listed.stored == pytest.approx(solution.stored, abs=1e-10)


def test_an_output_time_cuts_a_given_step_and_one_outside_is_named():
    problem = gms.Problem(gms.box_mesh(WORLD, (1, 1), (2, 2)), source=2.0)
    solution = gms.solve(problem, end=1, step=0.25, scheme="bdf2", output_times=[0.3, 0.5, 7])
    assert solution.times.tolist() == [0, 0.25, 0.3, 0.5, 0.75, 1]
    assert solution.stored == pytest.approx(2 * solution.times)
    assert "1 of output.times lie outside" in solution.warnings[0]


@pytest.mark.parametrize(
    "steps",
    [
        {},
        {"step": 0.01, "growth": 1.1},
        {"times": [0.1, 0.15]},
        {"step": 0.1, "output_times": [0.13]},
    ],
)
def test_a_plain_split_needs_equal_steps_and_its_advice_works(steps):
    problem = gms.Problem(gms.box_mesh(WORLD, (1, 1), (8, 8)), source="x")
    basis = gms.build_basis(problem, (2, 2), 2)
    with pytest.raises(gms.InputError, match='needs equal steps. Use scheme = "corrected"'):
        gms.solve(problem, basis, end=0.2, scheme=gms.Split((1, 1)), **steps)
    solution = gms.solve(problem, basis, end=0.2, scheme="corrected", **steps)
    assert solution.stored[-1] == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"step": 1}, "needs an end"),
        ({"end": 1, "growth": 1.2}, "needs time.step"),
        ({"end": 1, "step": 0.1, "growth": 0.5}, "between 1 and 10"),
        ({"times": [1, 2], "step": 1}, "leave out step"),
        ({"times": [2, 1]}, "each later"),
        ({"times": [-1, 1]}, "from the start"),
        ({"end": -1}, "after the start"),
        ({"end": 1, "output_times": [0.5], "every": 2}, "not both"),
        ({"output_times": [0.5]}, "steady state"),
        ({"end": np.datetime64("2021-01-01")}, "time.start must be a date"),
    ],
)
def test_keys_that_do_not_fit_together(keys, complaint):
    with pytest.raises(gms.InputError, match=complaint):
        gms.solve(gms.Problem(gms.box_mesh(WORLD, (1, 1), (2, 2))), **keys)


def test_automatic_steps_agree_with_those_of_one_rank():
    rate = gms.Table([0, 0.07], [1, 0], "step")
    found = [
        gms.solve_fine(bar(comm, wells=[gms.Well("w", (0.2, 0), rate)]), end=0.2)
        for comm in (WORLD, MPI.COMM_SELF)
    ]
    assert found[0].times == pytest.approx(found[1].times)
    assert found[0].probes["0.3"] == pytest.approx(found[1].probes["0.3"], abs=1e-9)
