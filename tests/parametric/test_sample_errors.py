"""No sample of an ensemble is returned unchecked."""

import numpy as np
import pytest
from mpi4py import MPI
from random_ensembles import judge_ensemble

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.parametric.residuals import Calibration

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel
def test_a_sample_unlike_all_that_the_basis_has_seen_is_solved_alone():
    """With the wall between two given cells, the steady flow is that of resistors in a row."""
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), (16, 2)),
        kappa="where(abs(a - 0.37) < 0.002, where(abs(x - 0.5) < 0.125, 1e-3, 1), 1)",
        boundary={"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)},
        parameters={"a": gms.Parameter(0.2, range=(0.1, 1))},
    )
    samples, start = {"a": [0.15, 0.37, 0.9]}, gms.build_basis(problem, method="global")
    ensemble = gms.solve_ensemble(problem, samples, start)
    assert ensemble.inflow["xmin"][:, -1] == pytest.approx([1, 1 / 250.75, 1], rel=0.02)
    assert [method == "shared" for method in ensemble.methods] == [True, False, True]
    assert (ensemble.errors <= 0.02).all()


@pytest.mark.parallel
def test_chosen_steps_suit_the_fastest_sample_too():
    flux = gms.Flux(gms.Table([0, 0.5], [1, 0], "step"))
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), (32, 2)),
        kappa="k",
        boundary={"xmin": flux, "xmax": gms.Dirichlet(0.0)},
        probes={"p": (0.5, 0.5)},
        parameters={"k": gms.Parameter(0.01, range=(0.01, 100))},
    )
    ensemble = gms.solve_ensemble(problem, {"k": [0.3, 3, 20, 100]}, end=1)
    t, m = ensemble.times[:, None], (np.arange(400) + 0.5) * np.pi
    for k, values in zip(ensemble.parameters["k"], ensemble.probes["p"], strict=True):
        on, off = (-np.expm1(-k * m**2 * np.maximum(t - start, 0)) for start in (0, 0.5))
        exact = (on - off) @ (2 * np.cos(m / 2) / m**2) / k
        assert values == pytest.approx(exact, abs=0.003 * exact.max())
    # Between its levels, the fastest sample's rise can be read.
    assert np.interp(0.005, ensemble.times, ensemble.probes["p"][-1]) == pytest.approx(
        0.00333, rel=0.03
    )


@pytest.mark.parallel
def test_an_ensemble_that_cannot_fit_is_refused_before_its_first_sample():
    problem = gms.Problem(
        gms.box_mesh(WORLD, (1, 1), (4, 4)),
        kappa="k",
        probes={str(k): (k / 100, 0.5) for k in range(100)},
        parameters={"k": gms.Parameter(1, range=(0.5, 2))},
    )
    with pytest.raises(gms.InputError, match="20,000 samples at 50,001 time levels needs about"):
        gms.solve_ensemble(problem, 20_000, end=1, step=2e-5, estimate=False)


def test_the_regression_finds_the_misses_among_many_samples_with_few_estimates():
    random = np.random.default_rng(0)
    signs = random.normal(size=(2000, 3))
    true = 2e-3 * np.exp(signs @ [0.7, 0.3, -0.2] + 0.2 * random.normal(size=2000))
    errors = np.full(2000, np.nan)
    while doubtful := (known := Calibration(signs, errors)).doubtful(0.02):
        errors[doubtful[0]] = true[doubtful[0]]
    assert (true > 0.02).any() and not np.isnan(errors[true > 0.02]).any()
    assert np.isnan(errors).mean() > 0.9 and (known.predicted() >= true).mean() > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2002, 2004, 2006])
def test_every_sample_of_a_random_ensemble_meets_the_tolerance(seed):
    found = judge_ensemble(seed, samples=24)
    assert found["true"].max() <= 0.02 and found["estimate"].max() <= 0.02
    assert not found["warnings"]
