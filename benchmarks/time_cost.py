"""What the estimate of the time error adds to a run, on one rank.

    time_cost.py [CASE …]

`estimate=False` leaves out that estimate and the check of the range. A basis with a tolerance still
checks itself. The two runs alternate, and the quickest of each counts.
"""

import sys
import time
import warnings

from mpi4py import MPI  # noqa: F401  # isort: skip

from cases import CASES
from jobs import report
from worker import problem_of

import gmsfem_dolfinx as gms

#: A case, its arguments, a method, and how often each run is repeated.
PLAN = [
    ("example1", [], "auto", 7),
    ("example1", [], "fine", 3),
    ("example1", [32], "fine", 15),
    ("lognormal", [32], "auto", 3),
    ("wells", [], "auto", 2),
    ("moving", [], "auto", 2),
]


def measure(name: str, arguments: list, method: str, repeats: int) -> dict:
    case, seconds = CASES[name](*arguments), {True: [], False: []}
    for estimate in [False, True] * repeats:
        start = time.perf_counter()
        problem = problem_of(case)
        basis = gms.build_basis(problem, method=method)
        solution = gms.solve(problem, basis, **case.times, estimate=estimate)
        seconds[estimate].append(time.perf_counter() - start)
    whole, without = min(seconds[True]), min(seconds[False])
    return {
        "case": f"{name}, {' x '.join(map(str, case.cells))}",
        "method": solution.method,
        "seconds": f"{whole:.3g}",
        "share of the estimate": f"{1 - without / whole:.0%}",
        "time error": f"{solution.estimate.time:.1e}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.AccuracyWarning)
    report("time-cost", [measure(*row) for row in PLAN if row[0] in (sys.argv[1:] or CASES)])
