"""The defaults against our own fine solve, on the family of field models.

    fields.py [--ranks N] [SEED …]

Seeds below 40 are for publishing, and those from 100 on for tuning. Each model has a process of its
own, in which the default runs first, so that the memory is its own.
"""

import argparse
import json
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from jobs import headline, launch, peak_megabytes, report

#: The steps that a run with none is compared with, and the levels at which fields are compared.
GIVEN_STEPS, COMPARED = 1000, 10
#: The seconds from which a fine solve counts as long.
LONG = 20


def timed(solve, model, **options):
    start = time.perf_counter()
    solution = solve(model.problem(), end=model.end, step=model.step, **options)
    return solution, time.perf_counter() - start


def true_errors(ours, fine, fields: dict[float, np.ndarray], comm) -> dict[str, float]:
    """Of the worst output against its movement, and of the worst node against the most change."""
    from random_ensembles import outputs_of

    _, mine, theirs = np.intersect1d(ours.times, fine.times, return_indices=True)
    exact, movements = outputs_of(fine), ours.estimate.movements
    outputs = [
        abs(values[mine] - exact[label][theirs])[1:].max() / movements[label]
        for label, values in outputs_of(ours).items()
    ]
    times = np.intersect1d(ours.times, [*fields])[1:]
    missed = max(abs(ours.at(t).x.array - fields[t]).max() for t in times)
    change = max(abs(values - fields[0]).max() for values in fields.values())
    missed, change = np.max(comm.allgather((missed, change)), axis=0)
    return {"outputs": max(outputs), "node": missed / change}


def job(seed: int) -> None:
    from field_models import MPI, FieldModel, gms

    import gmsfem_dolfinx.algebra.frontal.factor  # noqa: F401

    model, comm, fields = FieldModel.drawn(seed), MPI.COMM_WORLD, {}
    with warnings.catch_warnings(action="ignore"):
        # Neither side is timed for compiling or loading its kernels.
        tiny = replace(model, cells=(24, 16, *model.cells[2:]), wells=3, end=60.0)
        timed(gms.solve_fine, tiny)
        for method in ("global", "transient"):
            timed(lambda p, m=method, **t: gms.solve(p, gms.build_basis(p, method=m), **t), tiny)
    warnings.simplefilter("ignore")
    ours, seconds = timed(gms.solve, model)
    found = {"model": str(model), "method": ours.method, "size": ours.coarse_dofs, "ours": seconds}
    found |= {"GB": comm.allreduce(peak_megabytes()) / 1024, "warnings": ours.warnings}
    if model.step is None:
        found["given"] = timed(gms.solve, replace(model, step=model.end / GIVEN_STEPS))[1]

    def keep(t: float, u) -> None:
        fields[t] = u.x.array.copy()

    options = {"estimate": False, "every": ours.steps // COMPARED, "callback": keep}
    fine, found["fine"] = timed(gms.solve_fine, model, **options)
    found |= true_errors(ours, fine, fields, comm)
    if comm.rank == 0:
        print(json.dumps(found))


def row(seed: int, found: dict) -> dict:
    return {
        "seed": seed,
        "model": found["model"],
        "method": found["method"],
        "times faster": f"{found['fine'] / found['ours']:.1f}",
        "against given steps": f"{found['ours'] / found['given']:.1f}" if "given" in found else "",
        "worst output and node, %": f"{100 * found['outputs']:.2g}, {100 * found['node']:.2g}",
        "GB": f"{found['GB']:.1f}",
        "fine solve, s": f"{found['fine']:.3g}",
    }


def summarize(results: list[dict]) -> None:
    def line(name: str, some: list[dict], ratios: list[float], words: str, worst=min) -> None:
        if some:
            measured = f"{np.median(ratios):.1f}{words} in the median, {worst(ratios):.1f} at worst"
            error = max(max(one["outputs"], one["node"]) for one in some)
            memory = max(one["GB"] for one in some)
            headline(name, f"{measured}, of {len(some)}", error, memory)

    def gains(some: list[dict]) -> list[float]:
        return [one["fine"] / one["ours"] for one in some]

    long = [one for one in results if "given" not in one and one["fine"] > LONG]
    free = [one for one in results if "given" in one]
    line("the whole family", results, gains(results), " times faster")
    line(f"with given steps, and a fine solve of over {LONG} s", long, gains(long), " times faster")
    ratios = [one["ours"] / one["given"] for one in free]
    line("with no step", free, ratios, f" times as long as with {GIVEN_STEPS:,} steps", max)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        job(**json.loads(sys.argv[1]))
        sys.exit()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("seeds", type=int, nargs="*", default=range(40))
    arguments, results = parser.parse_args(), {}
    for seed in arguments.seeds:
        results[seed] = launch(arguments.ranks, {"seed": seed}, "fields.py")
        report("fields", [row(*pair) for pair in results.items()])
    summarize([*results.values()])
