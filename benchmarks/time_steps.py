"""Do the estimate of the time error, automatic steps and exact runs hold, on the random problems?

    time_steps.py [COUNT]

The true error of steps is taken against BDF2 on the fine grid, with each step cut into 16. Under
mpirun the ranks share the problems out. Nothing here is timed.
"""

import sys
import warnings

from mpi4py import MPI  # isort: skip

import numpy as np
from jobs import report
from random_ensembles import outputs_of
from random_problems import basis_warnings, judge, random_problem

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.simulation.settings import RunSettings
from gmsfem_dolfinx.simulation.solve import solve_on
from gmsfem_dolfinx.simulation.task import Task
from gmsfem_dolfinx.stepping.time_error import sudden_levels

WORLD, PARTS, METHODS = MPI.COMM_WORLD, 16, ("global", "transient")


def time_error(problem: gms.Problem, solution: gms.Solution) -> float:
    """Of the solution's own steps on the fine grid: at the end, and in the outputs that count."""
    grid, scheme = solution._playback.grid, solution.scheme
    task, finer = (
        Task(problem, None, RunSettings(end=grid.end, scheme=one, estimate=False))
        for one in (scheme, "bdf2")
    )
    [own] = solve_on(grid, task).finish(False)
    reference = solve_on(grid.finer(PARTS, task.schedule.jumps), finer)
    start, extremes = reference.field(), []
    for level in range(grid.steps + 1):
        reference.advance(PARTS * level)
        u = reference.field()
        extremes.append([[one.min(), one.max()] for one in (u, u - start)])
    [exact] = reference.finish(False)
    errors = [abs(own.u.x.array - exact.u.x.array).max() / np.ptp(extremes, axis=(0, 2)).min()]
    counts, mine = ~sudden_levels(grid, task.schedule.jumps, 0.01 * grid.duration), outputs_of(own)
    prescribed = [f"inflow:{k}" for k, one in problem.boundary.items() if isinstance(one, gms.Flux)]
    prescribed += [f"rate:{well.name}" for well in problem.wells if well.pressure is None]
    for label, values in outputs_of(exact).items():
        wrong = abs(mine[label] - values[::PARTS]) * (label not in prescribed)
        movement, is_flow = solution.estimate.movements[label], label.startswith(("inflow", "rate"))
        is_faint = is_flow and grid.follows_data and np.ptp(mine[label][1:]) < 0.99 * movement
        errors.append(
            (wrong[counts] if is_flow else wrong[1:]).max() / movement / (20 if is_faint else 1)
        )
    return max(errors)


def measure(seed: int) -> dict | None:
    problem, times = random_problem(seed // 2, of_a_field=seed % 2)
    if not times:
        return None
    found = {"seed": seed}
    given = gms.solve(problem, **times)
    found["given"] = given.estimate.time, time_error(problem, given)
    chosen = gms.solve(problem, end=times["end"], scheme="bdf2")
    has_warned = any("time steps" in one for one in chosen.warnings)
    found["chosen"] = chosen.steps, time_error(problem, chosen), has_warned
    for method in METHODS:
        judged = judge(problem, {"end": times["end"]}, method=method)
        solution, true = judged["solution"], judged["true"]
        bounds = (solution.estimate.bound or {}).items()
        # The fine solve that they are compared with leaves 3e-5.
        is_below = any(bound < true[norm] - 3e-5 for norm, bound in bounds)
        if solution.scheme == "exact":
            found[method] = max(true.values()), bool(basis_warnings(solution)), is_below
    return found


def automatic_row(found: list[dict]) -> dict:
    steps, errors, warned = np.transpose([one["chosen"] for one in found])
    return {
        "problems": len(found),
        "steps: median, most": f"{np.median(steps):.0f}, {steps.max():.0f}",
        "time error: median, worst": f"{np.median(errors):.1e}, {errors.max():.1e}",
        "over 0.001": int((errors > 1e-3).sum()),
        "in silence": int(((errors > 1e-3) & (warned == 0)).sum()),
    }


def exact_row(method: str, found: list[dict]) -> dict:
    errors, warned, is_below = np.transpose([one[method] for one in found if method in one])
    return {
        "method": method,
        "exact runs": len(errors),
        "worst error": f"{errors.max():.1e}",
        "over 0.02": int((errors > 0.02).sum()),
        "in silence": int(((errors > 0.02) & (warned == 0)).sum()),
        "bound below the error": int(is_below.sum()),
    }


def given_row(found: list[dict]) -> dict:
    estimate, true = np.transpose([one["given"] for one in found])
    ratios = estimate[true > 1e-5] / true[true > 1e-5]
    return {
        "problems": len(found),
        "with an error over 1e-5": len(ratios),
        "estimate / error: least, median, most": ", ".join(
            f"{value:.2f}" for value in np.percentile(ratios, [0, 50, 100])
        ),
        "within a factor of 2": int(((ratios > 0.5) & (ratios < 2)).sum()),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.AccuracyWarning)
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 60)[WORLD.rank :: WORLD.size]
    found = [one for part in WORLD.allgather([*map(measure, seeds)]) for one in part if one]
    if WORLD.rank == 0:
        report("time-estimate", [given_row(found)])
        report("time-automatic", [automatic_row(found)])
        report("time-exact", [exact_row(method, found) for method in METHODS])
