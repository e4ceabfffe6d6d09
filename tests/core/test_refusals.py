"""Bad input raises one error, with its cause, on every rank."""

import numpy as np
import pytest
from core_helpers import WORLD, ZERO, unit_mesh

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.parallel
TIMES = {"end": 1.0, "step": 0.5}


def one_cell(value):
    array = np.ones((4, 6))
    array[3, 1] = value
    return array


def raises_in_one_corner(x, t):
    if (x[1] > 0.99).any() and t > 0.7:
        raise ZeroDivisionError("no data here")
    return x[0]


PROBLEMS = [
    ({"kappa": one_cell(np.nan)}, r"kappa is nan in cell \(x, y\) = \(1, 3\)"),
    ({"kappa": one_cell(-2)}, r"kappa is -2 in cell \(x, y\) = \(1, 3\)"),
    ({"storage": one_cell(-1)}, "storage is -1"),
    ({"kappa": 0.0}, "No cell is active"),
    ({"kappa": np.ones((6, 4))}, "transposed"),
    ({"kappa": np.ones(24)}, r"indexed \[y, x\]"),
    ({"kappa": np.ones((4, 6), complex)}, "real numbers"),
    ({"kappa": np.eye(2)}, "tensor or a field"),
    ({"kappa": [[1, 2], [2, 1]]}, "positive definite"),
    ({"kappa": [1, 1, 1]}, "one entry per axis"),
    ({"kappa": [1, 0]}, "zero along all axes"),
    ({"kappa": "1 + t"}, "cannot depend on time"),
    ({"kappa": "z"}, "two dimensions"),
    ({"kappa": {1: 2.0}}, "no cell tags"),
    ({"source": raises_in_one_corner}, "source raised ZeroDivisionError: no data here"),
    ({"source": "1 / (x + y)"}, r"source is not finite at \(0, 0\)"),
    ({"source": "1 / (t - 0.5)"}, "not finite at t = 0.5"),
    ({"source": "sin(z + t)"}, "two dimensions"),
    ({"source": lambda x: np.ones(1000)}, "returned shape"),
    ({"source": None}, "source must be"),
    ({"initial": "t"}, "initial cannot depend on time"),
    ({"boundary": {"xmn": gms.Dirichlet(0)}}, "Did you mean 'xmin'"),
    ({"boundary": {"xmin": 0.0}}, "Dirichlet, Flux or Robin"),
    ({"boundary": {3: gms.Flux(1)}}, "no facets are tagged"),
    ({"boundary": {"xmin": gms.Robin("0.7 - t")}}, "negative at t = 1"),
    ({"boundary": {"xmin": gms.Robin(-1)}}, "not negative"),
    ({"boundary": {"xmin": gms.Flux(1)}, "active": "x > 0.5"}, "no facet"),
    ({"probes": {"far": (2, 0)}}, "Probe 'far' .* no active cell"),
    ({"probes": {"deep": (0, 0, 0)}}, "needs 2 finite coordinates"),
    ({"wells": [gms.Well("w", (0.5, 0.5), "x")]}, "may depend on t only"),
    ({"wells": [gms.Well("w", (2, 2), 1, to=(3, 3))]}, "meets no active cell"),
    ({"wells": [gms.Well("w", (0, 0), 1)] * 2}, "Two wells"),
]


@pytest.mark.parametrize(("settings", "cause"), PROBLEMS)
def test_bad_problems(settings, cause):
    with pytest.raises(gms.InputError, match=cause):
        gms.solve(gms.Problem(gms.box_mesh(WORLD, (1, 1), (6, 4)), **settings), **TIMES)


@pytest.mark.parametrize(
    ("basis", "solve", "cause"),
    [
        ({"coarse": (9, 2)}, {}, "finer than"),
        ({"coarse": (2, 2, 2)}, {}, "2 positive whole numbers"),
        ({"modes": 0}, {}, "whole number from 1"),
        ({"modes": 2, "tolerance": 0.1}, {}, "not both"),
        ({"method": "gmsfm"}, {}, "Did you mean 'gmsfem'"),
        ({"weight": "kappa"}, {}, '"gmsfem" only'),
        ({"method": "global", "modes": 3}, {}, "modes describes local functions"),
        ({"method": "fine"}, {"scheme": "corrected"}, "fine grid has no blocks"),
        ({"snapshots": "global"}, {}, "needs an end time"),
        ({"coarse": (1, 1), "boundary_nodes": False}, {}, "basis is empty"),
        ({"modes": 4}, {"scheme": gms.Split((1, 2))}, "adds up to 3, but modes = 4"),
        ({}, {"scheme": "eular"}, "Did you mean 'euler'"),
        ({}, {"end": None}, "needs an end"),
        ({}, {"step": -1}, "positive and finite"),
        ({}, {"step": 1e-12}, "the limit is"),
        ({}, {"placement": "row"}, "Did you mean 'rows'"),
        ({}, {"petsc_options": "-coarse_pc_type nonsense"}, "nonsense"),
    ],
)
def test_bad_settings(basis, solve, cause):
    problem = gms.Problem(unit_mesh("quadrilateral", 8), source=1.0, boundary=ZERO)
    with pytest.raises(gms.InputError, match=cause):
        gms.solve(problem, gms.build_basis(problem, **basis), **TIMES | solve)


def test_a_basis_beyond_memory_is_refused_before_it_is_built(monkeypatch):
    problem = gms.Problem(unit_mesh("quadrilateral", 100))
    monkeypatch.setattr("gmsfem_dolfinx.parallel.environment.memory_available", lambda comm: 10**7)
    with pytest.raises(gms.InputError, match="200 modes on 10 x 10 coarse cells needs about"):
        gms.build_basis(problem, (10, 10), 200)


def test_a_grid_beyond_memory_is_refused_before_it_is_made():
    with pytest.raises(gms.InputError, match="100000 x 100000 x 1000 cells needs about"):
        gms.box_mesh(WORLD, (1, 1, 1), (100_000, 100_000, 1000))
