"""A problem's data as loads, which a trial space projects once.

The solution is u = R Z + k(t) + offset. The known part k is the lifting of the Dirichlet values,
except at level 0, where it is the initial state. Then C Z' + B Z = Rᵀ(loads − A k − M k').
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..fine.forcing import Forcing
from ..fine.space import FineSpace
from ..fine.terms import Terms, join
from ..stepping.grid import TimeGrid


class LiftedLoads:
    """`lift` extends Dirichlet values into the domain. Every method is collective."""

    def __init__(
        self,
        space: FineSpace,
        forcing: Forcing,
        grid: TimeGrid,
        lift: Callable[[np.ndarray], np.ndarray],
    ):
        self.space, self.forcing, self.grid = space, forcing, grid
        given, sides = forcing.dirichlet, len(space.shares)
        self._lifted = lifted = lift(np.column_stack([*space.shares.values(), given.shapes]))
        #: Per Dirichlet side, the test function whose residual is the inflow there.
        self.side_tests = dict(zip(space.shares, lifted.T[:sides], strict=True))
        self._lifting = replace(given, shapes=lifted[:, sides:])
        #: The lifting from level 1 on.
        self.lifting = later = self._lifting.weighted(
            given.weights * (np.arange(len(given.weights)) > 0)[:, None]
        )
        self.known = join([later, forcing.initial])
        rates = self.known.weighted(-grid.derivative(self.known.weights))
        opposite = later.weighted(-later.weights)
        loads = [
            *forcing.loads(),
            *(change.times(space, opposite) for change in forcing.additions),
            *([opposite.mapped(space.A)] if opposite.column.size else []),
            *([rates.mapped(space.M)] if rates.column.size else []),
        ]
        #: The summands of loads − A k − M k'. There is at least one.
        self.loads = [terms for terms in loads if terms.column.size] or loads[:1]

    def on_finer(self, grid: TimeGrid) -> "LiftedLoads":
        """The loads of the forcing's finer `grid`, with the same lifting."""
        assert self.forcing.finer is not None
        lifted = self._lifted
        return LiftedLoads(self.space, self.forcing.finer, grid, lambda data: lifted)

    def projected(self, restrict: Callable[[Any], np.ndarray]) -> Terms:
        return join([terms.mapped(restrict) for terms in self.loads])

    def initial_load(self) -> np.ndarray:
        """M(u₀ − lifting), a column per scenario: Rᵀ of it is the initial projection's load."""
        return self.space.M(self.forcing.initial.at(0) - self._lifting.at(0))

    def known_at(self, level: int) -> np.ndarray:
        return (self.lifting if level else self.forcing.initial).at(level)
