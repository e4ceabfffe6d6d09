"""Small problems on which a multiscale run is easily wrong in silence, with their right values."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from random_problems import basis_warnings, judge

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import basis_arguments, build_problem, load_case, solve_arguments

METHODS = ["auto", "global", "transient"]
SIDES = {"xmin": gms.Dirichlet(1.0), "xmax": gms.Dirichlet(0.0)}


def load(name):
    case = load_case(str(Path(__file__).with_name("cases") / f"{name}.toml"), [])
    times = {"end": case.time.end, "step": case.time.step} if case.time else {}
    return case, build_problem(case, MPI.COMM_WORLD), times


def within_tolerance(problem, times, **settings):
    found = judge(problem, times, **settings)
    assert max(found["true"].values()) <= 0.02
    assert max(found["estimate"].values()) <= 0.02
    assert not basis_warnings(found["solution"])
    return found["solution"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "side", "inflow", "share"),
    [
        ("estimate-channels", "xmin", 8.0361, 1e-3),
        ("estimate-laminate", "ymin", 1.46936, 1e-3),
        ("estimate-moving-source", "all", -1.390e-4, 0.02),
    ],
)
def test_inflows(name, side, inflow, share, method):
    solution = within_tolerance(*load(name)[1:], method=method)
    assert solution.inflow[side][-1] == pytest.approx(inflow, rel=share)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["estimate-tide", "false-alarm-decay"])
def test_fast_forcing_and_decay(name, method):
    solution = within_tolerance(*load(name)[1:], method=method)
    assert method == "auto" or solution.coarse_dofs < solution.fine_dofs / 10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "probes", "highest"),
    [("sand-in-clay", [1.118, 2.219, 2.135, 0.559, 0.085], 10), ("tight-clay", [0.1517], 1)],
)
def test_probes_in_clay(name, probes, highest, method):
    solution = within_tolerance(*load(name)[1:], method=method)
    found = [values[-1] for values in solution.probes.values()]
    assert found == pytest.approx(probes, abs=0.005 * highest)
    assert -0.005 * highest < solution.u.x.array.min()
    assert solution.u.x.array.max() < 1.005 * highest


def test_a_pulse_that_global_snapshots_miss():
    case, problem, times = load("global-shut-in")
    solution = within_tolerance(problem, times, snapshots=case.basis.snapshots)
    assert solution.probes["p"][40] == pytest.approx(0.0576, rel=0.01)
    assert solution.u.x.array.max() == pytest.approx(9.6e-4, rel=0.02)


@pytest.mark.parametrize("method", [*METHODS, "fine"])
def test_small_changes_on_a_large_level(method):
    solution = within_tolerance(*load("offset-rounding")[1:], method=method)
    assert solution.stored[-1] - solution.stored[0] == pytest.approx(-0.2, abs=1e-6)
    assert solution.probes["p"][-1] - 3e7 == pytest.approx(-0.0986, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("times", [{}, {"end": 0.02, "step": 0.001, "scheme": "bdf2"}])
@pytest.mark.parametrize("solver", [gms.solve_fine, "global", "transient"])
@pytest.mark.parametrize("kind", ["value", "ambient"])
def test_a_level_in_every_kind_of_data_only_shifts_the_solution(kind, solver, times):
    def solve(level):
        left = f"{level} + 0.1 * y + sin(9 * t)"
        problem = gms.Problem(
            gms.box_mesh(MPI.COMM_WORLD, (1, 1), (32, 32)),
            gms.channels((32, 32), contrast=1e6),
            initial=f"{level} + 0.05 * x",
            boundary={
                "xmin": gms.Dirichlet(left) if kind == "value" else gms.Robin(1e4, left),
                "xmax": gms.Robin("10 + 100 * t", level),
            },
            probes={"p": (0.6, 0.3)},
        )
        if callable(solver):
            return solver(problem, **times)
        basis = gms.build_basis(problem, method=solver, tolerance=1e-5, end=times.get("end"))
        return gms.solve(problem, basis, **times)

    low, high = solve(0), solve(3e7)
    assert high.u.x.array - 3e7 == pytest.approx(low.u.x.array, abs=3e-6)
    assert high.probes["p"] - 3e7 == pytest.approx(low.probes["p"], abs=3e-6)
    assert high.inflow["xmax"] == pytest.approx(low.inflow["xmax"], abs=1e-4)
    assert not basis_warnings(high)


@pytest.mark.slow
def test_a_split_run_warns_about_its_worst_level():
    case, problem, _ = load("split-midrun")
    basis = gms.build_basis(problem, **basis_arguments(case))
    with pytest.warns(gms.AccuracyWarning) as caught:
        split = gms.solve(problem, basis, **solve_arguments(case))
    unsplit = gms.solve(problem, basis, end=4, step=0.001, estimate=False)
    assert any("splitting error" in str(one.message) for one in caught)
    assert unsplit.probes["p"][30] == pytest.approx(0.2556, abs=0.01)
    assert max(split.errors(unsplit).values()) < 1e-3
    assert split.estimate.max > abs(split.probes["p"] - unsplit.probes["p"]).max() > 0.1


def strebelle(data_dir, contrast):
    sand = gms.read_field(data_dir / "gslib/ti_strebelle.sgems").values.reshape(250, 250) > 0
    mesh = gms.box_mesh(MPI.COMM_WORLD, (1, 1), (125, 125))
    return gms.Problem(mesh, np.where(sand[::2, ::2], contrast, 1.0), boundary=SIDES)


@pytest.mark.parametrize("method", METHODS)
def test_strebelles_channels_stay_in_range(data_dir, method):
    u = within_tolerance(strebelle(data_dir, 1e8), {}, method=method).u.x.array
    assert -1e-3 < u.min() < u.max() < 1.001


@pytest.mark.parametrize("contrast", [1e6, 1e8, 1e9])
def test_the_nodal_error_of_fixed_modes_does_not_grow_with_the_contrast(data_dir, contrast):
    problem = strebelle(data_dir, contrast)
    solution = gms.solve(problem, gms.build_basis(problem, modes=6), estimate=False)
    assert solution.errors(gms.solve_fine(problem), ["max"])["max"] < 0.02
