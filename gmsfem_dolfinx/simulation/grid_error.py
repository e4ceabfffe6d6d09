"""The error of the fine grid itself, from a second solve with each cell halved."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..basis.settings import DEFAULT_TOLERANCE, BasisSettings
from ..fine.space import fine_space
from ..parallel.threads import single_threaded
from ..problem.conditions import Scenario
from ..problem.halving import halved
from ..problem.problem import Problem
from ..stepping.linear import free_dropped
from .basis import basis_for
from .plan import Plan
from .planning import Planner
from .simulation import Simulation
from .solution import Solution

# An error of order p is 1 / (1 − 2⁻ᵖ) times the change under halving. Rough media have an order
# between 1 and 2, and this is the geometric mean of the two factors, 2 and 4/3.
_ERROR_PER_CHANGE = (2 * 4 / 3) ** 0.5
# Both solves are held to this, so that their bases add little to the difference.
_TOLERANCE = DEFAULT_TOLERANCE / 10
# Inflows below this share of the largest one of the run are measured against that.
_TRICKLE = 1e-3

type _Readings = dict[str, dict[str, float]]


@single_threaded
def with_grid_errors(
    problem: Problem, scenarios: Sequence[Scenario], plan: Plan, solutions: Mapping[str, Solution]
) -> dict[str, Solution]:
    """The solutions, with the grid's error at the end time in their estimates. Collective."""
    with plan.clock("grid"):
        own = (
            list(solutions.values()) if plan.method == "fine" else _solved(problem, scenarios, plan)
        )
        coarse = [_readings(problem, one) for one in own]
        scales = [_scales(plan, one) for one in own]
        finer_problem, finer_scenarios = halved(problem, scenarios)
        finer = [
            _readings(finer_problem, one) for one in _solved(finer_problem, finer_scenarios, plan)
        ]
        free_dropped(finer_problem.mesh.comm)
    seconds = {"grid": plan.discrete.space.comm.allreduce(plan.clock.seconds["grid"], MPI.MAX)}
    judged = {}
    for (name, one), first, second, scale in zip(
        solutions.items(), coarse, finer, scales, strict=True
    ):
        parts = {
            kind: {
                label: _ERROR_PER_CHANGE * abs(value - second[kind][label]) / scale[kind]
                for label, value in values.items()
            }
            for kind, values in first.items()
        }
        worst = max((error for part in parts.values() for error in part.values()), default=None)
        assert one.estimate is not None
        estimate = replace(one.estimate, grid=worst, grid_parts=parts)
        judged[name] = replace(one, estimate=estimate, seconds=one.seconds | seconds)
    return judged


def _solved(problem: Problem, scenarios: Sequence[Scenario], plan: Plan) -> list[Solution]:
    """With the plan's own time steps, whose error then cancels."""
    settings, grid = plan.discrete.settings, plan.discrete.grid
    scheme = "bdf2" if plan.scheme == "bdf2" else "euler"
    settings = replace(settings, scheme=scheme, enrich=True, estimate=False)
    method = "fine" if plan.basis and plan.basis.settings.method == "fine" else "auto"
    basis = basis_for(problem, BasisSettings(method=method, tolerance=_TOLERANCE), settings.options)
    return Simulation(Planner(problem, basis, settings, scenarios).plan_on(grid)).finish(False)


def _readings(problem: Problem, solution: Solution) -> _Readings:
    """At the end time: the probes, the inflows, the wells' pressures, and those wells' rates that
    are not given. For a well with no radius, u at the well stands in for its pressure."""
    space = fine_space(problem)
    u, inflows = space.vector_of(solution.u), solution.inflow.values()
    found = {
        "probes": {name: float(values[-1]) for name, values in solution.probes.items()},
        "inflow": {s.label: float(v[-1]) for s, v in zip(space.sides, inflows, strict=True)},
        "wells": {},
    }
    for well in problem.wells:
        history = solution.wells[well.name]
        if well.pressure is not None:
            found.setdefault("rates", {})[well.name] = float(history["rate"][-1])
        elif well.radius is not None:
            found["wells"][well.name] = float(history["pressure"][-1])
        else:
            found["wells"][well.name] = space.comm.allreduce(float((space.wells[well.name] @ u)[0]))
    return found


def _scales(plan: Plan, solution: Solution) -> dict[str, float]:
    """The range of u at the start, at the end and in the histories; and the largest flow."""
    space = plan.discrete.space
    fields = [
        space.vector_of(u)[space.valence > 0] for u in (solution.u, solution.at(solution.times[0]))
    ]
    bores = [solution.wells[name] for name in space.bores]
    values = np.concatenate([*fields, *solution.probes.values(), *(w["pressure"] for w in bores)])
    high = space.comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
    low = space.comm.allreduce(values.min(initial=np.inf), MPI.MIN)
    spread = max(high - low, 1e-8 * abs(high), 1e-150)
    flows = abs(
        np.array([*solution.inflow.values(), *(w["rate"] for w in bores), 0 * solution.source])
    )[:, -max(solution.steps, 1) :]
    rounding = 1e-10 * spread * space.roughness**2 / space.size**0.5
    flow = max(
        flows[:, -1].max(), _TRICKLE * max(flows.max(), abs(solution.source).max()), rounding
    )
    return dict.fromkeys(("probes", "wells"), float(spread)) | dict.fromkeys(
        ("inflow", "rates"), float(flow)
    )
