"""What a run is asked to do, apart from the space that it does it in."""

from collections.abc import Sequence

import numpy as np

from ..coarse.model import Model
from ..coarse.trial import MultiscaleTrial
from ..errors import InputError
from ..fine.floating import Floating
from ..fine.forcing import evaluate_forcing
from ..fine.reference import FreeNodes
from ..fine.space import fine_space
from ..parallel.options import Options, parse_options
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.grid import TimeGrid
from ..stepping.march import March
from ..stepping.schemes import Scheme
from ..stepping.system import System
from .basis import Basis
from .systems import choose_layout, coarse_system, fine_system


class Task:
    """A problem's data on a time grid. Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        grid: TimeGrid,
        scenarios: Sequence[Scenario],
        tolerance: float,
        placement: str,
        options: Options,
    ):
        if not 0 < tolerance < 1:
            raise InputError(f"The time tolerance must lie between 0 and 1: {tolerance}.")
        names = [scenario.name for scenario in scenarios]
        if not names or len(set(names)) < len(names):
            raise InputError("Give at least one scenario, and each a name of its own.")
        self.space, self.grid, self.names = fine_space(problem), grid, names
        self.tolerance, self.placement, self.options = tolerance, placement, parse_options(options)
        self.forcing = evaluate_forcing(problem, grid.times, scenarios)
        self.floating = self.springs = None
        if grid.steady or self.space.comm.allreduce(int((self.space.medium.storage == 0).sum())):
            floating = Floating(self.space, self.forcing, grid.steady)
            if floating.count:
                floating.check_balance(self.forcing)
                self.floating, self.springs = floating, floating.springs()

    def discretize(self, basis: Basis | None, scheme: Scheme) -> tuple[Model, System]:
        """The data and the matrices on a basis or, with none, on the fine grid."""
        trial: FreeNodes | MultiscaleTrial
        if basis is None:
            trial, system = (
                FreeNodes(self.space),
                fine_system(self.space, self.springs, self.forcing, self.options),
            )
        else:
            layout = choose_layout(basis, scheme, self.placement)
            trial = MultiscaleTrial(basis._spaces, layout)
            system = coarse_system(basis, layout, self.springs, self.forcing, scheme, self.options)
        return Model(self.space, self.forcing, trial, self.grid.derivative), system

    def march(
        self, model: Model, system: System, scheme: Scheme, initial: np.ndarray | None = None
    ) -> March:
        load = model.load
        initial = np.zeros((len(self.names), system.rows)) if initial is None else initial
        return March(
            system, self.grid, scheme, load.shapes.T.copy(),
            lambda level: load.coefficients(load.weights[level]), initial, self.tolerance,
        )  # fmt: skip

    def field(self, model: Model, march: March) -> np.ndarray:
        """u now, a column per scenario. A floating piece keeps the amount it started with."""
        u = model.field(march.level, march.z)
        if self.floating is not None and self.grid.steady:
            u += self.floating.offsets(u, self.forcing.initial.at(0))
        return u
