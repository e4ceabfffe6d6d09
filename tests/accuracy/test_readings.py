"""The numbers that a user reads: drawdowns, each probe and flow, and the bound."""

import numpy as np
import pytest
from mpi4py import MPI
from random_ensembles import exact_outputs, outputs_of, worst_error
from random_problems import basis_warnings, judge, random_problem

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.basis.workload import Workload

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
DAYS = {"end": 14, "step": 0.25}


def aquifer(comm, drop, cells=48, **changes):
    data = {
        "kappa": 30 * gms.lognormal((cells, cells), contrast=100, seed=3),
        "storage": 0.07,
        "initial": "steady",
        "boundary": {"xmin": gms.Dirichlet(100.0 + drop), "xmax": gms.Dirichlet(100.0)},
        "wells": [gms.Well("pump", (2500, 2500), "-300 * (t > 0)")],
        "probes": {"near": (2600, 2500), "far": (2500, 3100)},
    }
    return gms.Problem(gms.box_mesh(comm, (5000, 5000), (cells, cells)), **data | changes)


def on_basis(problem, method, **times):
    return gms.solve(problem, gms.build_basis(problem, method=method, end=times["end"]), **times)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["global", "transient"])
def test_a_drawdown_on_a_gradient_is_that_of_a_flat_aquifer(method):
    flat = gms.solve_fine(aquifer(WORLD, 0), **DAYS)
    found = on_basis(aquifer(WORLD, 250), method, **DAYS)
    assert not basis_warnings(found)
    for name, values in flat.probes.items():
        drawdown, label = found.probes[name] - found.probes[name][0], f"probe:{name}"
        error = abs(drawdown - (values - 100)).max() / abs(values - 100).max()
        assert error < 0.02
        assert (
            error * abs(values - 100).max()
            <= 1.5 * found.estimate.outputs[label] * found.estimate.movements[label]
        )


def test_a_gradient_that_is_given_as_the_initial_state_counts_too():
    uniform = {"kappa": 300.0, "initial": "350 - x / 20"}
    for method in ("global", "transient"):
        found = on_basis(problem := aquifer(SELF, 250, **uniform), method, **DAYS)
        assert worst_error(outputs_of(found), exact_outputs(problem, DAYS)) < 0.02


@pytest.mark.parametrize("method", ["global", "transient"])
def test_a_steady_start_that_nothing_disturbs_gives_no_false_alarm(method):
    found = on_basis(aquifer(SELF, 25, cells=24, wells=[]), method, **DAYS)
    assert not found.warnings
    assert np.ptp(found.probes["near"]) < 1e-7


@pytest.mark.parametrize("seed", range(2000, 2010))
def test_field_problems_hold_each_output_to_its_own_movement(seed):
    problem, times = random_problem(seed, of_a_field=True)
    found = on_basis(problem, ["global", "global", "transient"][seed % 3], **times)
    assert not basis_warnings(found)
    assert worst_error(outputs_of(found), exact_outputs(problem, times)) < 0.02


@pytest.mark.parametrize(("seed", "tolerance"), [(9, 1e-3), (24, 1e-3), (50, 0.02)])
def test_an_initial_state_that_local_functions_nearly_hold_keeps_them_sound(seed, tolerance):
    found = judge(*random_problem(seed, True), method="transient", tolerance=tolerance)
    assert max(found["true"].values()) <= tolerance and not basis_warnings(found["solution"])


def test_an_inflow_that_settles_more_slowly_than_the_energy():
    found = judge(*random_problem(16), method="global", tolerance=1e-3)
    assert found["true"]["outputs"] <= 1e-3


def test_a_river_that_switches_on_and_off():
    river = gms.Robin("100 * (t > 120) * (t <= 150)", 12.0, where="abs(x - 1225) < 25")
    problem = gms.Problem(
        gms.box_mesh(SELF, (2000, 2000), (40, 40)),
        10 * gms.lognormal((40, 40), contrast=100, seed=9),
        storage=0.001,
        initial=10.0,
        boundary={"xmin": gms.Dirichlet(10.0), "river": river},
    )
    found = judge(problem, {"end": 360, "step": 2}, method="global")
    assert found["solution"].estimate.bound is None
    assert max(found["true"].values()) < 0.005 and not basis_warnings(found["solution"])


@pytest.mark.parametrize("solver", ["cholesky", "multigrid"])
def test_the_bound_is_above_the_error_and_near_it(monkeypatch, solver):
    monkeypatch.setattr(Workload, "global_solver", lambda *_: solver)
    ratios = []
    for seed in range(2000, 2008):
        found = judge(*random_problem(seed), method="global")
        for norm, bound in found["solution"].estimate.bound.items():
            assert found["true"][norm] <= bound <= 0.02
            ratios += [bound / found["true"][norm]] * (found["true"][norm] > 1e-6)
    assert len(ratios) > 7 and np.median(ratios) < 4


