"""Build local functions, after finding what they need to know of the run."""

import numpy as np

from ..basis.build import build_local_functions
from ..basis.functions import Functions
from ..basis.global_functions import GlobalFunctions
from ..basis.settings import BasisSettings
from ..basis.transient import Snapshots
from ..coarse.space import CoarseSpace
from ..fine.forcing import Forcing, evaluate_forcing
from ..fine.space import FineSpace
from ..parallel.clock import Clock
from ..parallel.options import Options
from ..parallel.progress import progress
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.fine_system import fine_solver
from ..stepping.grid import TimeGrid
from ..stepping.linear import free_dropped
from .costs import Costs
from .steady_start import with_steady_starts

# With a tolerance; a fixed number of modes takes one state fewer than it has modes.
_STATES = 4


def local_basis(
    problem: Problem, space: FineSpace, settings: BasisSettings, options: Options, clock: Clock
) -> CoarseSpace:
    """The local functions of resolved `settings`. Collective."""
    Costs(space).require_local_functions(settings)
    with clock("offline"):
        data = data_for(problem, space, settings, options)
        local = build_local_functions(space, settings, data, options)
    free_dropped(space.comm)
    return CoarseSpace(Functions(local, GlobalFunctions.none(space)), settings, clock)


def data_for(
    problem: Problem, space: FineSpace, settings: BasisSettings, options: Options
) -> Forcing | Snapshots | None:
    """The run's loads or a few of its states; nothing for the paper's basis."""
    if settings.method == "gmsfem":
        return None
    scenarios, start = (
        with_steady_starts(problem, space, [Scenario("")], options),
        space.sampler.timeline.start,
    )
    if settings.end is None:
        return evaluate_forcing(problem, space, TimeGrid.steady_state(start), scenarios)
    steps = max((settings.modes or _STATES + 1) - 1, 1) if settings.snapshots == "global" else 8
    grid = TimeGrid.listed(start + np.linspace(0, settings.end, steps + 1))
    forcing = evaluate_forcing(problem, space, grid, scenarios)
    return _long_steps(space, forcing, grid, options) if settings.snapshots == "global" else forcing


def _long_steps(space: FineSpace, forcing: Forcing, grid: TimeGrid, options: Options) -> Snapshots:
    """A few long backward Euler steps on the fine grid.

    Loose solves would give as good a basis, but one that depends on the number of ranks.
    """
    steps, rate = grid.steps, grid.steps / grid.duration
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
