"""A scheme from outside the package runs under every method, and is judged as itself."""

import numpy as np
import pytest
from mpi4py import MPI
from random_problems import judge

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.algebra.time_grid import Formula
from gmsfem_dolfinx.stepping.schemes import Scheme
from gmsfem_dolfinx.stepping.stepper import Stepper

pytestmark = pytest.mark.parallel
METHODS = ["auto", "fine", "global", "transient", "gmsfem"]
N, END, STEP = 24, 0.1, 0.01


class CrankNicolson(Scheme):
    """(C + τB/2) δ = τ (f − B z), where the model gives f and B as their means over the step."""

    name, order, formula = "crank-nicolson", 2, Formula(lag=0.5)

    def stepper(self, model, tolerance):
        return Trapezoid(model)


class Trapezoid(Stepper):
    def __init__(self, model):
        self.model, self.key = model, None

    def __call__(self, level, z, last):
        model, step = self.model, self.model.grid.lengths[level]
        if self.key != (key := (step, model.weights(level))):
            self.key, self.solve = key, model.solver(level, 1, step / 2)
        return self.solve(step * model.residual(level, z))


def sine(**changes):
    mesh = gms.box_mesh(MPI.COMM_WORLD, (1, 1), (N, N))
    data = {"initial": "sin(pi*x) * sin(pi*y)", "boundary": {"all": gms.Dirichlet(0.0)}}
    return gms.Problem(mesh, **data | changes)


def solved(problem, method, scheme=None, **times):
    basis = gms.build_basis(problem, method=method, end=END)
    return gms.solve(problem, basis, **{"end": END} | times, scheme=scheme or CrankNicolson())


# The sine is an eigenvector of Q1's matrices, with this eigenvalue and this L2 norm.
COSINE = np.cos(np.pi / N)
RATE, NORM = 12 * N**2 * (1 - COSINE) / (2 + COSINE), (2 + COSINE) / 6


@pytest.mark.parametrize("method", METHODS)
def test_it_runs_under_every_method_with_its_own_estimate(method):
    solution, euler = (solved(sine(), method, one, step=STEP) for one in (None, "euler"))
    assert solution.scheme == "crank-nicolson" and solution.method == method.replace("auto", "fine")
    factor = (1 - RATE * STEP / 2) / (1 + RATE * STEP / 2)
    assert solution.l2_norm == pytest.approx(NORM * factor**10, rel=2e-4)
    # The worst error is that of the inflow, which is a mean over each step, in the second half.
    own, exact = factor ** np.arange(11), np.exp(-RATE * STEP * np.arange(11))
    flow, error = (np.convolve(one, [0.5, 0.5], "valid") for one in (own, own - exact))
    assert solution.estimate.time == pytest.approx(abs(error[5:]).max() / np.ptp(flow), rel=0.15)
    assert euler.estimate.time > 20 * solution.estimate.time


def everything():
    return sine(
        kappa=gms.lognormal((N, N), 100, seed=3) / 10,
        source="40 * x * cos(30 * t)",
        initial="sin(pi * y) * x",
        boundary={"xmin": gms.Dirichlet("5 * t * y"), "xmax": gms.Robin("1 + 30 * t", "9 * t")},
        wells=[gms.Well("w", (0.4, 0.6), pressure="1 + t", radius=1e-3)],
        probes={"p": (0.7, 0.3)},
    )


def test_it_is_of_second_order_with_every_kind_of_data():
    problem = everything()
    exact = gms.solve_fine(problem, end=END, step=END / 3200, scheme="bdf2").probes["p"][-1]
    ends = [solved(problem, "fine", step=END / n).probes["p"][-1] for n in (100, 200)]
    assert (ends[0] - exact) / (ends[1] - exact) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("method", ["global", "transient"])
def test_a_basis_meets_its_tolerance_against_the_same_scheme_and_balances_mass(method):
    times = {"end": END, "step": STEP / 4, "scheme": CrankNicolson()}
    found = judge(everything(), times, method=method)
    solution = found["solution"]
    for norm, estimate in found["estimate"].items():
        assert 0.95 * found["true"][norm] <= estimate <= 0.02
    rate = solution.source + sum(solution.inflow.values())
    assert np.diff(solution.stored) / (STEP / 4) == pytest.approx(rate[1:], abs=1e-7)


@pytest.mark.parametrize("method", ["fine", "global"])
def test_its_steps_can_be_chosen(method):
    solution = solved(sine(), method)
    assert solution.scheme == "crank-nicolson" and solution.steps < 100
    assert solution.l2_norm == pytest.approx(NORM * np.exp(-RATE * END), abs=1e-3 * NORM)


def test_the_samples_of_an_ensemble_take_it_too():
    problem = sine(kappa="k", parameters={"k": gms.Parameter(1, (0.5, 2))})
    basis = gms.build_basis(problem, method="global")
    ensemble = gms.solve_ensemble(problem, 3, basis, end=END, step=STEP, scheme=CrankNicolson())
    half = ensemble.parameters["k"] * RATE * STEP / 2
    assert ensemble.methods == ["shared"] * 3 and ensemble.scheme == "crank-nicolson"
    assert ensemble.l2_norm == pytest.approx(NORM * ((1 - half) / (1 + half)) ** 10, rel=1e-3)


def test_a_scheme_that_does_not_solve_its_formula_is_refused():
    class Mislabelled(CrankNicolson):
        formula = Formula()

    with pytest.raises(gms.InputError, match="do not solve its formula"):
        solved(sine(), "auto", Mislabelled(), step=STEP)
    with pytest.raises(gms.InputError, match="Unknown scheme"):
        solved(sine(), "auto", Trapezoid, step=STEP)
