"""A problem's data in the terms of a trial space, so that a step touches nothing of fine size.

The solution is u = R Z + k(t). The known part k is the lifting of the Dirichlet values, except at
level 0, where it is the initial state. Then C Z' + B Z = Rᵀ(loads − A k − M k').
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ..fine.forcing import Forcing
from ..fine.space import FineSpace
from ..fine.terms import join


class Trial(Protocol):
    """A trial space: R, Rᵀ, and a way to extend Dirichlet values. Methods are collective."""

    def restrict(self, fine: np.ndarray) -> np.ndarray: ...

    def prolong(self, unknowns: np.ndarray) -> np.ndarray: ...

    def lift(self, data: np.ndarray) -> np.ndarray: ...


class Model:
    """Building it is collective. `derivative` is the time scheme's, along axis 0."""

    def __init__(
        self,
        space: FineSpace,
        forcing: Forcing,
        trial: Trial,
        derivative: Callable[[np.ndarray], np.ndarray],
    ):
        self.space, self.forcing, self.trial, self.derivative = space, forcing, trial, derivative
        given, sides = forcing.dirichlet, len(space.shares)
        lifted = trial.lift(np.column_stack([*space.shares.values(), given.shapes]))
        #: Per Dirichlet side, the test function whose residual is the inflow there.
        self.side_tests = dict(zip(space.shares, lifted.T[:sides], strict=True))
        self._lifting = replace(given, shapes=lifted[:, sides:])
        later = self._lifting.weighted(given.weights * (np.arange(len(given.weights)) > 0)[:, None])
        self.known = join([later, forcing.initial])
        rates = self.known.weighted(-derivative(self.known.weights))
        opposite = later.weighted(-later.weights)
        #: The summands of loads − A k − M k'.
        self.fine_loads = [
            forcing.sources,
            *forcing.side_loads.values(),
            opposite.mapped(partial(space.apply, space.stiffness)),
            *(change.times(space, opposite) for change in forcing.transfer),
            rates.mapped(partial(space.apply, space.mass)),
        ]
        self.load = join([terms.mapped(trial.restrict) for terms in self.fine_loads])

    def initial_load(self) -> np.ndarray:
        """RᵀM(u₀ − lifting), a row per scenario: the right side of the initial projection."""
        state = self.forcing.initial.at(0) - self._lifting.at(0)
        return self.trial.restrict(self.space.apply(self.space.mass, state)).T.copy()

    def field(self, level: int, z: np.ndarray) -> np.ndarray:
        """u as a fine vector, a column per scenario, from the state's rows."""
        return self.trial.prolong(z.T) + self.known.at(level)
