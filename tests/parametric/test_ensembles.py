"""Many samples on one basis, against a fine solve of each."""

import numpy as np
import pytest
from mpi4py import MPI
from parametric_tools import CELLS, FIELD, RANGES, TIMES, aquifer, distance, sample_of

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.basis.space import CoarseSpace
from gmsfem_dolfinx.parametric import samples as small_models

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::gmsfem_dolfinx.AccuracyWarning"),
]
SHUT = gms.Table([0, 0.5], [1, 0], "step")
SUMS = {
    "zones": {},
    "leakage and transfer": {
        "leakage": gms.Leakage("a * (x > 1) + 0.1", "2 + t"),
        "boundary": {"ymax": gms.Robin("1 / b", "x"), "xmin": gms.Flux(0.3)},
    },
    "sources and rates": {
        "source": "a * sin(3 * t) * x + b * (y > 1)",
        "wells": [gms.Well("W", (2.2, 0.7), "c * t - a")],
    },
    "skin, and a well that shuts": {
        "wells": [
            gms.Well("W", (2.2, 0.7), pressure=-2.0, radius=0.002, skin="b - 1", open=SHUT),
            gms.Well("L", (0.5, 0.3), 1.0, to=(1.7, 0.4), radius=0.002),
        ],
    },
    "a high level, and a transfer in time": {
        "initial": 3e7,
        "boundary": {"xmin": gms.Dirichlet(3e7 + 1), "ymax": gms.Robin("1 + t", 3e7)},
    },
}
OTHERS = {
    "an exponent": {"kappa": "(1 + x) ** a"},
    "anisotropy at a well": {"kappa": ["a", "b"]},
    "a side's value": {"boundary": {"xmin": gms.Dirichlet("a * y")}},
    "a jump beside a smooth term": {"source": "a * sin(3 * t) + b * (t < 0.5)"},
    "a steady start": {"initial": "steady"},
}


def shared(problem, method="global", samples=3, **times):
    basis = gms.build_basis(
        problem, method=method, **({"coarse": (4, 3)} if method == "transient" else {})
    )
    return gms.solve_ensemble(problem, samples, basis, **times)


@pytest.mark.slow
@pytest.mark.parametrize("name", SUMS | OTHERS)
def test_every_history_is_that_of_the_sample(name):
    problem = aquifer(**(SUMS | OTHERS)[name])
    ensemble = shared(problem, **TIMES)
    # A sample whose own estimate is over the tolerance is solved again alone.
    assert ensemble.methods.count("shared") >= 2
    assert any("projected again" in note for note in ensemble.notes) == (name in OTHERS)
    for number in range(3):
        fine = gms.solve_fine(problem.replace(parameters=sample_of(ensemble, number)), **TIMES)
        assert distance(ensemble, number, fine) < 0.02
        assert ensemble.energy_norm[number] == pytest.approx(fine.energy_norm, rel=0.02)
    again = ensemble.solution(number := ensemble.methods.index("shared"))
    assert distance(ensemble, number, again) < 1e-6
    assert ensemble.l2_norm[number] == pytest.approx(again.l2_norm)


@pytest.mark.slow
@pytest.mark.parametrize("times", [TIMES, {"end": 1.0}, {}, {"end": 3, "step": 0.01}], ids=str)
def test_local_functions_and_every_way_to_march(times, monkeypatch):
    monkeypatch.setattr(small_models, "_DENSE", 0)
    problem = aquifer(boundary={"xmin": gms.Dirichlet("y")}, initial="y")
    ensemble = shared(problem, "transient", **times)
    assert ensemble.basis.method == "transient" and max(ensemble.basis.worst_errors.values()) < 0.02
    assert distance(ensemble, 1, ensemble.solution(1)) < 2e-3
    levels = {"times": ensemble.times, "scheme": ensemble.scheme} if times else {}
    fine = gms.solve_fine(problem.replace(parameters=sample_of(ensemble, 1)), **levels)
    assert distance(ensemble, 1, fine) < 0.02
    assert ensemble.solution(1).errors(fine)["energy"] < 0.02


@pytest.fixture(scope="module")
def grown():
    problem = aquifer()
    return problem, gms.solve_ensemble(problem, 400, **TIMES)