@pytest.mark.parallel
def test_a_stored_global_basis_has_its_bound_as_it_is():
    problem = aquifer(WORLD, 5, cells=24)
    first = on_basis(problem, "global", **DAYS)
    again = gms.solve(problem, first.basis, **DAYS)
    [unchanged] = gms.solve_scenarios(
        problem, first.basis, [gms.Scenario("a")], **DAYS, enrich=False
    ).values()
    for other in (again, unchanged):
        assert other.coarse_dofs == first.coarse_dofs
        assert other.estimate.bound == pytest.approx(first.estimate.bound, rel=0.1)
    assert "(proven bound)" in repr(first)
    assert "bound" not in repr(on_basis(problem, "transient", **DAYS))


def test_where_nothing_is_stored_only_the_energy_has_a_bound():
    found = judge(aquifer(SELF, 0, cells=24, storage="0.07 * (x < 3000)"), DAYS, method="global")
    assert [*found["solution"].estimate.bound] == ["energy"]
    assert found["true"]["energy"] <= found["solution"].estimate.bound["energy"]


def bar():
    sides = {"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)}
    return gms.Problem(gms.box_mesh(WORLD, (1, 1), (200, 2)), 1.0, boundary=sides)


def series(times, sign):
    n = np.arange(1, 200)
    return 1 + 2 * np.exp(-np.outer(times, (n * np.pi) ** 2)) @ float(sign) ** n


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["auto", "bdf2"])
def test_chosen_steps_follow_the_inflows(scheme):
    found = gms.solve(bar(), end=20, scheme=scheme)
    times, inlet, outlet = found.times[1:], found.inflow["xmin"][1:], found.inflow["xmax"][1:]
    assert any("inflow at xmin" in note for note in found.notes) == (scheme == "bdf2")
    assert not found.warnings and 1e-5 < found.estimate.time < 1e-3
    assert (np.diff(inlet) < 1e-5).all()
    assert inlet[times > 0.01] == pytest.approx(series(times, 1)[times > 0.01], rel=0.02)
    assert -outlet == pytest.approx(series(times, -1), abs=0.002)


def test_given_steps_warn_of_an_inflow_that_they_cannot_follow():
    found = gms.solve(bar(), end=1, step=0.025)
    wrong = abs(found.inflow["xmax"][1:] + series(found.times[1:], -1))[5:].max()
    assert found.estimate.time * found.estimate.movements["inflow:xmax"] == pytest.approx(
        wrong, rel=0.2
    )
    assert any("the inflow at xmax" in warning for warning in found.warnings)


def test_the_error_of_the_steps_is_that_of_the_drawdown():
    flat, sloping = (gms.solve(aquifer(SELF, drop, 24), end=14, step=2) for drop in (0, 250))
    assert flat.estimate.time > 0.02
    assert sloping.estimate.time == pytest.approx(flat.estimate.time, rel=0.1)


def test_each_printed_value_has_an_error_that_covers_it():
    problem = aquifer(SELF, 25, cells=24)
    found, exact = (
        on_basis(problem, "global", **DAYS),
        gms.solve_fine(problem, end=14, tolerance=1e-5),
    )
    line = next(line for line in repr(found).splitlines() if "u at near" in line)
    size = float(line.split("±")[1].split()[0])
    assert line.endswith("%)")
    assert 0.3 * size < abs(found.probes["near"][-1] - exact.probes["near"][-1]) < 1.2 * size


@pytest.mark.parallel
def test_the_ripple_beside_a_well_warns_only_where_it_is_read():
    def overshoots(end, probes):
        found = gms.solve_fine(aquifer(WORLD, 0, cells=24, kappa=300.0, probes=probes), end=end)
        return [warning for warning in found.warnings if "its data allow" in warning]

    assert not overshoots(30, {"far": (4000, 4000)})
    assert "at probe beside" in overshoots(30, {"beside": (2500 + 5000 / 24, 2500)})[0]
    assert "at t = 0.1," in overshoots(0.1, {})[0]


@pytest.mark.parallel
@pytest.mark.parametrize("times", [{}, {"step": 0.002}, {"step": 0.002, "scheme": "bdf2"}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_many_wells_on_global_functions_hold_their_bound(seed, times, monkeypatch):
    from gmsfem_dolfinx.basis.krylov.remainder import Remainder

    rounds, vectors = [], Remainder.vectors
    monkeypatch.setattr(Remainder, "vectors", lambda *given: rounds.append(1) or vectors(*given))
    random, cells = np.random.default_rng(seed), (36, 30)
    starts = np.linspace(-0.02, 0.1, 6, endpoint=False)
    wells = [
        gms.Well(str(k), at, gms.Table(starts, random.normal(size=6), "step"), radius=1e-3)
        for k, at in enumerate(random.uniform(0.05, 0.95, (6 + 5 * seed, 2)))
    ]
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), cells),
        gms.channels(cells, 10.0 ** (2 * seed + 1), seed),
        storage=["1 + 9 * x", 0.3, 1.0][seed],
        wells=wells,
        initial="steady",
        boundary={"xmin": gms.Dirichlet(100.0), "xmax": gms.Robin(5.0, 0.0)},
        probes={"p": (0.5, 0.5)},
    )
    found = judge(problem, {"end": 0.1} | times, method="global")
    assert rounds and max(found["true"].values()) < 0.02
    for norm, bound in found["solution"].estimate.bound.items():
        assert found["true"][norm] < bound < 0.02
