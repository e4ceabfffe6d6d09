"""A program and stored files from release 45627ee. It must pass in every later release."""

import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI  # isort: skip
import numpy as np

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import build_problem, load_case

warnings.simplefilter("ignore", gms.AccuracyWarning)
HERE, TMP, CASE = (
    (here := Path(__file__).resolve().parent),
    Path(tempfile.mkdtemp()),
    str(here / "case.toml"),
)
near = lambda a, b, atol: np.testing.assert_allclose(a, b, 0, atol)  # noqa: E731
problem, times, FINE = (
    build_problem(load_case(CASE, []), MPI.COMM_WORLD),
    {"end": 8, "step": 0.25},
    11.520642894435461,
)


def copy(name):
    out = shutil.copytree(HERE / name, TMP / name, copy_function=shutil.copyfile)
    out.chmod(0o755)
    return out


def command(*words):
    subprocess.run(
        [sys.executable, "-m", "gmsfem_dolfinx", *map(str, words)], check=True, capture_output=True
    )


# Stored files: results load and start a run, checkpoints resume, and bases load.
result = gms.load_result(copy("result"))
near(result.probes["mid"][-1], 11.52378, 1e-5)
assert len(result.times) == len(result.dates) == 455 and list(result.saved_times) == [4, 8]
assert (
    result.summary["method"] == "global"
    and result.at(4).x.array.size == 221
    and result.wells["P"]["rate"].min() < -100
)
near(
    gms.solve(problem.replace(initial=result), end=12, step=0.05).probes["mid"][-1], 11.57585, 2e-3
)
fine_keys = "--set", "basis.method=fine", "--set", "time.step=0.25"
for out, flags, first in ((TMP / "result", (), 454), (copy("fine-result"), fine_keys, 32)):
    command("run", CASE, "--out", out, "--resume", "--set", "time.end=12", *flags)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["first_step"] == first and {"energy", "l2", "max", "time"} <= set(
        summary["estimate"]
    )
    near(summary["final"]["probes"]["mid"], 11.57585, 2e-3)
command("plot", TMP / "result")
local = gms.load_basis(HERE / "local-basis.h5", problem)
near(gms.solve(problem, local, **times).probes["mid"][-1], FINE, 5e-3)
shared = gms.load_basis(HERE / "ensemble-basis.h5", problem)
ensemble = gms.solve_ensemble(problem, 6, shared, **times, seed=1)
near(ensemble.parameters["k"][:2], [9.94552143, 51.56376242], 1e-7)
near(ensemble.probes["mid"][:2, -1], [11.49555, 11.58343], 5e-3)
assert (
    tuple(shared.ranges["k"]) == (5, 80)
    and ensemble.percentiles((10, 90))
    and "probe:mid" in ensemble.histories()
)

# The Python interface.
fine, seen = gms.solve_fine(problem, **times), []
near([fine.probes["mid"][-1], fine.wells["P"]["rate"][10]], [FINE, -108.25042870386568], 1e-6)
run = gms.solve(
    problem,
    gms.build_basis(problem, method="auto", tolerance=1e-3),
    end=8,
    output_times=[2, 8],
    callback=lambda t, u: seen.append(t),
)
assert (
    {2, 8} <= set(seen)
    and run.estimate.time <= 1e-3
    and run.errors(fine, norms=["max"])["max"] < 0.02
)
assert (
    run.at(3.3).x.array.size == 221
    and run.flux().x.array.size >= 2 * 192
    and run.as_initial(2) is not None
)
run.write(TMP / "written", pictures=False)
near(
    gms.run_case(CASE, out=TMP / "case", overrides=["parameters.k.value=40"]).probes["mid"][-1],
    11.57,
    0.02,
)
changed = problem.replace(storage="0.05 + 0.1 * (x < 30)")
assert (
    gms.solve(changed, local.updated(changed), **times).errors(gms.solve_fine(changed, **times))[
        "l2"
    ]
    < 1e-3
)
near(np.diagonal(gms.effective(problem).tensor), [134.47550720078812, 130.6607315818235], 1e-4)
truth = gms.solve_fine(problem.replace(parameters={"k": 40}), **times)
data = gms.Observed(gms.Table(truth.times[1:], truth.probes["mid"][1:]), 0.01)
fitted = gms.fit(problem.replace(observed={"mid": data}), **times)
assert abs(fitted.values["k"] - 40) < 2 and fitted.standard_errors["k"] > 0
zones = gms.Zones(np.array([[0, 1]]), {0: 1.0, 1: "a"})
bar = gms.Problem(
    gms.grid_mesh(MPI.COMM_WORLD, [[1, 1], [1]]),
    gms.Scaled(zones, 2),
    boundary={"xmin": gms.Dirichlet(1), "xmax": gms.Dirichlet(0)},
    parameters={"a": gms.Parameter(3, range=(1, 5))},
)
near(gms.solve(bar).inflow["xmin"][-1], 1.5, 1e-8)
print("release 45627ee holds")
