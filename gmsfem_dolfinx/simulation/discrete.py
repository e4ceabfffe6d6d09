"""A problem on its fine space and its time grid, before a basis is chosen."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ..accuracy.time_error import finer_parts
from ..coarse.lifted import LiftedLoads
from ..coarse.space import CoarseSpace
from ..coarse.trial_space import CoarseTrialSpace, FineTrialSpace, TrialSpace
from ..errors import InputError
from ..fine.floating import Floating
from ..fine.forcing import evaluate_forcing
from ..fine.space import FineSpace
from ..parallel.environment import require_memory
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..problem.schedule import Schedule
from ..stepping.fine_system import FineSystem
from ..stepping.grid import TimeGrid
from ..stepping.integrator import TimeIntegrator
from ..stepping.schemes import Corrected, Scheme, Split
from .costs import Costs
from .settings import RunSettings
from .systems import choose_layout, coarse_system, solution_norms


class DiscreteProblem:
    """The data of all scenarios at every time level. Every method is collective.

    The `offset` of `Forcing` is found from the data unless it is given.
    """

    def __init__(
        self,
        problem: Problem,
        space: FineSpace,
        grid: TimeGrid,
        scenarios: Sequence[Scenario],
        settings: RunSettings,
        schedule: Schedule | None = None,
        offset: np.ndarray | None = None,
    ):
        self.names = names = [scenario.name for scenario in scenarios]
        if not names or len(set(names)) < len(names):
            raise InputError("Give at least one scenario, and each a name of its own.")
        columns = (len(problem.probes) + len(problem.wells) + len(space.bores) + 10) * len(
            scenarios
        )
        what = f"The history of {grid.steps:,} steps"
        require_memory(space.comm, 96 * columns * grid.steps, what, "Take larger steps.")
        self.problem, self.space, self.grid, self.scenarios = problem, space, grid, scenarios
        self.settings, self.options = settings, settings.options
        self.schedule = schedule or Schedule(problem, space.sampler, scenarios, grid.times[-1])
        #: The grid on which the error of the time scheme is estimated, if it is.
        self.finer = None
        if not grid.steady and (settings.estimate or settings.is_automatic):
            self.finer = grid.finer(finer_parts(grid), self.schedule.jumps)
        self.forcing = evaluate_forcing(problem, space, grid, scenarios, offset, self.finer)
        self.costs = Costs(space)
        self.floating = self.springs = None
        if grid.steady or space.comm.allreduce(int((space.medium.storage == 0).sum())):
            floating = Floating(space, self.forcing, grid.steady)
            if floating.count:
                floating.check_balance(self.forcing)
                self.floating, self.springs = floating, floating.springs()

    def with_offset(self, offset: np.ndarray) -> "DiscreteProblem":
        return DiscreteProblem(
            self.problem,
            self.space,
            self.grid,
            self.scenarios,
            self.settings,
            self.schedule,
            offset,
        )

    def warnings(self) -> list[str]:
        """Where the mesh, the data or the output times may not be what the user meant."""
        if self.grid.steady:
            return [*self.space.warnings]
        found = self.space.warnings + self.schedule.warnings(self.grid.times)
        if left_out := len(self.settings.output_times or ()) - len(self.settings.outputs()):
            found.append(
                f"{left_out} of output.times lie outside the run, from t = {self.grid.start:g} to "
                f"{self.grid.end:g}, and get no field."
            )
        return found

    @cached_property
    def fine_system(self) -> FineSystem:
        choose = partial(self.costs.solver, each=len(self.names))
        return FineSystem(
            self.space,
            self.springs,
            self.forcing.additions,
            choose,
            self.options,
            self.costs.factors_kept(),
        )

    def trial(self, basis: CoarseSpace | None, scheme: Scheme) -> TrialSpace:
        if basis is None or basis.method == "fine":
            return FineTrialSpace(self.space)
        return CoarseTrialSpace(
            basis.functions, choose_layout(basis, scheme, self.settings.placement)
        )

    def lifted(self, trial: TrialSpace) -> LiftedLoads:
        return LiftedLoads(self.space, self.forcing, self.grid, trial.lift)

    def integrator(
        self, basis: CoarseSpace | None, trial: TrialSpace, lifted: LiftedLoads, scheme: Scheme
    ) -> TimeIntegrator:
        """The state at level 0, ready to step."""
        if isinstance(trial, FineTrialSpace):
            kind = self.costs.solver(self.grid.steps, len(self.names))
            self.costs.require_solver(kind, "The fine solve", "Use more machines, or leave it out.")
            loads = [terms.mapped(trial.restrict) for terms in lifted.loads]
            initial = np.zeros((len(self.names), self.space.owned))
            return TimeIntegrator(
                self.fine_system, self.grid, scheme, loads, initial, self.settings.tolerance
            )
        assert basis is not None
        system = coarse_system(
            basis, trial.layout, self.springs, self.forcing, scheme, self.options
        )
        initial = np.zeros((len(self.names), system.rows))
        if isinstance(scheme, Split):
            initial = trial.restrict(lifted.initial_load()).T.copy()
        loads = [lifted.projected(trial.restrict)]
        norms = (
            solution_norms(basis, trial, system, lifted) if isinstance(scheme, Corrected) else []
        )
        return TimeIntegrator(
            system, self.grid, scheme, loads, initial, self.settings.tolerance, norms
        )

    def settle(self, u: np.ndarray) -> np.ndarray:
        """In the steady state, shift each floating piece to keep the amount it started with."""
        if self.floating is not None and self.grid.steady:
            return u + self.floating.offsets(u, self.forcing.initial.at(0))
        return u
