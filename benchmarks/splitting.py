"""Does splitting halve the cost? Time per step and factor size, split against unsplit."""

import json
import sys
import time

from mpi4py import MPI  # isort: skip

import numpy as np
from cases import CASES
from jobs import launch, report
from worker import problem_of

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.algebra.banded import matrix_band_width
from gmsfem_dolfinx.simulation import Run

_PAPER = {"method": "gmsfem", "coarse": [16, 16], "boundary_nodes": False}
_LARGE = {"coarse": [16, 16, 16], "modes": 6, "oversampling": 0}
#: (label, ranks, case, its arguments, basis, steps timed at once)
PLAN = [
    ("Example 1", 1, "example1", [], _PAPER | {"modes": 6}, 50),
    ("Example 1", 1, "example1", [], _PAPER | {"modes": 10}, 50),
    ("log-normal 48³", 1, "lognormal", [48], _LARGE, 3),
    ("log-normal 48³", 2, "lognormal", [48], _LARGE, 3),
]
ROUNDS = 7


def factor_entries(ksp) -> float:
    """Stored on this rank, over all blocks."""
    pc = ksp.pc
    if pc.type == "fieldsplit":
        return sum(map(factor_entries, pc.getFieldSplitSubKSP()))
    if pc.type == "bjacobi":
        return sum(map(factor_entries, pc.getBJacobiSubKSP()))
    if pc.type == "python":
        matrix = pc.getOperators()[1]
        return matrix_band_width(matrix) * matrix.size[0]
    factor = pc.getFactorMatrix()
    if factor.type == "mumps":
        return factor.getMumpsInfo(9)
    return factor.getInfo()["nz_used"]


def measure(case: str, arguments: list, basis: dict, steps: int) -> dict:
    case, comm, half = CASES[case](*arguments), MPI.COMM_WORLD, basis["modes"] // 2
    problem = problem_of(case)
    built, step = gms.build_basis(problem, end=case.end, **basis), case.end / case.steps
    schemes = {
        "unsplit": "euler",
        "split": gms.Split((half, half)),
        "corrected": gms.Corrected((half, half)),
    }
    runs, results = {}, {"size": built.size}
    for name, scheme in schemes.items():
        runs[name] = run = Run(
            problem, built, end=step * (3 + ROUNDS * steps), step=step, scheme=scheme
        )
        start = time.perf_counter()
        run.advance(3)
        stepper = run._march.stepper
        if name == "unsplit":
            solver = stepper.solver(run.level)[0]
        else:
            solver = stepper.solver if name == "split" else stepper.precondition
        entries = factor_entries(solver.ksp)
        results[name] = {
            "start": time.perf_counter() - start,
            "entries": comm.allreduce(entries, MPI.MAX),
            "steps": [],
        }
    # Taking turns evens out the machine's drift.
    for _ in range(ROUNDS):
        for name, run in runs.items():
            start = time.perf_counter()
            run.advance(run.level + steps)
            results[name]["steps"].append((time.perf_counter() - start) / steps)
    return results


def row(label: str, ranks: int, case: str, arguments: list, basis: dict, steps: int) -> dict:
    job = {"case": case, "arguments": arguments, "basis": basis, "steps": steps}
    results, half = launch(ranks, job, "splitting.py"), basis["modes"] // 2
    step = {name: np.median(results[name]["steps"]) for name in ("unsplit", "split", "corrected")}
    entries = {name: results[name]["entries"] for name in step}
    return {
        "case": f"{label}, on {ranks}",
        "unknowns": results["size"],
        "split": f"{half}+{half}",
        "unsplit step, ms": f"{1e3 * step['unsplit']:.3g}",
        "split step / unsplit": f"{step['split'] / step['unsplit']:.2f}",
        "corrected step / unsplit": f"{step['corrected'] / step['unsplit']:.0f}",
        "unsplit factor per rank, MB": f"{8e-6 * entries['unsplit']:.3g}",
        "split factors / unsplit": f"{entries['split'] / entries['unsplit']:.2f}",
    }


if __name__ == "__main__":
    if len(sys.argv) == 1:
        report("splitting", [row(*entry) for entry in PLAN])
    else:
        result = measure(**json.loads(sys.argv[1]))
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
