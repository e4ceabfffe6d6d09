"""What a run is asked to do, apart from the space that it does it in."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ..coarse.model import Model
from ..coarse.trial import FineTrial, MultiscaleTrial, Trial
from ..errors import InputError, unknown
from ..fine.floating import Floating
from ..fine.forcing import evaluate_forcing
from ..fine.space import fine_space
from ..parallel.options import Options, parse_options
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.fine_system import FineSystem
from ..stepping.grid import TimeGrid
from ..stepping.march import March
from ..stepping.schemes import Scheme, Split
from .basis import Basis
from .costs import Costs
from .systems import PLACEMENTS, choose_layout, coarse_system


class Task:
    """A problem's data on a time grid. Every method is collective.

    The `offset` of `Forcing` is found from the data unless it is given.
    """

    def __init__(
        self,
        problem: Problem,
        grid: TimeGrid,
        scenarios: Sequence[Scenario],
        tolerance: float,
        placement: str,
        options: Options,
        offset: np.ndarray | None = None,
    ):
        if not 0 < tolerance < 1:
            raise InputError(f"The time tolerance must lie between 0 and 1: {tolerance}.")
        if placement not in PLACEMENTS:
            raise unknown("placement", placement, PLACEMENTS)
        names = [scenario.name for scenario in scenarios]
        if not names or len(set(names)) < len(names):
            raise InputError("Give at least one scenario, and each a name of its own.")
        self.problem, self.space, self.grid, self.names = problem, fine_space(problem), grid, names
        self.tolerance, self.placement, self.options = tolerance, placement, parse_options(options)
        self.forcing = evaluate_forcing(problem, grid.times, scenarios, offset)
        self.costs = Costs(self.space)
        self.floating = self.springs = None
        if grid.steady or self.space.comm.allreduce(int((self.space.medium.storage == 0).sum())):
            floating = Floating(self.space, self.forcing, grid.steady)
            if floating.count:
                floating.check_balance(self.forcing)
                self.floating, self.springs = floating, floating.springs()

    @cached_property
    def fine_system(self) -> FineSystem:
        choose = partial(self.costs.solver, each=len(self.names))
        return FineSystem(self.space, self.springs, self.forcing.transfer, choose, self.options)

    def trial(self, basis: Basis | None, scheme: Scheme) -> Trial:
        if basis is None or basis.method == "fine":
            return FineTrial(self.space)
        return MultiscaleTrial(basis._functions, choose_layout(basis, scheme, self.placement))

    def model(self, trial: Trial) -> Model:
        return Model(self.space, self.forcing, self.grid, trial.lift)

    def march(self, basis: Basis | None, trial: Trial, model: Model, scheme: Scheme) -> March:
        """The state at level 0, ready to step."""
        if isinstance(trial, FineTrial):
            kind = self.costs.solver(self.grid.steps, len(self.names))
            self.costs.require_solver(kind, "The fine solve", "Use more machines, or leave it out.")
            loads = [terms.mapped(trial.restrict) for terms in model.loads]
            initial = np.zeros((len(self.names), self.space.owned))
            return March(self.fine_system, self.grid, scheme, loads, initial, self.tolerance)
        assert basis is not None
        system = coarse_system(
            basis, trial.layout, self.springs, self.forcing, scheme, self.options
        )
        initial = np.zeros((len(self.names), system.rows))
        if isinstance(scheme, Split):
            initial = trial.restrict(model.initial_load()).T.copy()
        loads = [model.projected(trial.restrict)]
        return March(system, self.grid, scheme, loads, initial, self.tolerance)

    def settle(self, u: np.ndarray) -> np.ndarray:
        """In the steady state, shift each floating piece to keep the amount it started with."""
        if self.floating is not None and self.grid.steady:
            return u + self.floating.offsets(u, self.forcing.initial.at(0))
        return u
