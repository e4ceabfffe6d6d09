"""The true errors of a run, against another run that takes the same steps."""

import numpy as np
from mpi4py import MPI

from ..accuracy.norms import Errors, Scales
from ..parallel.collective import reduce_array
from ..parallel.threads import single_threaded
from .simulation import Simulation


@single_threaded
def errors_over_time(run: Simulation, reference: Simulation) -> Errors:
    """Step two fresh runs to the end side by side, and compare them at every level. Collective."""
    space, grid = run.space, run.grid
    active, offset = space.valence > 0, reference.offset
    start = abs(reference.field(less_offset=True)).max(axis=0, initial=0)
    of_error, of_u = np.zeros((2, 2, grid.steps + 1, len(offset)))
    extremes = np.full((3, len(offset)), -np.inf)
    for level in range(1, grid.steps + 1):
        run.advance(level)
        reference.advance(level)
        u = reference.field(less_offset=True)
        error = run.field(less_offset=True) + np.outer(active, run.offset - offset) - u
        of_error[:, level], of_u[:, level] = space.norms(error), space.norms(u)
        if offset.any():
            of_u[0, level] = space.norms(u + np.outer(active, offset))[0]
        found = [
            values.max(axis=0, initial=-np.inf) for values in (-u[active], u[active], abs(error))
        ]
        extremes = np.maximum(extremes, found)
    low, high, worst, start = reduce_array(space.comm, np.vstack([extremes, start]), MPI.MAX)
    scales = Scales.of(space, of_u[0], of_u[1], np.array([-low, high]), offset, start)

    inflows = [one.history().flows[:, 1:] for one in (run, reference)]
    missed, flow = (
        abs(v).max(axis=(0, 1), initial=0) for v in (inflows[0] - inflows[1], inflows[1])
    )
    return Errors(
        of_error[1].max(axis=0) / scales.energy,
        of_error[0].max(axis=0) / scales.l2,
        worst / scales.range,
        missed / scales.inflow(flow),
        of_error[1] / scales.energy_then,
    )
