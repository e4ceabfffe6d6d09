"""True errors, from a second run with the same steps: on the fine grid, or on a finer one."""

from collections.abc import Mapping

import numpy as np

from ..accuracy.scales import Errors, Extent, Scales
from ..model.discretization import Discretization
from ..model.fine import FineModel
from ..model.sizes import range_of
from ..model.wells import WellData
from ..parallel.environment import single_threaded
from ..tolerances import NOISE, TRICKLE
from .simulation import Simulation
from .solution import Solution

# An error of order p is 1 / (1 − 2⁻ᵖ) times the change under halving. Rough media have an order
# between 1 and 2, and this is the geometric mean of the two factors, 2 and 4/3.
ERROR_PER_CHANGE = (2 * 4 / 3) ** 0.5

type _Readings = dict[str, dict[str, float]]


@single_threaded
def errors_over_time(run: Simulation, reference: Simulation) -> Errors:
    """Step two fresh runs to the end side by side, and compare them at every level. Collective."""
    operators, grid = run.space, run.grid
    active, offset, first = operators.active, reference.offset, reference.field(less_offset=True)
    # For the error, for u, and for its change.
    norms = np.zeros((3, 2, grid.steps + 1, len(offset)))
    extremes = np.full((3, 2, len(offset)), -np.inf)
    for level in range(1, grid.steps + 1):
        run.advance(level)
        reference.advance(level)
        u = reference.field(less_offset=True)
        error = run.field(less_offset=True) + np.outer(active, run.offset - offset) - u
        for k, one in enumerate((error, u, u - first)):
            norms[k, :, level] = operators.norms(one)
            extremes[k] = np.maximum(extremes[k], operators.extremes(one) * [[-1], [1]])
        if offset.any():
            norms[1, 0, level] = operators.norms(u + np.outer(active, offset))[0]
    own, change = (Extent(norms[k, 0], norms[k, 1], extremes[k] * [[-1], [1]]) for k in (1, 2))
    start, history = abs(operators.extremes(first)).max(axis=0), reference.history()
    scales = Scales.of(operators, own, offset, start, None if grid.steady else change, history)
    missed = abs(run.history().stacked() - history.stacked())[:, 1:].max(axis=1)
    return Errors.relative(scales, norms[0, 1], norms[0, 0], extremes[0].max(axis=0), missed)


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
        return ERROR_PER_CHANGE * abs(first[kind][name] - second[kind][name]) / scales[kind]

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
