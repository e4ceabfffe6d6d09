"""True errors, from a second run with the same steps: on the fine grid, or on a finer one."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from ..accuracy.scales import Errors, Scales, range_of
from ..model.discretization import Discretization
from ..model.fine import FineModel
from ..model.wells import WellData
from ..parallel.collective import reduce_array
from ..parallel.environment import single_threaded
from ..tolerances import NOISE, TRICKLE
from .simulation import Simulation
from .solution import Solution

# An error of order p is 1 / (1 − 2⁻ᵖ) times the change under halving. Rough media have an order
# between 1 and 2, and this is the geometric mean of the two factors, 2 and 4/3.
_ERROR_PER_CHANGE = (2 * 4 / 3) ** 0.5

type _Readings = dict[str, dict[str, float]]


@single_threaded
def errors_over_time(run: Simulation, reference: Simulation) -> Errors:
    """Step two fresh runs to the end side by side, and compare them at every level. Collective."""
    operators, grid = run.space, run.grid
    active, offset = operators.active, reference.offset
    start = abs(reference.field(less_offset=True)).max(axis=0, initial=0)
    of_error, of_u = np.zeros((2, 2, grid.steps + 1, len(offset)))
    extremes = np.full((3, len(offset)), -np.inf)
    for level in range(1, grid.steps + 1):
        run.advance(level)
        reference.advance(level)
        u = reference.field(less_offset=True)
        error = run.field(less_offset=True) + np.outer(active, run.offset - offset) - u
        of_error[:, level], of_u[:, level] = operators.norms(error), operators.norms(u)
        if offset.any():
            of_u[0, level] = operators.norms(u + np.outer(active, offset))[0]
        found = [*operators.extremes(u) * [[-1], [1]], abs(error).max(axis=0, initial=0)]
        extremes = np.maximum(extremes, found)
    low, high, worst, start = reduce_array(operators.comm, np.vstack([extremes, start]), MPI.MAX)
    scales = Scales.of(operators, of_u[0], of_u[1], np.array([-low, high]), offset, start)

    inflows = [one.history().flows[:, 1:] for one in (run, reference)]
    missed = abs(inflows[0] - inflows[1]).max(axis=(0, 1), initial=0)
    flow = abs(inflows[1]).max(axis=(0, 1), initial=0)
    return Errors.relative(scales, of_error[1], of_error[0], worst, missed / scales.inflow(flow))


def grid_errors(
    model: FineModel, own: Solution, finer: Discretization, other: Solution
) -> _Readings:
    """A solution's relative errors at the end, from the `other` on a `finer` grid. Collective."""
    discretization, wells = model.discretization, model.forcing.well_data
    first, second = _readings(discretization, wells, own), _readings(finer, wells, other)
    # The range of u at the start, at the end and in the histories; and the largest flow.
    operators, gauged = model.operators, [own.wells[name] for name in model.operators.gauged_wells]
    fields = np.column_stack([*map(discretization.vector_of, (own.u, own.at(own.times[0])))])
    pressures = [well["pressure"] for well in gauged]
    values = np.concatenate([*operators.extremes(fields), *own.probes.values(), *pressures])
    spread = float(range_of(values.min(), values.max()))
    flows = abs(np.array([*own.inflow.values(), *(w["rate"] for w in gauged), 0 * own.source]))
    flows = flows[:, -max(own.steps, 1) :]
    rounding = NOISE * spread * operators.roughness**2 / operators.size**0.5
    trickle = TRICKLE * max(flows.max(), abs(own.source).max())
    flow = float(max(flows[:, -1].max(), trickle, rounding))
    scales = {"probes": spread, "wells": spread, "inflow": flow, "rates": flow}

    def error(kind: str, name: str) -> float:
        return _ERROR_PER_CHANGE * abs(first[kind][name] - second[kind][name]) / scales[kind]

    return {kind: {name: error(kind, name) for name in names} for kind, names in first.items()}


def _readings(
    discretization: Discretization, wells: Mapping[str, WellData], solution: Solution
) -> _Readings:
    """At the end time: the probes, the inflows, the wells' pressures, and the rates not given.

    For a well with no radius, u at the well stands in for its pressure.
    """
    operators, u = discretization.operators, discretization.vector_of(solution.u)
    found = {
        "probes": {name: float(values[-1]) for name, values in solution.probes.items()},
        "inflow": {name: float(v[-1]) for name, v in operators.by_label(solution.inflow).items()},
        "wells": {},
    }
    for name, history in solution.wells.items():
        if wells[name].is_held:
            found.setdefault("rates", {})[name] = float(history["rate"][-1])
        elif "pressure" in history:
            found["wells"][name] = float(history["pressure"][-1])
        else:
            found["wells"][name] = operators.comm.allreduce(float((operators.wells[name] @ u)[0]))
    return found
