"""One timed job, in a process of its own: `worker.py JOB.json` prints its result as JSON."""

import json
import resource
import sys
import time
import warnings

from mpi4py import MPI  # isort: skip

import numpy as np
from cases import CASES, Case
from jobs import SCREENED

COMM = MPI.COMM_WORLD


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def on_lattice(case: Case, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Nodal values of all ranks as one array, indexed [z, y, x]."""
    field = np.zeros(np.add(case.cells, 1)[::-1])
    index = np.rint(x[:, : len(case.size)] / case.size * case.cells).astype(int)
    field[tuple(index.T[::-1])] = values
    return COMM.allreduce(field)


def solution_on_lattice(case: Case, solution) -> np.ndarray:
    V = solution.u.function_space
    owned = V.dofmap.index_map.size_local
    return on_lattice(case, V.tabulate_dof_coordinates()[:owned], solution.u.x.array[:owned])


def fine(case: Case, job: dict) -> tuple[dict, np.ndarray]:
    from baseline import Baseline

    solver = Baseline(case, job["solver"])
    u, steps = solver.run(case.h, case.initial, solver.wells, job.get("steps", case.steps))
    result = {
        "setup": solver.setup,
        "factor": solver.factor,
        "stepping": solver.factor + steps.sum(),
    }
    result |= {
        "step": float(np.median(steps)),
        "start": float(steps[:SCREENED].sum()),
        "peak": peak_megabytes(),
    }
    return result, on_lattice(case, solver.x, u)


def problem_of(case: Case, **more):
    import gmsfem_dolfinx as gms

    def well(number: int, i: int, j: int, rate: float):
        x, y = (np.array([i, j]) + 0.5) * np.divide(case.size, case.cells)[:2]
        if case.schedule is not None:
            starts = np.linspace(0, case.end, len(case.schedule), endpoint=False)
            # Changes fall in the middle of a step, so that rounding cannot move them.
            starts += case.end / case.steps / 2
            rate = gms.Table(starts, rate * case.schedule[:, number], "step")
        if len(case.size) == 2:
            return gms.Well(str(number), (x, y), rate)
        return gms.Well(str(number), (x, y, 0), rate, to=(x, y, case.size[2]), share="kappa")

    return gms.Problem(
        gms.box_mesh(COMM, case.size, case.cells),
        kappa=case.kappa if len(case.kappa) > 1 else case.kappa[0],
        source=case.moving or [(case.g, case.h)],
        initial=case.initial,
        boundary={"all": gms.Dirichlet(0.0)} if case.dirichlet else {},
        storage=case.storage,
        wells=[well(number, *spec) for number, spec in enumerate(case.wells)],
        **{"probes": {str(k): at for k, at in enumerate(case.probes)}} | more,
    )


def multiscale(case: Case, job: dict) -> tuple[dict, np.ndarray]:
    import gmsfem_dolfinx as gms

    scheme = job.get("scheme", "auto")
    if "split" in job:
        scheme = (gms.Corrected if scheme == "corrected" else gms.Split)(job["split"])
    steps, before = job.get("steps", case.steps), peak_megabytes()
    start = time.perf_counter()
    problem = problem_of(case)
    stated = time.perf_counter() - start
    basis = gms.build_basis(problem, end=case.end, **job["basis"])
    offline_peak = peak_megabytes()
    solution = gms.solve(
        problem,
        basis,
        end=case.end * steps / case.steps,
        step=case.end / case.steps,
        scheme=scheme,
        estimate=job.get("estimate", False),
        placement=job.get("placement", "auto"),
        petsc_options=job.get("petsc"),
    )
    result = solution.seconds | {"size": solution.coarse_dofs, "scheme": solution.scheme}
    # All that is in no stage, such as making the mesh and the final field, counts as set-up.
    result["setup"] = (
        max(time.perf_counter() - start - sum(solution.seconds.values()), stated) + result["setup"]
    )
    result |= {"peak": peak_megabytes(), "offline_peak": offline_peak, "idle": before}
    if solution.estimate:
        result["estimated"] = solution.estimate.energy
    return result, solution_on_lattice(case, solution)


def main(job: dict) -> None:
    warnings.simplefilter("ignore")
    make, run = CASES[job["case"]], fine if "solver" in job else multiscale
    # A tiny run first: neither side is timed for compiling or loading its kernels.
    tiny = make(2 if job["case"] == "spe10" else 8)
    small_basis = {"modes": 2, "method": job.get("basis", {}).get("method", "transient")}
    run(tiny, {"solver": job.get("solver"), "basis": small_basis, "steps": 2})
    case = make(*job.get("arguments", []))
    COMM.barrier()
    result, field = run(case, job)
    results = COMM.gather(result)
    if results:
        worst = {key: max(result[key] for result in results) for key in result}
        if "field" in job:
            np.save(job["field"], field)
        print(json.dumps(worst | {"total_peak": sum(result["peak"] for result in results)}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
