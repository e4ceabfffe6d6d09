"""Whole runs through the public interface, against dense calculations of the formulas."""

from types import SimpleNamespace

import numpy as np
import pytest
from dense_basis import DenseGrid, rough_field
from dense_schemes import levels
from mpi4py import MPI
from paper_tools import ROWS_ON_OWN_CORES, nodal, problem_on

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.parallel

MODES, TAU, STEPS = 4, 2e-3, 9
SCHEMES = [
    gms.Split((1, 3)),
    gms.Split((2, 2), mu=1.7, sigma=1.2),
    gms.Split((3, 1), mu=0.8, sigma=0.6, allow_unstable=True),
    gms.Split((1, 2, 1)),
    gms.Split((2, 1, 1), mu=1.6, sigma=2.3, startup=3),
    gms.Split((2, 2), coupling="triangular"),
    gms.Split((1, 3), mu=2.5, sigma=1.8, coupling="triangular", startup=2),
    gms.Split((1, 1, 2), mu=2.2, sigma=3.0, coupling="triangular", startup=4),
    gms.Split((1, 3), coupling="symmetric"),
    gms.Split((1, 2, 1), coupling="symmetric", startup=5),
]


@pytest.fixture(scope="module")
def setting():
    grid = DenseGrid(rough_field((20, 12), contrast=30), size=(1.5, 0.7), coarse=(4, 3))
    problem = problem_on(
        grid,
        MPI.COMM_WORLD,
        source="(1 + sin(40*t)) * exp(x) + 90*t*y",
        initial="x * (1.5 - x) * y * (0.7 - y) * (1 + x)",
    )
    x, y = grid.x, grid.y
    R = np.hstack([functions for _, functions in grid.local_spaces(MODES, grid.boundary).values()])
    C, B = R.T @ grid.M @ R, R.T @ grid.A @ R
    times = TAU * np.arange(STEPS + 1)[:, None]
    loads = ((1 + np.sin(40 * times)) * np.exp(x) + 90 * times * y) @ grid.M @ R
    start = np.linalg.solve(C, R.T @ grid.M @ (x * (1.5 - x) * y * (0.7 - y) * (1 + x)))
    basis = gms.build_basis(problem, grid.coarse, MODES, method="gmsfem")

    def dense(blocks, **options):
        block = np.tile(np.repeat(np.arange(len(blocks)), blocks), len(C) // MODES)
        return R @ levels(C, B, block, TAU, start, loads, **options)[-1]

    def solve(scheme, step=TAU, **options):
        options |= {"end": TAU * STEPS, "step": step, "estimate": False}
        return nodal(grid, gms.solve(problem, basis, scheme=scheme, **options).u)

    return SimpleNamespace(dense=dense, solve=solve, unsplit=dense([MODES], startup=STEPS))


def distance(u, reference):
    return np.linalg.norm(u - reference) / np.linalg.norm(reference)


@pytest.mark.parametrize("placement", ["auto", "whole", "blocks", "rows"])
@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda s: f"{s.coupling}{list(s.blocks)}")
def test_each_coupling_equals_its_formula(setting, scheme, placement):
    half = len(scheme.blocks) / 2
    wanted = setting.dense(
        scheme.blocks,
        mu=scheme.mu or half,
        sigma=scheme.sigma or half,
        coupling=scheme.coupling,
        startup=scheme.startup,
    )
    assert distance(wanted, setting.unsplit) > 1e-5, "the case cannot tell the schemes apart"
    assert distance(setting.solve(scheme, placement=placement), wanted) < 1e-7


@pytest.mark.parametrize("placement", ["whole", "blocks", ROWS_ON_OWN_CORES])
def test_unsplit_and_corrected_are_backward_euler(setting, placement):
    assert distance(setting.solve("euler", placement=placement), setting.unsplit) < 1e-8
    corrected = setting.solve(gms.Corrected((1, 2, 1)), tolerance=1e-6, placement=placement)
    assert distance(corrected, setting.unsplit) < 1e-6
