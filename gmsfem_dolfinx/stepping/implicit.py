"""Solve the formula of the time grid at each level, with all unknowns at once.

With δ⁺ = zⁿ − zⁿ⁻¹ and δ⁻ = zⁿ⁻¹ − zⁿ⁻², that is

    (a₀C + (1 − lag) τB) δ⁺ = τ (f − B zⁿ⁻¹) + a₂ C δ⁻.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..algebra.linear import free_dropped
from ..algebra.matrices import Inverse
from ..algebra.modes import Modes
from ..model.model import Model
from ..parallel.jit import kernel
from .stepper import Stepper


class ImplicitStepper(Stepper):
    """It keeps a factor for as long as a later step can use it, if there is room.

    Args:
        steps: how many of the first steps it is to take, besides a last one that is cut short.
        solves: how many each of those makes.
    """

    def __init__(self, model: Model, steps: int, solves: int = 1):
        self.model, self._numbers = model, model.grid.matrix_numbers(model.changes)
        numbers = self._numbers[1:]
        self._uses = solves * np.bincount(numbers[:steps], minlength=numbers.max() + 1)
        self._last_use = np.zeros(len(self._uses), int)
        self._last_use[numbers] = np.arange(1, len(numbers) + 1)
        #: By matrix number: a solver, and the a₀ that its matrix has.
        self._solvers: dict[int, tuple[Inverse, float]] = {}

    def solver(self, level: int) -> tuple[Any, float]:
        """A solver, and what to multiply its solutions by for this level's matrix."""
        grid, matrices = self.model.grid, self.model.matrices
        number, weight = self._numbers[level], grid.stencil[level, 0]
        if number not in self._solvers:
            useful = [kept for kept in self._solvers if self._last_use[kept] > level]
            self.release(sorted(useful, key=lambda k: -self._uses[k])[: matrices.factors_kept - 1])
            # Only a factor that many steps use is worth making quick to apply.
            length, solves = (1 - grid.lag) * grid.lengths[level], max(self._uses[number], 1)
            self._solvers[number] = self.model.solver(level, weight, length, solves), weight
        solver, own_weight = self._solvers[number]
        return solver, own_weight / weight if weight else 1.0

    def release(self, kept: Sequence[int] = ()) -> None:
        """Free all factors but those with these numbers."""
        self._solvers = {number: self._solvers[number] for number in kept}
        if (comm := self.model.matrices.comm).size > 1:
            free_dropped(comm)

    def __call__(self, level: int, z: np.ndarray, last: np.ndarray) -> np.ndarray:
        model, (solve, scale) = self.model, self.solver(level)
        right = model.residual(level, z) * model.grid.lengths[level]
        if oldest := model.grid.stencil[level, 2]:
            right += oldest * model.matrices.mass(last)
        return solve(right if scale == 1 else scale * right, last, z)


@kernel("void(f8[:,:,::1],f8[::1],f8[::1],f8[:,::1],f8)", error_model="numpy")
def _recur(
    y: np.ndarray, mass: np.ndarray, stiffness: np.ndarray, rates: np.ndarray, lag: float
) -> None:
    """Replace the loads y by the states. y' at level n is rates[n] · (yⁿ, yⁿ⁻¹, yⁿ⁻²)."""
    y[0] = 0.0
    for level in range(1, len(y)):
        now, last, older = rates[level]
        for scenario in range(y.shape[1]):
            for k in range(y.shape[2]):
                before = y[level - 1, scenario, k]
                past = last * before + older * y[max(level - 2, 0), scenario, k]
                y[level, scenario, k] -= mass[k] * past + lag * stiffness[k] * before
                y[level, scenario, k] /= now * mass[k] + (1 - lag) * stiffness[k]


def states_of_modes(model: Model) -> np.ndarray | None:
    """All the states in one compiled call, if the model's matrices are diagonal."""
    modes, grid = model.matrices, model.grid
    if not isinstance(modes, Modes) or model.changes:
        return None
    y = np.ascontiguousarray(sum(one.rows(slice(None)) for one in model.loads))
    _recur(y, modes.storage, modes.conductance, grid.stencil / grid.lengths[:, None], grid.lag)
    return y
