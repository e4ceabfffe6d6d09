"""Many scenarios on one stored basis, against a fine solve of each with one shared factor."""

import json
import sys
import time
from dataclasses import replace

import numpy as np
from cases import example1, scenario_data
from jobs import OUT, l2_error
from worker import on_lattice, problem_of, solution_on_lattice

import gmsfem_dolfinx as gms

from baseline import Baseline  # isort: skip  (after mpi4py)

WELL = (100, 150)


def main(count: int) -> dict:
    case, data = replace(example1(), wells=((*WELL, 1.0),)), scenario_data(count)
    path = OUT / "basis.h5"
    gms.save_basis(gms.build_basis(problem_of(case), (5, 5), 6, end=case.end), path)
    scenarios = [
        gms.Scenario(str(k), one["source"], one["initial"], {"well": one["rate"]})
        for k, one in enumerate(data)
    ]

    def ours(fields: bool) -> tuple[float, dict]:
        start = time.perf_counter()
        problem = problem_of(case, probes={f"p{k}": (0.2 * k, 0.4) for k in range(1, 5)})
        times = {"end": case.end, "step": case.end / case.steps}
        basis = gms.load_basis(path, problem)
        solutions = gms.solve_scenarios(
            problem, basis, scenarios, **times, estimate=False, fields=fields
        )
        return time.perf_counter() - start, solutions

    solutions = ours(fields=True)[1]
    seconds = np.median([ours(fields=False)[0] for _ in range(5)])
    Baseline(example1(8), "cholesky")  # compiles its forms
    baseline = Baseline(case, "cholesky")
    fine, errors = baseline.setup + baseline.factor, []
    for one, solution in zip(data, solutions.values(), strict=True):
        start = time.perf_counter()
        u = baseline.run(one["source"], one["initial"], baseline.wells * one["rate"], case.steps)[0]
        fine += time.perf_counter() - start
        errors.append(
            l2_error(solution_on_lattice(case, solution), on_lattice(case, baseline.x, u))
        )
    return {"ours": seconds, "fine": fine, "error": max(errors), "size": solution.coarse_dofs}


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
