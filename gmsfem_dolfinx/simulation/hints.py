"""What the transient basis is told about the run that it is built for."""

import numpy as np

from ..basis.settings import BasisSettings
from ..basis.transient import Trajectory
from ..fine.forcing import Forcing, evaluate_forcing
from ..fine.reference import fine_method, free_matrix
from ..fine.space import fine_space
from ..parallel.collective import progress
from ..parallel.options import Options
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.linear import Solver, method_options

# With a tolerance; a fixed number of modes takes one state fewer than it has modes.
_STATES = 4


def hints_for(
    problem: Problem, settings: BasisSettings, options: Options
) -> Forcing | Trajectory | None:
    """Collective."""
    if settings.method == "gmsfem":
        return None
    if settings.snapshots == "global":
        return _rough_run(problem, settings, options)
    times = np.linspace(0, settings.end, 9) if settings.end else np.zeros(2)
    return evaluate_forcing(problem, times, [Scenario("")])


def _rough_run(problem: Problem, settings: BasisSettings, options: Options) -> Trajectory:
    """A few long backward Euler steps on the fine grid.

    Loose solves would give as good a basis, but one that depends on the number of ranks.
    """
    assert settings.end is not None
    space, steps = fine_space(problem), max((settings.modes or _STATES + 1) - 1, 1)
    forcing = evaluate_forcing(problem, np.linspace(0, settings.end, steps + 1), [Scenario("")])
    rate, loads = steps / settings.end, forcing.loads()
    matrix = free_matrix(space, rate, 1.0)
    # This keeps a closed part with no storage regular.
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + 1e-13)
    matrix.setDiagonal(diagonal)
    method = fine_method(space.geometry.dim, matrix, many_steps=False) | {"ksp_rtol": 1e-9}
    solver = Solver(matrix, "fine_", method_options("fine_", method, options), options)
    u, states, increment = forcing.initial.at(0), [], None
    for level in range(1, steps + 1):
        last, u = u, np.where(space.dirichlet[:, None], forcing.dirichlet.at(level), u)
        residual = (
            loads.at(level)
            - space.apply(space.stiffness, u)
            - rate * space.apply(space.mass, u - last)
        )
        increment = solver(residual[space.free].T, increment)
        u[space.free] += increment.T
        states.append(u)
        progress.get()("Global snapshots", level, steps)
    return Trajectory(np.hstack(states))
