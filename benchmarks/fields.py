"""The defaults against our own fine solve, on the family of field models.

    fields.py [SEED …]

Seeds below 40 are for publishing, and those from 100 on for tuning. Each run has a process of its
own. The error is that of the worst probe, well or inflow, as a share of its movement.
"""

import json
import resource
import sys
import time
import warnings

from jobs import OUT, launch, report


def job(seed: int, method: str) -> None:
    import numpy as np
    from field_models import MPI, FieldModel, gms
    from random_ensembles import outputs_of

    warnings.simplefilter("ignore")
    model, comm, start = FieldModel.drawn(seed), MPI.COMM_WORLD, time.perf_counter()
    problem, times = model.problem(), {"end": model.end, "step": model.step}
    is_reference, reference = method == "fine", OUT / "outputs.npz"
    if is_reference:
        solution = gms.solve_fine(problem, **times, estimate=False)
    else:
        solution = gms.solve(problem, **times)
    found = {"seconds": time.perf_counter() - start, "method": solution.method, "model": str(model)}
    found["GB"] = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    if comm.rank == 0 and is_reference:
        np.savez(reference, **outputs_of(solution))
    elif comm.rank == 0:
        exact, movements = np.load(reference), solution.estimate.movements
        outputs = outputs_of(solution).items()
        found["error"] = max(abs(v - exact[k])[1:].max() / movements[k] for k, v in outputs)
    if comm.rank == 0:
        print(json.dumps(found))


def compare(seed: int) -> dict:
    def quickest(method: str) -> dict:
        runs = (launch(ranks, {"seed": seed, "method": method}, "fields.py") for ranks in (1, 2))
        return min(runs, key=lambda run: run["seconds"])

    fine, ours = quickest("fine"), quickest("auto")
    return {
        "seed": seed,
        "model": ours["model"],
        "method": ours["method"],
        "times faster": f"{fine['seconds'] / ours['seconds']:.1f}",
        "worst output, %": f"{100 * ours['error']:.2g}",
        "GB": f"{ours['GB']:.1f}",
        "fine solve, s": f"{fine['seconds']:.3g}",
    }


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        job(**json.loads(sys.argv[1]))
    else:
        rows = []
        for seed in map(int, sys.argv[1:] or range(40)):
            report("fields", rows := [*rows, compare(seed)])
