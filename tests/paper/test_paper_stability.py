"""The check before a run, and the watch during it."""

import re

import numpy as np
import pytest
from dense_basis import DenseGrid, rough_field
from dense_schemes import random_pair, spectral_radius
from mpi4py import MPI
from paper_tools import ROWS_ON_OWN_CORES, marched, problem_on, system_of

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.simulation import Run
from gmsfem_dolfinx.stepping.split import check_stability


def offered(refusal):
    found = re.search(r"safe values here are mu = ([\d.]+) and sigma = ([\d.]+);", str(refusal))
    return np.array(found.groups(), float)


def assert_safe_and_nearly_smallest(C, B, block, tau, given, safe):
    assert (safe >= given).all()
    assert spectral_radius(C, B, block, tau, *safe) <= 1
    assert spectral_radius(C, B, block, tau, *np.maximum(safe - 0.005, given)) > 1


@pytest.mark.parametrize("p", range(2, 7))
def test_the_check_agrees_with_the_spectral_radius(p):
    rng, refusals, trials = np.random.default_rng(p), 0, 24
    for _ in range(trials):
        C, B, block = random_pair(rng, p, alike=rng.uniform(0.2, 0.9))
        tau, given = 10 ** rng.uniform(-3, 1), (p / 2 * rng.uniform(0.4, 1.15, 2)).round(3)
        grows = spectral_radius(C, B, block, tau, *given) > 1
        try:
            check_stability(system_of(C, B), np.bincount(block).tolist(), tuple(given), tau)
        except gms.InputError as refusal:
            assert grows
            assert_safe_and_nearly_smallest(C, B, block, tau, given, offered(refusal))
            refusals += 1
        else:
            assert not grows
    assert 4 <= refusals <= trials - 4


@pytest.fixture(scope="module")
def grid():
    return DenseGrid(rough_field((20, 12)), size=(1.5, 0.7), coarse=(4, 3))


def with_basis(grid, comm, **data):
    problem = problem_on(grid, comm, **data)
    return problem, gms.build_basis(problem, grid.coarse, 4, method="gmsfem")


@pytest.mark.parallel
@pytest.mark.parametrize("placement", ["whole", "blocks", ROWS_ON_OWN_CORES])
def test_a_run_is_refused_with_values_that_are_safe(grid, placement):
    problem, basis = with_basis(grid, MPI.COMM_WORLD, source=1)
    R = np.hstack([functions for _, functions in grid.local_spaces(4, grid.boundary).values()])
    C, B, block = R.T @ grid.M @ R, R.T @ grid.A @ R, np.arange(R.shape[1]) % 4 // 2
    options = {"end": 1, "step": 0.01, "placement": placement, "estimate": False}
    with pytest.raises(gms.InputError, match="unstable") as refusal:
        gms.solve(problem, basis, scheme=gms.Split((2, 2), 1, 0.51), **options)
    safe = offered(refusal.value)
    assert_safe_and_nearly_smallest(C, B, block, 0.01, np.array([1, 0.51]), safe)
    assert gms.solve(problem, basis, scheme=gms.Split((2, 2), *safe), **options).steps == 100


@pytest.mark.parallel
@pytest.mark.parametrize("placement", ["whole", "blocks", "rows"])
@pytest.mark.parametrize(
    "scheme",
    [gms.Split((2, 2), 1, 0.51, allow_unstable=True), gms.Split((2, 2), coupling="triangular")],
    ids=["forced", "triangular"],
)
def test_the_watch_stops_growth_and_keeps_the_levels_before_it(grid, scheme, placement):
    problem, basis = with_basis(grid, MPI.COMM_WORLD, source=1, probes={"mid": (0.7, 0.4)})
    steady = gms.solve(problem, basis, estimate=False).probes["mid"][-1]
    run = Run(problem, basis, end=1, step=1e-3, scheme=scheme, placement=placement)
    with pytest.raises(gms.RunError, match="grew beyond"):
        run.advance()
    kept = run.history().probes["mid"]
    assert len(kept) <= run.level < 500
    assert abs(kept).max() < 30 * steady


@pytest.mark.parametrize("seed", range(4))
def test_the_watch_stops_slow_growth_under_a_varying_load(seed):
    rng = np.random.default_rng(seed)
    C, B, block = random_pair(rng, 2, alike=0.8)
    sigma = next(s for s in np.arange(1, 0, -0.002) if spectral_radius(C, B, block, 1, 1, s) > 1.02)
    loads = np.sin(0.1 * np.arange(1200))[:, None] * rng.normal(size=len(C))
    scheme = gms.Split(np.bincount(block), 1, sigma, allow_unstable=True)
    with pytest.raises(gms.RunError, match="grew beyond"):
        marched(C, B, scheme, 1.0, rng.normal(size=len(C)), loads)


LEVELS = np.arange(97)
LOADS = {
    "none": 0 * LEVELS,
    "constant": 1 + 0 * LEVELS,
    "late": 1e6 * (LEVELS > 40),
    "pulse": 1e6 * (LEVELS == 47),
    "pulse at the first split step": 1e6 * (LEVELS == 2),
    "alternating": (-1.0) ** LEVELS,
    "growing": 1.3**LEVELS,
    "noise": np.random.default_rng(0).normal(size=len(LEVELS)),
}


@pytest.mark.parametrize("coupling", ["diagonal", "symmetric"])
@pytest.mark.parametrize("load", LOADS)
def test_the_watch_lets_stable_runs_on_random_pairs_pass(coupling, load):
    for seed in range(15):
        rng, p = np.random.default_rng(seed), 2 + seed % 5
        C, B, block = random_pair(rng, p, alike=(0.3, 0.7, 0.95)[seed % 3])
        scheme = gms.Split(np.bincount(block), coupling=coupling, startup=1 + 2 * (seed % 4 == 0))
        start = rng.normal(size=len(C)) * (seed % 2)
        loads = LOADS[load][:, None] * rng.normal(size=len(C))
        assert np.isfinite(marched(C, B, scheme, 10 ** rng.uniform(-4, 2), start, loads)).all()


DATA = {
    "jumps in the initial state": {"initial": "sin(37*x) * sin(41*y) > 0"},
    "a source switched on late": {"source": "1e6 * (t > 0.6) * (x < 0.3)"},
    "a source that flips each step": {"source": "cos(200*pi*t) * sin(9*x)"},
    "a moving source": {"source": "exp(-200 * ((x - 1.5*t)^2 + (y - 0.3)^2))"},
    "a well with a schedule": {
        "wells": [gms.Well("w", (0.4, 0.2), gms.Table([0, 0.3, 0.31], [0, 1e3, -1], "step"))]
    },
    "a state that settles": {"source": 1, "storage": 1e-9},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DATA)
def test_the_watch_lets_stable_runs_with_rough_data_pass(grid, name):
    problem, basis = with_basis(grid, MPI.COMM_SELF, **DATA[name])
    for scheme in (
        gms.Split((1, 3)),
        gms.Split((3, 1), startup=4),
        gms.Split((1, 1, 1, 1)),
        gms.Split((2, 2), coupling="symmetric"),
    ):
        solution = gms.solve(problem, basis, end=1, step=5e-3, scheme=scheme, estimate=False)
        assert np.isfinite(solution.energy_norm)
