"""The system that a scheme steps: on the fine grid, on a basis, or for one sample."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.matrices import Inverse, Matrices, Weights
from ..algebra.time_grid import TimeGrid
from .lifting import Lifting
from .outputs import Outputs
from .space import Space


@dataclass(eq=False, repr=False)
class Model:
    """C z' + B(t) z = f(t) at the levels of a `grid`, from z = 0. Every method is collective.

    A state z has a row for each scenario.
    """

    grid: TimeGrid
    matrices: Matrices
    #: Their sum is f, as the grid's formula has it. It carries the initial state too.
    loads: Sequence[Any]
    #: For each part of B that varies, its weight at every level.
    changes: Sequence[np.ndarray] = ()
    #: For a model that stands for a field u = R z + k: the R, and the known part k.
    space: Space = field(init=False)
    lifting: Lifting = field(init=False)
    # The loads of some levels from a first one. Summing them at once reads the shapes only once.
    _ready: tuple[int, Any] = 0, ()

    @staticmethod
    def on(space: Space, lifting: Lifting, matrices: Matrices) -> "Model":
        """The model of the field that `lifting` belongs to, from its `matrices` on a `space`."""
        loads = space.project_loads(lifting.loads)
        model = Model(lifting.grid, matrices, loads, lifting.forcing.changes())
        model.space, model.lifting = space, lifting
        return model

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.lifting)

    @cached_property
    def initial_load(self) -> np.ndarray:
        """RᵀM(u₀ − lifting). The initial state's projection solves C z⁰ = this."""
        start = self.lifting.known_at(0) - self.lifting.values.at(0)
        return self.space.restrict(self.lifting.products.M(start)).T.copy()

    def zero(self) -> np.ndarray:
        """The state at level 0."""
        return np.zeros((self.loads[0].scenarios, self.matrices.rows))

    def weights(self, level: int) -> Weights:
        return tuple(change[level] for change in self.changes) if self.changes else ()

    def load(self, level: int) -> np.ndarray:
        first, ready = self._ready
        if not first <= level < first + len(ready):
            count = int(np.clip(4e6 // (1 + self.loads[0].scenarios * self.matrices.rows), 1, 32))
            first, ready = level, sum(one.rows(slice(level, level + count)) for one in self.loads)
            self._ready = first, ready
        return ready[level - first]

    def residual(self, level: int, z: np.ndarray) -> np.ndarray:
        """f − B z for the step to `level`. Both are blended over the step, if the formula lags."""
        weights, lag = self.weights(level), self.grid.lag
        if lag and weights:
            weights = tuple(np.average([weights, self.weights(level - 1)], 0, [1 - lag, lag]))
        return self.load(level) - self.matrices.stiffness(z, weights)

    def solver(self, level: int, c: float, b: float, solves: int = 1) -> Inverse:
        """The inverse of c C + b B with the B of a level, for about so many solves."""
        return self.matrices.solver(c, b, self.weights(level), solves)

    def part_of_step(self, level: int, share: float) -> "Model":
        """For exact integration: the model whose one step is a share of that to a level."""
        grid, rows, length = self.grid, [0, level], share * self.grid.lengths[level]
        part = TimeGrid(np.array([0, length]), np.array([length]), grid.formula)
        scales = share ** np.arange(-1.0, grid.formula.points)[:, None]
        loads = [one.with_moments(scales * one.moments[rows]) for one in self.loads]
        return Model(part, self.matrices, loads, [change[rows] for change in self.changes])

    def residuals(self, states: np.ndarray) -> np.ndarray:
        """f − B z − C z' for the `states` of all levels, indexed [level, scenario, row]."""
        rows, shape = states.reshape(-1, states.shape[2]), states.shape
        stiff, *parts = (one.reshape(shape) for one in self.matrices.stiffness_parts(rows))
        for part, change in zip(parts, self.changes, strict=True):
            stiff = stiff + change[:, None, None] * part
        stored = self.grid.derivative(self.matrices.mass(rows).reshape(shape))
        return sum(one.rows(slice(None)) for one in self.loads) - self.grid.blended(stiff) - stored
