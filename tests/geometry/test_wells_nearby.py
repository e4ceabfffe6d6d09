"""Wells that feel each other, against superposed logarithms; and a well's first moments."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import exp1

import gmsfem_dolfinx as gms

pytestmark = pytest.mark.parallel
WORLD, KAPPA, RADIUS = MPI.COMM_WORLD, 300.0, 0.1
# A square of the side 2100 acts on its middle as a circle of this radius.
FAR = 1132.6
RING = 1050 + 10 * np.array([[np.cos(a), np.sin(a)] for a in np.arange(8) * np.pi / 4])


def square(wells, cells=21, **data):
    data = {"kappa": KAPPA, "boundary": {"all": gms.Dirichlet(0.0)}} | data
    return gms.Problem(gms.box_mesh(WORLD, (2100, 2100), (cells, cells)), wells=wells, **data)


def resistances(places):
    distances = np.linalg.norm(np.subtract(np.array(places)[:, None], places), axis=2)
    return np.log(FAR / np.maximum(distances, RADIUS)) / (2 * np.pi * KAPPA)


def held(places, **keys):
    return [
        gms.Well(str(k), at, pressure=-5.0, radius=RADIUS, **keys) for k, at in enumerate(places)
    ]


def last(solution, what):
    return np.array([well[what][-1] for well in solution.wells.values() if what in well])


@pytest.mark.parametrize("cells", [21, 20, 42])
def test_eight_wells_on_a_ring(cells):
    """With 21 cells they share one, and else they lie around a node."""
    found = gms.solve(square(held(RING), cells))
    rates = np.linalg.solve(resistances(RING), np.full(8, -5.0))
    assert rates.sum() == pytest.approx(-1868, rel=1e-3)
    assert last(found, "rate") == pytest.approx(rates, rel=0.02)
    assert found.inflow["all"][-1] == pytest.approx(-last(found, "rate").sum(), rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_any_mix_of_rates_and_pressures_within_two_cells(seed):
    random = np.random.default_rng(seed)
    places, rates = 1050 + random.uniform(-90, 90, (5, 2)), random.uniform(-900, -300, 3)
    radii = RADIUS, RADIUS, None
    wells = [gms.Well(f"q{k}", places[2 + k], rates[k], radius=radii[k]) for k in range(3)]
    found, R = gms.solve(square(held(places[:2]) + wells)), resistances(places)
    own = np.linalg.solve(R[:2, :2], -5 - R[:2, 2:] @ rates)
    assert last(found, "rate")[:2] == pytest.approx(own, abs=0.02 * abs(rates).max())
    assert last(found, "pressure")[2:] == pytest.approx(R[2:4] @ [*own, *rates], rel=0.02)


def test_wells_through_layers():
    mesh = gms.box_mesh(WORLD, (2100, 2100, 30), (21, 21, 3))
    sides = dict.fromkeys(("xmin", "xmax", "ymin", "ymax"), gms.Dirichlet(0.0))
    wells = [
        gms.Well(str(k), (*at, 0), to=(*at, 30), pressure=-5.0, radius=RADIUS)
        for k, at in enumerate(RING[::2])
    ]
    kappa = np.broadcast_to(np.array([3.0, 20, 7])[:, None, None], (3, 21, 21))
    found = gms.solve(gms.Problem(mesh, kappa, boundary=sides, wells=wells))
    rates = np.linalg.solve(resistances(RING[::2]), np.full(4, -5.0))
    assert last(found, "rate") == pytest.approx(rates, rel=0.02)


@pytest.mark.parametrize("method", ["fine", "global", "transient"])
def test_a_neighbor_that_is_shut_no_longer_takes_its_share(method):
    wells = held(RING[:1]) + [gms.Well("b", RING[4], pressure=-5.0, radius=RADIUS, open="t < 5.5")]
    problem = square(wells, storage=1e-7)
    found = gms.solve(problem, gms.build_basis(problem, method=method, end=10), end=10, step=1)
    R = resistances(RING[::4])
    assert found.wells["0"]["rate"][[5, 10]] == pytest.approx(
        [-5 / R[0].sum(), -5 / R[0, 0]], rel=0.02
    )
    assert found.wells["b"]["pressure"][-1] == pytest.approx(-5 * R[0, 1] / R[0, 0], rel=0.02)
    assert np.diff(found.stored) == pytest.approx(
        (found.source + found.inflow["all"])[1:], abs=1e-6
    )


def test_the_samples_of_an_ensemble_feel_it_too():
    problem = square(held(RING), kappa="k", parameters={"k": gms.Parameter(KAPPA, (30, 3000))})
    ensemble = gms.solve_ensemble(problem, 3, gms.build_basis(problem, method="global"))
    assert not any("projected again" in note for note in ensemble.notes)
    total = sum(well["rate"][:, -1] for well in ensemble.wells.values())
    assert total == pytest.approx(-1868 * ensemble.parameters["k"] / KAPPA, rel=0.02)


@pytest.mark.parametrize("at", [(10.5, 10.5), (10, 10)])
def test_a_pressure_is_that_of_theis_or_gets_a_warning(at):
    mesh = gms.box_mesh(WORLD, (21, 21), (21, 21))
    problem = gms.Problem(mesh, 1.0, wells=[gms.Well("bore", at, 2 * np.pi, radius=0.05)])
    for end, is_early in (0.04, True), (6, False):
        found = gms.solve(problem, end=end, accurate_from=end / 2)
        error = abs(found.wells["bore"]["pressure"][-1] / (exp1(0.05**2 / 4 / end) / 2) - 1)
        assert (error > 0.02) == is_early
        assert any("cell of well 'bore' is too large" in one for one in found.warnings) == is_early
        assert any("too large" in note for note in found.notes) != is_early
