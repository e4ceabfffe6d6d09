"""1000 media of 25 zones on one basis, against a fine solve and a Krylov script for each.

It also times the schemes on that basis, and the update of a basis after a local change.
`python benchmarks/many_media.py PERIODS` gives each well a schedule of its own with so many rates.
"""

import json
import sys
import time
import warnings

from mpi4py import MPI  # isort: skip  # noqa: F401

import numpy as np
from cases import zone_labels, zones
from jobs import OUT, errors, headline, launch, peak_megabytes, percent, report
from scipy.interpolate import RegularGridInterpolator
from worker import fields_of, problem_of

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.simulation import Run

CELLS, SAMPLES, COMPARED, SCRIPTED = 512, 1000, 20, 3
SOLVERS = ("cholesky", "mumps")


def family(case):
    labels = gms.Zones(zone_labels(case.cells[0]), {k: f"f{k}" for k in range(25)})
    parameters = {f"f{k}": gms.Parameter(1, (0.3, 3)) for k in range(25)}
    return problem_of(case, kappa=gms.Scaled(case.kappa[0], labels), parameters=parameters)


def sample(ensemble, number: int) -> dict[str, float]:
    return {name: float(values[number]) for name, values in ensemble.parameters.items()}


def probe_errors(case, ensemble, number: int, reference: np.ndarray) -> dict:
    """Of the worst probe, against the largest value of any probe and against its own."""
    lines = [
        np.linspace(0, size, cells + 1) for size, cells in zip(case.size, case.cells, strict=True)
    ]
    exact = RegularGridInterpolator(lines, reference.T)(np.array(case.probes))
    ours = np.array([values[number, case.compared_levels] for values in ensemble.probes.values()])
    error, size = abs(ours - exact).max(axis=1), abs(exact).max(axis=1)
    return {"probes": error.max() / size.max(), "own": (error / size).max()}


def against_others(problem, ensemble, whole: float, periods: int) -> dict:
    """The others' times leave out the mesh and the assembly, which a loop could partly reuse."""
    saved, fine, script, found, solver = str(OUT / "zones.npy"), [], [], [], SOLVERS[0]
    for number in range(COMPARED):
        arguments = [CELLS, list(sample(ensemble, number).values()), periods]
        case, job = zones(*arguments), {"case": "zones", "arguments": arguments}
        tried = SOLVERS if number == 0 else [solver]
        runs = {one: launch(1, job | {"solver": one, "save": saved}) for one in tried}
        solver = min(runs, key=lambda one: runs[one]["whole"])
        fine.append(runs[solver]["whole"] - runs[solver]["setup"])
        reference, own = np.load(saved), problem.replace(parameters=sample(ensemble, number))
        found.append(errors(case, fields_of(case, own, ensemble.basis, estimate=False), reference))
        found[-1] |= probe_errors(case, ensemble, number, reference)
        if number < SCRIPTED:
            job |= {
                "against": saved,
                "goal": dict.fromkeys(("energy", "l2", "max"), 0.02),
                "patience": 60,
            }
            quickest = min(launch(1, job | {"solver": one})["whole"] for one in SOLVERS)
            script.append(quickest - runs[solver]["setup"])
    each, worst = (
        ensemble.seconds["stepping"] / SAMPLES,
        {k: max(one[k] for one in found) for k in found[0]},
    )
    name, error = f"an ensemble's sample, with {periods} rates for each well", max(worst.values())
    checking, gain = ensemble.seconds["estimate"], np.median(fine) / each
    checked = np.median(fine) / (each + checking / SAMPLES)
    measured = f"{gain:.0f} times faster, or {checked:.0f} with the estimates of samples in doubt"
    headline(name, measured, error, peak_megabytes() / 1024)
    return {
        "rates per well": periods,
        "functions": ensemble.basis.size,
        "growing, s": f"{whole - each * SAMPLES - checking:.0f}",
        "samples in doubt, s": f"{checking:.0f}",
        "a sample, ms": f"{1e3 * each:.0f}",
        "fine solve, s": f"{np.median(fine):.1f}",
        "against it": f"{gain:.0f}",
        "against the script": f"{np.median(script) / each:.0f}",
        "whole, against the fine solves": f"{SAMPLES * np.median(fine) / whole:.0f}",
        "reported errors, %": percent(ensemble.estimate),
        "true errors, %": percent(worst),
        "probes, %": f"{100 * worst['probes']:.2g}",
        "against their own size, %": f"{100 * worst['own']:.2g}",
    }


def schemes(case, problem, ensemble) -> list[dict]:
    """A sample's factors and steps, once its matrices are known."""
    own, half = (
        problem.replace(parameters=sample(ensemble, 0)),
        int(ensemble.basis.counts.mean() / 2),
    )
    rows = [("one factor and a Krylov space", ensemble.seconds["stepping"] / SAMPLES, None)]
    named = {
        "unsplit": "euler",
        "split": gms.Split((half, half)),
        "corrected": gms.Corrected((half, half)),
    }
    fields = {}
    for name, scheme in named.items():
        run = Run(own, ensemble.basis, **case.times, scheme=scheme, enrich=False, estimate=False)
        fields[name] = run.finish(estimate=False)[0]
        error = max(fields[name].errors(fields["unsplit"]).values())
        rows.append((name, fields[name].seconds["stepping"], error))
    return [
        {
            "scheme": name,
            "a sample, ms": f"{1e3 * seconds:.0f}",
            "from unsplit": f"{error:.1e}" if error else "",
        }
        for name, seconds, error in rows
    ]


def update(case) -> dict:
    """A square of 1% of the cells gets 30 times its kappa."""
    changed, side = case.kappa[0].copy(), round(0.1 * CELLS)
    changed[200 : 200 + side, 300 : 300 + side] *= 30
    problem, seconds = problem_of(case), []
    basis = gms.build_basis(problem, end=case.end)
    for _ in range(5):
        problems, clock = (
            [problem.replace(kappa=changed.copy()) for _ in range(2)],
            [time.perf_counter()],
        )
        gms.build_basis(problems[0], end=case.end)
        clock.append(time.perf_counter())
        updated = basis.updated(problems[1])
        seconds.append(np.diff([*clock, time.perf_counter()]))
    new, quick = np.median(seconds, axis=0)
    found = gms.solve(problems[1], updated, **case.times).errors(
        gms.solve_fine(problems[1], **case.times), ("energy", "l2", "max")
    )
    return {
        "new basis, s": f"{new:.2f}",
        "update, s": f"{quick:.2f}",
        "share": f"{quick / new:.3f}",
        "errors of the next solve, %": percent(found),
    }


def main(periods: int) -> None:
    warnings.simplefilter("ignore")
    tiny = zones(20)
    gms.solve_ensemble(small := family(tiny), 2, gms.build_basis(small, end=tiny.end), **tiny.times)
    case, start = zones(CELLS, periods=periods), time.perf_counter()
    problem = family(case)
    ensemble = gms.solve_ensemble(problem, SAMPLES, **case.times)
    whole = time.perf_counter() - start
    print(json.dumps(ensemble.seconds), flush=True)
    report(f"many-media-schemes-{periods}", schemes(case, problem, ensemble))
    report(f"many-media-{periods}", [against_others(problem, ensemble, whole, periods)])
    if periods == 1:
        report("update", [update(case)])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
