"""Fits to synthetic data, to a straight line, and to data that cannot settle them."""

import numpy as np
import pytest
from mpi4py import MPI
from parametric_tools import CELLS, FIELD, TIMES, aquifer

import gmsfem_dolfinx as gms

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]
TRUE = {"k0": 0.4, "k1": 2.5, "k2": 1.3, "k3": 0.6, "k4": 3.0}
NOISE = 0.003


def five_zones():
    labels = np.arange(CELLS[0]) * 5 // CELLS[0] + np.zeros((CELLS[1], 1))
    return aquifer(
        kappa=gms.Scaled(FIELD, gms.Zones(labels, dict(enumerate(TRUE)))),
        storage=1.0,
        probes={f"p{k}": (0.3 + 0.6 * k, 0.5 + k % 2) for k in range(5)},
        parameters={name: gms.Parameter(1, (0.01, 100)) for name in TRUE},
    )


def histories(problem, values):
    solution = gms.solve_fine(problem.replace(parameters=values), **TIMES)
    found = solution.probes | {"W": solution.wells["W"]["pressure"]}
    return solution.times[1:], {name: one[1:] for name, one in found.items()}


@pytest.fixture(scope="module")
def fitted():
    problem, random = five_zones(), np.random.default_rng(0)
    times, exact = histories(problem, TRUE)
    observed = {
        name: gms.Table(times, values + NOISE * random.standard_normal(len(times)))
        for name, values in exact.items()
    }
    return problem, gms.fit(problem.replace(observed=observed), **TIMES)


def test_the_true_values_lie_within_three_standard_errors(fitted):
    fit = fitted[1]
    for name, true in TRUE.items():
        assert abs(fit.values[name] - true) < 3 * fit.standard_errors[name] < 0.15 * true
    assert fit.check < 0.002 and fit.solution.method == "fine"
    assert np.std(np.concatenate([*fit.residuals.values()])) == pytest.approx(NOISE, rel=0.2)


def test_sensitivities_match_differences_of_fine_solves(fitted):
    problem, fit = fitted
    for column, (name, value) in enumerate(fit.values.items()):
        above, below = (
            histories(problem, fit.values | {name: value * f})[1] for f in (1.001, 0.999)
        )
        wanted = np.array([(above[one] - below[one]) / (0.002 * value) for one in above])
        found = np.array([fit.sensitivities[one][:, column] for one in above])
        assert abs(found - wanted).max() < 0.005 * abs(wanted).max()


def test_standard_errors_are_those_of_a_regression():
    """In a closed box with an even source, u = start + rate · t."""
    times = np.linspace(0.1, 1, 10)
    data = 0.5 - 2 * times + 0.05 * np.random.default_rng(1).standard_normal(10)
    problem = gms.Problem(
        gms.box_mesh(MPI.COMM_WORLD, (1, 1), (4, 4)),
        source="rate",
        initial="start",
        probes={"p": (0.5, 0.5)},
        parameters={"rate": -1, "start": 0},
        observed={"p": gms.Table(times, data)},
    )
    fit, (wanted, covariance) = (
        gms.fit(problem, step=0.1, end=1),
        np.polyfit(times, data, 1, cov=True),
    )
    errors = np.sqrt(np.diag(covariance))
    assert [*fit.values.values()] == pytest.approx(wanted, rel=1e-5)
    assert [*fit.standard_errors.values()] == pytest.approx(errors, rel=1e-5)
    assert fit.correlations[0, 1] == pytest.approx(covariance[0, 1] / errors.prod(), rel=1e-5)


def steady(kappa, parameters, rate=-0.5):
    """A well at a pressure beside a fixed side, whose rate is measured."""
    return gms.Problem(
        gms.box_mesh(MPI.COMM_WORLD, (1, 1), (8, 8)),
        kappa,
        boundary={"xmin": gms.Dirichlet(1)},
        wells=[gms.Well("W", (0.7, 0.4), pressure=0.0, radius=0.001)],
        probes={"p": (0.5, 0.5), "q": (0.9, 0.9)},
        parameters=parameters,
        observed={"W": rate},
    )


