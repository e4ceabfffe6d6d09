"""Many scenarios on one stored basis, against a fine solve of each with one shared factor.

The basis comes from a default run of as many other scenarios of the same kind.
"""

import json
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from cases import example1, scenario_data
from jobs import OUT, errors, peak_megabytes
from worker import fields_of, on_lattice, problem_of

import gmsfem_dolfinx as gms

from baseline import Baseline  # isort: skip  (after mpi4py)

CASE = replace(example1(), wells=((100, 150, 1.0),))
NORMS, PATH = ("energy", "l2", "max"), OUT / "basis.h5"


def on_stored_basis(scenarios: list, check: bool) -> tuple[float, gms.Problem, list]:
    start = time.perf_counter()
    problem = problem_of(CASE, probes={f"p{k}": (0.2 * k, 0.4) for k in range(1, 5)})
    options = CASE.times | {"fields": False, "enrich": check, "estimate": check}
    solutions = gms.solve_scenarios(problem, gms.load_basis(PATH, problem), scenarios, **options)
    return time.perf_counter() - start, problem, [*solutions.values()]


def main(count: int) -> dict:
    data = scenario_data(2 * count)
    scenarios = [
        gms.Scenario(str(k), one["source"], one["initial"], {"0": one["rate"]})
        for k, one in enumerate(data)
    ]
    others = gms.solve_scenarios(
        problem_of(CASE), None, scenarios[count:], **CASE.times, fields=False
    )
    gms.save_basis(others[str(count)].basis, PATH)
    del others
    result = {}
    for name in ("unchecked", "checked"):
        runs = [on_stored_basis(scenarios[:count], name == "checked")[0] for _ in range(3)]
        result |= {name: float(np.median(runs)), f"{name} peak": peak_megabytes()}
    _, problem, solutions = on_stored_basis(scenarios[:count], check=True)
    result["estimate"] = {n: max(getattr(one.estimate, n) for one in solutions) for n in NORMS}

    Baseline(example1(8), "cholesky")  # compiles its forms
    baseline, stored = Baseline(CASE, "cholesky"), gms.load_basis(PATH, problem)
    fine, found = baseline.setup + baseline.factor, []
    for one, scenario in zip(data[:count], scenarios, strict=False):
        start = time.perf_counter()
        u = baseline.run(one["source"], one["initial"], one["rate"], CASE.steps)[0]
        fine += time.perf_counter() - start
        ours = fields_of(CASE, problem, stored, scenarios=[scenario])
        found.append(errors(CASE, ours, on_lattice(CASE, baseline.x, u)))
    result["errors"] = {norm: max(one[norm] for one in found) for norm in NORMS}
    return result | {"fine": fine, "size": solutions[0].coarse_dofs, "method": solutions[0].method}


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.AccuracyWarning)
    print(json.dumps(main(**json.loads(sys.argv[1]))))
