"""Parameters in a problem, and a basis that is brought up to date."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from parametric_tools import CELLS, FIELD, LABELS, TIMES, aquifer

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.basis.local import updating
from gmsfem_dolfinx.expressions.expression import Expression
from gmsfem_dolfinx.expressions.parametric import by_parameters, with_values
from gmsfem_dolfinx.expressions.tree import evaluate

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]
DROP = {"xmin": gms.Dirichlet(1), "xmax": gms.Dirichlet(0)}


@pytest.mark.parametrize(
    "kappa",
    [
        "where(x < 1, a, where(x < 2, 1, b))",
        gms.Zones(LABELS, {0: "a", 2: "b"}, otherwise=1),
        gms.Scaled(gms.Zones(LABELS, {0: "a / b", 1: "1 / b", 2: 1}), "b"),
    ],
)
def test_layers_in_series(kappa):
    mesh = gms.box_mesh(MPI.COMM_WORLD, (3, 2), CELLS)
    problem = gms.Problem(
        mesh, kappa, boundary=DROP, parameters={"a": 2, "b": gms.Parameter(5, (1, 9))}
    )
    other = problem.replace(parameters={"b": 0.25})
    assert other.parameters == {"a": gms.Parameter(2), "b": gms.Parameter(0.25, (1, 9))}
    for one, b in ((other, 0.25), (problem, 5)):
        assert gms.solve(one).inflow["xmin"][-1] == pytest.approx(2 / (1 / 2 + 1 + 1 / b))
    problem.parameters["a"] = 4
    assert gms.solve(problem).inflow["xmin"][-1] == pytest.approx(2 / (1 / 4 + 1 + 1 / 5))


def test_parameters_in_the_data():
    table = gms.Table([0, 0.5], [1, 0], "step")
    problem = gms.Problem(
        gms.box_mesh(MPI.COMM_WORLD, (3, 2), CELLS),
        source=gms.Scaled(np.ones(CELLS[::-1]), "a"),
        initial="b",
        wells=[gms.Well("W", (1, 1), gms.Scaled(table, "a * b"))],
        parameters={"a": 2, "b": 5},
    )
    assert gms.solve(problem, **TIMES).stored[-1] == pytest.approx(6 * 5 + 6 * 2 + 0.5 * 10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kappa": "aa"}, "Unknown name 'aa'. Did you mean 'a'"),
        ({"parameters": {"aa": 1}}, "Unknown parameter 'aa'"),
        ({"parameters": {"t": gms.Parameter(1)}}, "has a meaning in expressions"),
        ({"parameters": {"a": np.nan}}, "finite number"),
        ({"kappa": gms.Zones(LABELS, {0: "a", 1: 1})}, "no value for the label 2"),
        ({"wells": [gms.Well("W", (1, 1), 1, radius=0.01, skin="x")]}, "parameters alone"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(gms.InputError, match=message):
        aquifer().replace(**changes)


leaves = st.sampled_from(["a", "b", "x", "t", "2", "(x < 0.5)", "exp(a)", "sin(t)"])
formulas = st.recursive(
    leaves,
    lambda one: (
        st.builds("({} {} {})".format, one, st.sampled_from("+-*"), one)
        | st.builds("where({} > 0.4, {}, {})".format, leaves, one, one)
    ),
    max_leaves=8,
)


@settings(derandomize=True, database=None, deadline=None)
@given(formulas)
def test_a_sum_of_terms_equals_its_formula(text):
    values, x = {"a": -0.7, "b": 1.3}, np.random.default_rng(0).random((3, 9))
    pairs = by_parameters(text, values)
    assert all(g.variables <= set(values) and not h.variables & set(values) for g, h in pairs)
    total = sum(evaluate(g, values) * Expression(h)(x, 0.6) for g, h in pairs)
    assert total == pytest.approx(Expression(with_values(text, values))(x, 0.6))


def test_scenarios_with_parameters():
    problem = aquifer()
    scenarios = [gms.Scenario("same"), gms.Scenario("tight", source=1.0, parameters={"a": 0.1})]
    for basis in (None, gms.build_basis(problem, (3, 2), end=1)):
        found = gms.solve_scenarios(problem, basis, scenarios, **TIMES)
        for name, one in (
            ("same", problem),
            ("tight", problem.replace(source=1.0, parameters={"a": 0.1})),
        ):
            assert found[name].errors(gms.solve_fine(one, **TIMES))["energy"] < 0.02


def changed_in_a_corner(problem):
    kappa = FIELD.copy()
    kappa[1:3, 20:23] *= 100
    return problem.replace(kappa=kappa)


@pytest.mark.parametrize("method", ["transient", "gmsfem"])
def test_an_updated_basis_is_the_new_one(method, monkeypatch):
    problem, keys = aquifer(kappa=FIELD), {"coarse": (6, 4), "modes": 3, "method": method, "end": 1}
    basis, other, counts = gms.build_basis(problem, **keys), changed_in_a_corner(problem), []
    before, build = gms.solve(problem, basis, **TIMES), updating.local_spaces
    monkeypatch.setattr(updating, "local_spaces", lambda *a: counts.append(len(a[1])) or build(*a))
    found, wanted = (
        gms.solve(other, one, **TIMES)
        for one in (basis.updated(other), gms.build_basis(other, **keys))
    )
    assert max(found.errors(wanted).values()) < 1e-9
    assert 0 < MPI.COMM_WORLD.allreduce(sum(counts)) <= 9 < basis.counts.size
    assert max(gms.solve(problem, basis, **TIMES).errors(before).values()) < 1e-12
    with pytest.raises(gms.InputError, match=r"basis\.updated\(problem\)"):
        gms.solve(other, basis, **TIMES)


@pytest.mark.parametrize(
    "keys", [{}, {"snapshots": "global"}, {"method": "global"}, {"method": "fine"}], ids=str
)
@pytest.mark.parametrize("wall", [False, True])
def test_an_updated_basis_meets_its_tolerance(keys, wall):
    problem = aquifer(kappa=FIELD)
    other = changed_in_a_corner(problem).replace(active="x < 2.5 or y > 0.5" if wall else None)
    basis = gms.solve(problem, gms.build_basis(problem, end=1, **keys), **TIMES).basis
    found = gms.solve(other, basis.updated(other), **TIMES)
    assert (
        max(found.errors(gms.solve_fine(other, **TIMES), ("energy", "l2", "max")).values()) < 0.02
    )
