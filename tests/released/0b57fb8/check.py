"""A program and stored files from release 0b57fb8. It must pass in every later release."""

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
from gmsfem_dolfinx.case import (
    basis_arguments,
    build_problem,
    build_scenarios,
    load_case,
    solve_arguments,
)

warnings.simplefilter("ignore", gms.AccuracyWarning)
HERE, TMP = Path(__file__).resolve().parent, Path(tempfile.mkdtemp())
same = lambda a, b, rtol=1e-8: np.testing.assert_allclose(a, b, rtol)  # noqa: E731
stored = json.loads((HERE / "result/summary.json").read_text())["final"]

# Stored files: the basis loads, the results plot, and the checkpoint resumes.
case = load_case(str(HERE / "case.toml"), [])
problem, times = build_problem(case, MPI.COMM_WORLD), {"end": 0.05, "step": 0.001}
basis = gms.load_basis(HERE / "result/checkpoint-basis.h5", problem)
same(gms.solve(problem, basis, **solve_arguments(case)).l2_norm, stored["l2_norm"])
out = shutil.copytree(HERE / "result", TMP / "result", copy_function=shutil.copyfile)
out.chmod(0o755)
for words in (
    ["plot", out],
    ["run", HERE / "case.toml", "--out", out, "--resume", "--set", "time.end=0.1"],
):
    subprocess.run(
        [sys.executable, "-m", "gmsfem_dolfinx", *words], check=True, capture_output=True
    )
summary = json.loads((out / "summary.json").read_text())
same(summary["final"]["probes"]["mid"], 0.856967876941003)
assert summary["first_step"] == 50 and {"energy", "basis", "splitting"} <= set(summary["estimate"])

# The Python interface.
assert not build_scenarios(case, MPI.COMM_WORLD)
fine = gms.solve_fine(problem, **times)
same(fine.l2_norm, 0.792013560618)
paper = gms.build_basis(problem, (4, 2), 4, method="gmsfem")
same(
    gms.solve(problem, paper, **times, scheme=gms.Split((2, 2), coupling="symmetric")).l2_norm,
    0.793545464943,
    1e-6,
)
assert (
    paper.C.getType() == paper.B.getType() == "nest" and len(paper.neighborhood((1, 1)).modes) == 4
)
built = gms.build_basis(problem, **basis_arguments(case))
assert (
    built.counts.shape == (3, 5)
    and gms.solve(problem, built, **times, scheme=gms.Corrected((2, 2))).errors(fine)["l2"] < 0.02
)
default = gms.solve(
    problem, **times, tolerance=1e-3, accurate_from=0.01, placement="auto", petsc_options={}
)
assert (
    default.errors(fine)["energy"] < 0.02
    and default.estimate.energy <= 0.02
    and default.coarse_dofs > 0
)
assert (
    default.basis.R.getSize()[1] == default.basis.size
    and default.estimate.map.x.array.size == default.u.x.array.size
)
assert (
    len(default.times)
    == len(default.probes["mid"])
    == len(default.inflow["xmin"])
    == len(default.stored)
    == 51
)
gms.save_basis(default.basis, TMP / "basis.h5")
variants = [gms.Scenario("same"), gms.Scenario("shut", rates={"P": 0}, initial=1.0)]
results = gms.solve_scenarios(problem, gms.load_basis(TMP / "basis.h5", problem), variants, **times)
assert results["same"].errors(fine)["energy"] < 0.02 and results["shut"].estimate.energy <= 0.02
print("release 0b57fb8 holds")
