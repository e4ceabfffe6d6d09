"""What the transient basis is told about the run that it is built for."""

import numpy as np

from ..basis.settings import BasisSettings
from ..basis.transient import Snapshots
from ..fine.forcing import Forcing, evaluate_forcing
from ..fine.space import fine_space
from ..parallel.collective import progress
from ..parallel.options import Options
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.fine_system import fine_solver
from .costs import Costs

# With a tolerance; a fixed number of modes takes one state fewer than it has modes.
_STATES = 4


def data_for(
    problem: Problem, settings: BasisSettings, options: Options
) -> Forcing | Snapshots | None:
    """The run's loads or a few of its states; nothing for the paper's basis. Collective."""
    if settings.method == "gmsfem":
        return None
    if settings.snapshots == "global":
        return _long_steps(problem, settings, options)
    times = np.linspace(0, settings.end, 9) if settings.end else np.zeros(2)
    return evaluate_forcing(problem, times, [Scenario("")])


def _long_steps(problem: Problem, settings: BasisSettings, options: Options) -> Snapshots:
    """A few long backward Euler steps on the fine grid.

    Loose solves would give as good a basis, but one that depends on the number of ranks.
    """
    assert settings.end is not None
    space, steps = fine_space(problem), max((settings.modes or _STATES + 1) - 1, 1)
    forcing = evaluate_forcing(problem, np.linspace(0, settings.end, steps + 1), [Scenario("")])
    rate = steps / settings.end
    # The trace on the diagonal keeps a closed part with no storage regular.
    matrix = space.A.plus(rate, space.M).plus_diagonal(1e-13 * space.diagonal(space.stiffness))
    solver = fine_solver(space, matrix, Costs(space).solver(steps), options)
    u, states, increment = forcing.initial.at(0), [], None
    for level in range(1, steps + 1):
        last, u = u, np.where(space.dirichlet[:, None], forcing.dirichlet.at(level), u)
        loads = sum(terms.at(level) for terms in forcing.loads())
        residual = loads - space.A(u) - rate * space.M(u - last)
        increment = solver(residual.T * space.free, increment)
        u += increment.T
        states.append(u)
        progress.get()("Global snapshots", level, steps)
    return Snapshots(np.hstack(states))
