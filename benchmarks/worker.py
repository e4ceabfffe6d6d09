"""One timed job, in a process of its own: `worker.py JOB.json` prints its result as JSON."""

import json
import sys
import time
import warnings
from dataclasses import replace

from mpi4py import MPI  # isort: skip

import numpy as np
from cases import CASES, Case
from jobs import SCREENED, errors, peak_megabytes

COMM = MPI.COMM_WORLD


def on_lattice(case: Case, x: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """Rows of nodal values as one array on rank 0, indexed [row, z, y, x]."""
    index = np.rint(x[:, : len(case.size)] / case.size * case.cells).astype(int)
    fields = np.zeros((len(values), *np.add(case.cells, 1)[::-1])) if COMM.rank == 0 else None
    for places, part in COMM.gather((index, values)) or ():
        fields[(slice(None), *places.T[::-1])] = part
    return fields


def fields_of(case: Case, problem, basis, **options) -> np.ndarray | None:
    """u at the compared levels, from a second run on the basis. Scenarios follow each other."""
    from gmsfem_dolfinx.simulation import Run

    run, fields = Run(problem, basis, **case.times, enrich=False, **options), []
    for level in case.compared_levels:
        run.advance(level)
        fields.append(run.field())
    rows = np.moveaxis(fields, 2, 0).reshape(-1, run.space.owned)
    return on_lattice(case, run.space.geometry.x[: run.space.owned], rows)


def fine(case: Case, job: dict) -> dict:
    from baseline import Baseline

    solver = Baseline(case, job["solver"])
    u, steps = solver.run(case.h, case.initial, 1.0, job.get("steps", case.steps))
    result = {
        "setup": solver.setup,
        "factor": solver.factor,
        "whole": solver.setup + solver.factor + steps.sum(),
        "step": float(np.median(steps)),
        "start": float(steps[:SCREENED].sum()),
        "peak": peak_megabytes(),
    }
    if "save" in job and (fields := on_lattice(case, solver.x, u)) is not None:
        np.save(job["save"], fields)
    return result


def problem_of(case: Case, **more):
    import gmsfem_dolfinx as gms

    def well(number: int, i: int, j: int, rate: float):
        x, y = (np.array([i, j]) + 0.5) * np.divide(case.size, case.cells)[:2]
        if case.schedule is not None:
            starts = np.linspace(0, case.end, len(case.schedule), endpoint=False)
            rate = gms.Table(starts, rate * case.schedule[:, number], "step")
        if len(case.size) == 2:
            return gms.Well(str(number), (x, y), rate)
        return gms.Well(str(number), (x, y, 0), rate, to=(x, y, case.size[2]), share="kappa")

    return gms.Problem(
        gms.box_mesh(COMM, case.size, case.cells),
        more.pop("kappa", case.kappa if len(case.kappa) > 1 else case.kappa[0]),
        source=case.moving or [(case.g, case.h)],
        initial=case.initial,
        boundary={"all": gms.Dirichlet(0.0)} if case.dirichlet else {},
        storage=case.storage,
        wells=[well(number, *spec) for number, spec in enumerate(case.wells)],
        **{"probes": {str(k): at for k, at in enumerate(case.probes)}} | more,
    )


def ours(case: Case, job: dict) -> dict:
    """All from the mesh to the final field and the estimate, with the defaults."""
    import gmsfem_dolfinx as gms

    idle, start = peak_megabytes(), time.perf_counter()
    problem = problem_of(case)
    basis = gms.build_basis(problem, method=job["method"]) if "method" in job else None
    solution = gms.solve(problem, basis, **case.times)
    result = {"whole": time.perf_counter() - start, "peak": peak_megabytes(), "idle": idle}
    result |= {"size": solution.coarse_dofs, "method": solution.method}
    result["estimate"] = {
        norm: getattr(solution.estimate, norm) for norm in ("energy", "l2", "max")
    }
    if "against" in job and (fields := fields_of(case, problem, solution.basis)) is not None:
        result["errors"] = errors(case, fields, np.load(job["against"]))
    return result


def main(job: dict) -> None:
    from krylov import krylov

    warnings.simplefilter("ignore")
    run = krylov if "goal" in job else fine if "solver" in job else ours
    # A tiny run first: neither side is timed for compiling or loading its kernels.
    tiny = replace(CASES[job["case"]](2 if job["case"] == "spe10" else 8), steps=2)
    if "solver" in job:
        fine(tiny, {"solver": job["solver"]})
    else:
        import gmsfem_dolfinx.algebra.frontal.factor  # noqa: F401

        ours(tiny, {"method": "global"})
    case = CASES[job["case"]](*job.get("arguments", []))
    COMM.barrier()
    if results := COMM.gather(run(case, job)):
        slowest = {key: max(one[key] for one in results) for key in ("whole", "peak")}
        print(json.dumps(results[0] | slowest | {"total": sum(one["peak"] for one in results)}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
