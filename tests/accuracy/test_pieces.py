"""The functions on pieces that "auto" takes for many wells, in each setting that a run can have."""

from mpi4py import MPI  # isort: skip

import dolfinx
import numpy as np
import pytest
from random_problems import basis_warnings, judge

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.algebra.blocks import BlockMatrices
from gmsfem_dolfinx.basis import space, workload
from gmsfem_dolfinx.simulation import Run

WORLD, CELLS = MPI.COMM_WORLD, (40, 32)
STEPPED, EXACT = {"end": 0.1, "step": 0.002}, {"end": 0.1}
pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]


@pytest.fixture(autouse=True)
def pieces_are_cheapest(monkeypatch):
    monkeypatch.setattr(workload.Workload, "local_round", lambda *_: 0.0)
    monkeypatch.setattr(workload.Workload, "local_functions", lambda *_: 0.0)


def aquifer(mesh=None, switching=0, **changes):
    random, starts = np.random.default_rng(0), np.arange(5) * 0.02
    mesh = mesh or gms.box_mesh(WORLD, (1, 1), CELLS)

    def place():
        return random.uniform(0.05, 0.95, mesh.geometry.dim)

    def table(values):
        return gms.Table(starts, values, "step")

    wells = [gms.Well(f"r{k}", place(), table(random.normal(size=5))) for k in range(12)]
    for k in range(switching):
        gate = table((np.arange(5) + k) % 3 > 0)
        at = place()
        to = (*at[:2], 1.0) if len(at) == 3 else None
        wells.append(gms.Well(f"p{k}", at, to=to, pressure=-0.5, radius=1e-3, open=gate))
    data = {"kappa": gms.lognormal(CELLS, 100) / 10, "boundary": {"xmin": gms.Dirichlet(1.0)}}
    return gms.Problem(mesh, wells=wells, probes={"p": place()}, **data | changes)


SETTINGS = {
    "plain": aquifer,
    "wells that switch": lambda: aquifer(switching=4),
    "held by wells alone": lambda: aquifer(switching=3, boundary={}),
    "a river that runs dry": lambda: aquifer(
        boundary={"river": gms.Robin("300 * (t < 0.04)", 1.0, where="abs(x - 0.5) < 0.05")}
    ),
    "a steady start": lambda: aquifer(source=2.0, initial="steady"),
    "periodic": lambda: aquifer(periodic="y"),
    "triangles": lambda: aquifer(dolfinx.mesh.create_unit_square(WORLD, *CELLS)),
    "layers": lambda: aquifer(gms.box_mesh(WORLD, (1, 1, 1), (20, 16, 3)), kappa="1 + 9 * z"),
    "wells in layers": lambda: aquifer(gms.box_mesh(WORLD, (1, 1, 1), (20, 16, 3)), 3, kappa=1),
    "an outline": lambda: aquifer(active="(x > 0.04) + (y > 0.5) > 0"),
}


def assert_promise(problem, times):
    found = judge(problem, times, method="auto")
    assert found["solution"].basis.functions.is_in_pieces
    assert not basis_warnings(found["solution"])
    for norm, error in found["true"].items():
        assert error <= 0.02 and error < 1.5 * found["estimate"][norm], norm


@pytest.mark.parametrize("name", SETTINGS)
def test_given_steps_meet_the_promise(name):
    assert_promise(SETTINGS[name](), STEPPED)


@pytest.mark.parametrize("name", SETTINGS)
def test_exact_integration_meets_it(name):
    assert_promise(SETTINGS[name](), EXACT)


@pytest.mark.parametrize("times", [STEPPED, STEPPED | {"scheme": "bdf2"}, EXACT])
def test_a_run_in_eigenvectors_is_that_on_the_sparse_matrices(times):
    problem = aquifer(switching=3)
    basis = gms.solve(problem, **times).basis
    modal, sparse = (
        Run(problem, basis, **times, enrich=False, estimate=False, placement=placement).finish()[0]
        for placement in ("auto", "rows")
    )
    assert max(modal.errors(sparse).values()) < (1e-8 if "step" in times else 1e-4)
    assert modal.probes["p"] == pytest.approx(sparse.probes["p"], abs=1e-4)


@pytest.mark.parametrize("name", ["wells that switch", "held by wells alone", "wells in layers"])
@pytest.mark.parametrize("times", [STEPPED, STEPPED | {"scheme": "bdf2"}])
def test_one_factor_serves_as_a_new_one_for_each_state_of_the_wells(monkeypatch, name, times):
    problem, factored, solver = SETTINGS[name](), [], BlockMatrices.solver
    basis = gms.solve(problem, **times).basis
    monkeypatch.setattr(BlockMatrices, "solver", lambda *a: factored.append(1) or solver(*a))

    def run():
        factored.clear()
        found = Run(problem, basis, **times, enrich=False, estimate=False, placement="rows")
        return found.finish(estimate=False)[0], len(factored)

    updated, few = run()
    monkeypatch.setattr(space, "has_low_rank", lambda *_: False)
    anew, many = run()
    assert few <= 2 < many
    assert max(updated.errors(anew).values()) < 1e-8


def test_a_stored_basis_resumes_a_run(tmp_path):
    problem, path = aquifer(switching=2), WORLD.bcast(tmp_path / "basis.h5")
    whole = gms.solve(problem, **STEPPED)
    gms.save_basis(whole.basis, path)
    first = Run(problem, whole.basis, **STEPPED)
    second = Run(problem, gms.load_basis(path, problem), **STEPPED, enrich=False)
    first.advance(23)
    second.restore(first.state())
    second.advance(50)
    [resumed] = second.finish()
    assert max(resumed.errors(whole).values()) < 1e-8


def test_a_basis_is_updated_for_another_medium():
    kappa = gms.lognormal(CELLS, 100) / 10
    kappa[10:16, 20:26] *= 30
    problem = aquifer()
    basis, other = gms.solve(problem, **STEPPED).basis, problem.replace(kappa=kappa)
    found = gms.solve(other, basis.updated(other), **STEPPED)
    assert max(found.errors(gms.solve_fine(other, **STEPPED)).values()) <= 0.02