def test_many_samples_share_a_basis_and_few_do_not(grown):
    problem, ensemble = grown
    assert ensemble.methods.count("shared") >= 390 and ensemble.errors.max() < 0.02
    assert ensemble.basis.ranges["b"] == (0.5, 8)
    assert gms.solve_ensemble(problem, 2, **TIMES).methods == ["fine"] * 2


def test_percentiles(grown):
    """A Latin hypercube has one sample in each 400th of the logarithm's range."""
    ensemble = grown[1]
    assert np.percentile(ensemble.parameters["b"], [25, 50]) == pytest.approx([1, 2], rel=0.01)
    [median] = ensemble.percentiles([50])["pressure:W"]
    assert (ensemble.wells["W"]["pressure"][:, -1] < median[-1]).sum() == 200


def test_samples_are_summed_without_a_new_projection(grown, monkeypatch):
    (problem, ensemble), calls, galerkin = grown, [], CoarseSpace.galerkin
    monkeypatch.setattr(CoarseSpace, "galerkin", lambda *a: calls.append(1) or galerkin(*a))
    counts = []
    for samples in (2, 40):
        gms.solve_ensemble(problem, samples, ensemble.basis, estimate=False, **TIMES)
        counts.append(len(calls))
    assert counts[1] == 2 * counts[0] > 0


def test_a_stored_basis_keeps_its_range(grown, tmp_path):
    (problem, ensemble), path = grown, MPI.COMM_WORLD.bcast(tmp_path) / "basis.h5"
    gms.save_basis(ensemble.basis, path)
    inside, outside = (problem.replace(parameters={"a": a}) for a in (2.5, 30))
    basis = gms.load_basis(path, inside)
    assert (basis.ranges, basis.worst_errors) == (
        ensemble.basis.ranges,
        ensemble.basis.worst_errors,
    )
    for one in (inside, outside):
        found = gms.solve(one, basis, **TIMES)
        assert found.errors(gms.solve_fine(one, **TIMES))["energy"] < 0.02
        assert any("a = 30 is not within 0.3 to 3" in w for w in found.warnings) == (one is outside)
    mixed = gms.solve_ensemble(inside, {"a": [1, 30], "b": [3, 3]}, basis, **TIMES)
    assert mixed.methods[0] == "shared" != mixed.methods[1] and "Sample 2" in mixed.warnings[0]
    assert distance(mixed, 1, gms.solve_fine(outside.replace(parameters={"b": 3}), **TIMES)) < 0.02
    with pytest.raises(gms.InputError, match="another kappa"):
        gms.solve(inside.replace(kappa="a"), basis, **TIMES)


def test_whole_problems_are_shared_out_among_the_ranks():
    problem = aquifer(MPI.COMM_SELF)
    fields = [problem.replace(kappa=FIELD ** (k / 2)) for k in range(3)]
    ensemble = gms.solve_ensemble(problem, fields, comm=MPI.COMM_WORLD, **TIMES)
    for number, one in enumerate(fields):
        assert distance(ensemble, number, gms.solve_fine(one, **TIMES)) < 1e-9


@pytest.mark.parametrize(
    ("changes", "samples", "message"),
    [
        ({"parameters": dict.fromkeys("abc", 1)}, 5, "give at least one parameter a range"),
        ({}, [{"a": 1}, {"d": 1}], "Sample 2: Unknown parameter 'd'"),
        ({}, {"a": [1, 2], "b": [1]}, "as many values"),
        ({}, [{"a": 1}, {"a": -1}], "Sample 2: kappa is -"),
        ({"parameters": RANGES | {"a": gms.Parameter(1, (0, 2))}}, 500, "With a = 0"),
    ],
)
def test_refusals(changes, samples, message):
    with pytest.raises(gms.InputError, match=message):
        gms.solve_ensemble(aquifer(**changes), samples, **TIMES)


def test_a_closed_steady_domain_is_solved_sample_by_sample():
    wells = [gms.Well("I", (0.5, 0.5), 1.0), gms.Well("P", (2.5, 1.5), -1.0)]
    mesh = gms.box_mesh(MPI.COMM_WORLD, (3, 2), CELLS)
    problem = gms.Problem(mesh, "a", wells=wells, probes={"p": (1, 1)}, parameters=RANGES)
    ensemble = shared(problem, samples={"a": [1, 2]})
    assert ensemble.probes["p"][0] == pytest.approx(2 * ensemble.probes["p"][1], rel=0.02)