def test_parameters_that_the_data_cannot_tell_apart():
    problem = steady("a * b", {"a": 1, "b": 2, "idle": 3})
    truth = gms.solve_fine(problem.replace(parameters={"a": 4}))
    observed = {"W": truth.wells["W"]["rate"][-1]} | {
        n: v[-1] + 1e-3 for n, v in truth.probes.items()
    }
    fit = gms.fit(problem.replace(observed=observed))
    assert fit.values["a"] * fit.values["b"] == pytest.approx(8, rel=1e-3)
    assert set(fit.standard_errors.values()) == {np.inf}
    said = " ".join(fit.warnings)
    assert "cannot tell a and b apart" in said and "do not depend on idle" in said


def test_an_optimum_at_the_end_of_a_range():
    fit = gms.fit(steady("a", {"a": gms.Parameter(1, (0.5, 2))}, rate=-100))
    assert fit.values["a"] == pytest.approx(2) and "end of its range" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observed": {}}, "no data to fit"),
        ({"observed": {"w": 1}}, "Unknown probe or well"),
        ({"observed": {"p": "t"}}, "time table or a number"),
        ({"observed": {"p": gms.Observed(1, 0.1), "q": 1}}, "'q' has none"),
        ({"parameters": {"b": gms.Parameter(1)}}, "cannot determine 2"),
        ({"parameters": {"a": gms.Parameter(9, (1, 2))}}, "must be in its range"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(gms.InputError, match=message):
        gms.fit(steady("a", {"a": 1}).replace(**changes))


def strip(observed, parameters, **changes):
    """With a flux of 1 into its left end, u falls by 1 / kappa over its length."""
    data = {"kappa": 1.0, "boundary": {"xmin": gms.Flux(1.0), "xmax": gms.Dirichlet(0.0)}} | changes
    probes, mesh = {"a": (0.25, 0.5), "b": (0.5, 0.5)}, gms.box_mesh(MPI.COMM_WORLD, (1, 1), (8, 2))
    observed = dict(zip(probes, observed, strict=True))
    return gms.Problem(mesh, probes=probes, observed=observed, parameters=parameters, **data)


@pytest.mark.parametrize(("best", "ends"), [(5, (0, 100)), (0.02, (0, 100)), (1e-6, (1e-9, 10))])
def test_the_optimum_is_found_far_away_and_in_a_range_from_zero(best, ends):
    found = gms.fit(strip([0.75 / best, 0.5 / best], {"k": gms.Parameter(1, ends)}, kappa="k"))
    assert found.values["k"] == pytest.approx(best, rel=1e-6)
    assert not found.warnings


def test_a_parameter_with_no_range_can_grow_far_beyond_its_start():
    sides = {"xmin": gms.Flux(1.0), "xmax": gms.Dirichlet("p")}
    found = gms.fit(strip([2e5 + 0.75, 2e5 + 0.5], {"p": 0}, boundary=sides))
    assert found.values["p"] == pytest.approx(2e5, abs=1e-3)
    assert not found.warnings


def test_a_parameter_that_changes_nothing_is_named():
    found = gms.fit(strip([0.8, 0.5], {"s": gms.Parameter(1, (0.01, 100))}, storage="s"))
    assert found.warnings == ["The data do not depend on s, so the fit says nothing of that."]


def test_a_step_needs_no_end_if_the_data_have_times():
    observed = [gms.Table([0.2, 0.5], [0.3, 0.5]), gms.Table([0.2, 0.6], [0.2, 0.4])]
    found = gms.fit(strip(observed, {"k": 2}, kappa="k"), step=0.01)
    assert found.solution.times[-1] == 0.6 and found.solution.steps == 60


@pytest.mark.parametrize(("cells", "warns"), [(4, True), (64, False)])
def test_it_says_when_the_grid_moves_the_optimum_by_more_than_its_standard_error(cells, warns):
    """The steady state of a leaky strip is cosh(√c (1 − x)) / cosh(√c), here with c = 25."""
    probes = {str(x): (x, 0.5) for x in (0.25, 0.5)}
    exact = {n: gms.Observed(np.cosh(5 - 5 * float(n)) / np.cosh(5), 0.002) for n in probes}
    problem = gms.Problem(
        gms.box_mesh(MPI.COMM_WORLD, (1, 1), (cells, 1)),
        1.0,
        boundary={"xmin": gms.Dirichlet(1.0)},
        leakage=gms.Leakage("c", 0.0),
        probes=probes,
        observed=exact,
        parameters={"c": 10},
    )
    found = gms.fit(problem)
    assert (abs(found.values["c"] - 25) > found.standard_errors["c"]) == warns
    assert any("error of the grid exceeds" in one for one in found.warnings) == warns
