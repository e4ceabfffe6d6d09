"""The first functions of a global basis: those that carry Dirichlet values and balance mass."""

import numpy as np

from ..basis.global_functions import GlobalFunctions
from ..fine.forcing import Forcing
from ..fine.terms import inner
from .solver import ShiftedSolver
from .span import Span, unit_directions


def seed_functions(solver: ShiftedSolver, forcing: Forcing, accuracy: float) -> GlobalFunctions:
    """The functions that a global basis starts with. Collective.

    For each shape d of the Dirichlet values, and each side's indicator, there is the function that
    makes d harmonic for K. The last one is 1 less the harmonic extension of 1: testing the equation
    with it is the mass balance.
    """
    space, system = solver.space, solver.system
    span = Span(space, [space.M, system.fixed_part], solver.shift, np.empty((space.owned, 0)))
    if space.shares:
        data = np.column_stack([*space.shares.values(), forcing.dirichlet.shapes])
        gram = inner(space.comm, data, data)
        data = data @ unit_directions(gram, np.diagonal(gram))
        loads = (space.A(data) + solver.shift * space.M(data)) * space.free[:, None]
        span.extend(solver(loads, accuracy))
    lifted = span.as_functions().lift(space.dirichlet[:, None] * 1.0) if space.shares else 0.0
    span.extend((1 - lifted) * space.free[:, None])
    return span.as_functions()
