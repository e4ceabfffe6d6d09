"""The model of a discretization on the fine grid, from which all others are projected."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..algebra.linear import free_dropped
from ..algebra.terms import Terms
from ..algebra.time_grid import TimeGrid
from ..errors import InputError
from ..parallel.environment import require_memory
from ..parallel.options import Options
from ..problem.conditions import Scenario
from .discretization import Discretization
from .fine_matrices import FineMatrices, ShiftedSolver
from .floating import Floating
from .lifting import Lifting, Products
from .model import Model
from .space import FineGrid, Space

# A solver serves other steps too, up to this factor between its shift and theirs. The rounds grow
# with the root of that factor, so beyond it a new solver is the cheaper.
_SHIFT_RANGE = 8


class FineModel(Model):
    """M u' + A(t) u = f(t) for all scenarios. Building it and every method are collective.

    Args:
        finer: a grid on which the data are wanted too, to estimate the error of the steps.
        offset: that of `Forcing`, which is found from the data unless it is given.
    """

    def __init__(
        self,
        discretization: Discretization,
        grid: TimeGrid,
        scenarios: Sequence[Scenario],
        options: Options,
        finer: TimeGrid | None = None,
        offset: np.ndarray | None = None,
    ):
        self.names = names = [scenario.name for scenario in scenarios]
        if not names or len(set(names)) < len(names):
            raise InputError("Give at least one scenario, and each a name of its own.")
        self.operators = operators = discretization.operators
        columns = (operators.gauges.shape[1] + len(operators.wells) + 10) * len(names)
        what = f"The history of {grid.steps:,} steps"
        numbers = columns * (12 * grid.sampled.steps + (5 * finer.steps if finer else 0))
        require_memory(operators.comm, 8 * numbers, what, "Take larger steps.")
        self.discretization, self.grid, self.finer = discretization, grid, finer
        self.scenarios, self.options, self.space = scenarios, options, FineGrid(operators)
        forcing = discretization.forcing(grid.sampled, scenarios, offset, finer)
        self.forcing = forcing = forcing.at_levels(grid)
        if forcing.sources.scenarios != len(names):
            raise InputError(
                f"The discretization does not give the data of {len(names)} scenarios."
            )
        self.floating = springs = None
        if grid.steady or operators.comm.allreduce(int((operators.mass.totals() == 0).sum())):
            floating = Floating(operators, forcing, grid.steady)
            if floating.count:
                floating.check_balance(forcing)
                self.floating, springs = floating, floating.springs()
        self.matrices: FineMatrices = FineMatrices(
            operators, springs, forcing.additions, len(names), options
        )
        #: The one solver with A + sM, once an estimate has needed it.
        self.shifted: ShiftedSolver | None = None
        self.changes, self.costs = forcing.changes(), self.matrices.costs

    @cached_property
    def lifting(self) -> Lifting:  # type: ignore[override]
        return self.lifting_for(self.space)

    @cached_property
    def loads(self) -> list[Terms]:  # type: ignore[override]
        return self.space.project_loads(self.lifting.loads)

    def lifting_for(self, space: Space) -> Lifting:
        fine = self.operators
        matrices = fine.M, fine.A, fine.energy_product, fine.transfers, fine.shares
        ones = fine.active * 1.0
        products = Products(fine.comm, *matrices, ones, fine.labels, fine.probes, fine.gauges)
        return Lifting(products, self.forcing, self.grid, space.lift)

    def project(self, space: Space, lifting: Lifting | None = None) -> Model:
        """The Galerkin model on a space. Its `lifting` may be given, if it is known already."""
        lifting = lifting or self.lifting_for(space)
        return Model.on(space, lifting, space.project_matrices(self.matrices))

    def with_offset(self, offset: np.ndarray) -> "FineModel":
        same = self.discretization, self.grid, self.scenarios, self.options, self.finer
        return FineModel(*same, offset)

    def release_solver(self, heir: "FineModel | None" = None) -> None:
        """Free the `shifted` solver, or hand it on to the same run on other steps if it suits."""
        ratio = self.shifted.shift / heir.grid.shift if self.shifted and heir else 0
        if heir and 1 / _SHIFT_RANGE <= ratio <= _SHIFT_RANGE:
            heir.shifted = self.shifted
        self.shifted = None
        free_dropped(self.operators.comm)

    def settle(self, u: np.ndarray) -> np.ndarray:
        """In the steady state, shift each floating piece to keep the amount it started with."""
        if self.floating is not None and self.grid.steady:
            return u + self.floating.offsets(u, self.forcing.initial.at(0))
        return u
