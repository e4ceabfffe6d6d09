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
    """At the end time: the probes, the inflows, and u where each well puts its rate."""
    space = fine_space(problem)
    u, inflows = solution.u.x.array[: space.owned], solution.inflow.values()
    return {
        "probes": {name: float(values[-1]) for name, values in solution.probes.items()},
        "inflow": {s.label: float(v[-1]) for s, v in zip(space.sides, inflows, strict=True)},
        "wells": {
            name: space.comm.allreduce(float((row @ u)[0])) for name, row in space.wells.items()
        },
    }


def _scales(plan: Plan, solution: Solution) -> dict[str, float]:
    """The range of u at the start, at the end and in the probes; and the largest inflow."""
    space = plan.discrete.space
    fields = [
        u.x.array[: space.owned][space.valence > 0]
        for u in (solution.u, solution.at(solution.times[0]))
    ]
    values = np.concatenate([*fields, *solution.probes.values()])
    high = space.comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
    low = space.comm.allreduce(values.min(initial=np.inf), MPI.MIN)
    spread = max(high - low, 1e-8 * abs(high), 1e-150)
    flows = abs(np.array([*solution.inflow.values(), 0 * solution.source]))[
        :, -max(solution.steps, 1) :
    ]
    rounding = 1e-10 * spread * space.roughness**2 / space.size**0.5
    flow = max(
        flows[:, -1].max(), _TRICKLE * max(flows.max(), abs(solution.source).max()), rounding
    )
    return {"probes": float(spread), "inflow": float(flow), "wells": float(spread)}
