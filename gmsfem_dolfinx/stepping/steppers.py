"""One step of each scheme. States have a row per scenario.

With δ⁺ = Zⁿ⁺¹ − Zⁿ, δ⁻ = Zⁿ − Zⁿ⁻¹ and r = τ (fⁿ⁺¹ − B Zⁿ), a stepper maps (r, δ⁻) to δ⁺.
"""

import numpy as np

from .coarse_system import CoarseSystem, block_nest
from .fine_system import FineSystem
from .grid import TimeGrid
from .linear import Operator, Solver, free_dropped
from .schemes import Split

_MOST_REFINEMENTS = 5
# The share of u that an iterative fine step may get wrong.
_SETTLED = 1e-12


class Unsplit:
    """Backward Euler, BDF2 and the steady state: (a₀C + τB) δ⁺ = r + a₂ C δ⁻.

    It takes the first `steps` of the grid, and a last one that is cut short. A factor is kept for
    as long as a later step can use it, if the system has room for it.
    """

    def __init__(self, system: CoarseSystem | FineSystem, grid: TimeGrid, steps: int):
        self.system, self.grid = system, grid
        self._numbers = grid.matrix_numbers([change for _, change in system.varying])
        numbers = self._numbers[1:]
        self._uses = np.bincount(numbers[:steps], minlength=numbers.max() + 1)
        self._last_use = np.zeros(len(self._uses), int)
        self._last_use[numbers] = np.arange(1, len(numbers) + 1)
        #: By matrix number: a solver, and the a₀ that its matrix has.
        self._solvers: dict[int, tuple[Solver, float]] = {}

    def solver(self, level: int) -> tuple[Solver, float]:
        """A solver, and what to multiply its solutions by for this level's matrix."""
        grid, system = self.grid, self.system
        number, weight = self._numbers[level], grid.stencil[level, 0]
        if number not in self._solvers:
            useful = [kept for kept in self._solvers if self._last_use[kept] > level]
            useful = sorted(useful, key=lambda kept: -self._uses[kept])[: system.factors_kept - 1]
            self._solvers = {kept: self._solvers[kept] for kept in useful}
            free_dropped(system.comm)
            # Only a factor that many steps use is worth making quick to apply.
            solves = max(self._uses[number], 1)
            self._solvers[number] = system.solver(weight, grid.lengths[level], solves), weight
        solver, own_weight = self._solvers[number]
        return solver, own_weight / weight if weight else 1.0

    def release(self) -> None:
        """Free the factors."""
        self._solvers = {}
        free_dropped(self.system.comm)

    def __call__(
        self, level: int, z: np.ndarray, residual: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        if lag := self.grid.stencil[level, 2]:
            residual = residual + lag * self.system.mass(last)
        system, (solve, scale) = self.system, self.solver(level)
        if isinstance(system, FineSystem) and solve.ksp.pc.type == "gamg":
            # Multigrid's norm is that of the error. As u settles, its steps need less and less.
            solve.ksp.setTolerances(atol=_SETTLED * np.sqrt(system.dot(z, z).min()) + 1e-300)
        increment = solve(residual if scale == 1 else scale * residual, last)
        weight, length = self.grid.stencil[level, 0], self.grid.lengths[level]
        if isinstance(system, FineSystem) and system.needs_refinement(weight / length):
            for _ in range(_MOST_REFINEMENTS):
                image = weight * system.mass(increment) + length * system.stiffness(increment)
                correction = solve(scale * (residual - image))
                increment += correction
                # The next correction would be smaller by as much again.
                if (
                    system.dot(correction, correction) <= 1e-8 * system.dot(increment, increment)
                ).all():
                    break
        return increment


class SplitStep:
    """(μC₁ + τσB₁) δ⁺ = r − (C − μC₁) δ⁻; or, symmetric, δ⁺ = δ⁻ + P⁻¹(r − K δ⁻).

    C₁ and B₁ are the diagonal blocks, or the lower triangle with half of them. P is a forward and
    a backward block sweep on K = C + τB.
    """

    def __init__(self, system: CoarseSystem, scheme: Split, step: float):
        (mu, sigma), fields = scheme.weights, system.fields(scheme.blocks)
        everything = np.ones((len(fields), len(fields)))
        diagonal = np.eye(len(fields))
        part, sweep = {
            "diagonal": (diagonal, "additive"),
            "triangular": (np.tril(everything) - diagonal / 2, "multiplicative"),
            "symmetric": (everything, "symmetric_multiplicative"),
        }[scheme.coupling]
        self.symmetric = scheme.coupling == "symmetric"
        implicit = block_nest(system.combination(mu, step * sigma, factored=True), fields, part)
        self.solver = system.block_solver(implicit, fields, sweep, approximate=self.symmetric)
        lagged = (
            system.combination(1, step)
            if self.symmetric
            else block_nest(system.C, fields, 1 - mu * part)
        )
        self.lagged = Operator(lagged)

    def __call__(
        self, level: int, z: np.ndarray, residual: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        increment = self.solver(residual - self.lagged(last))
        return increment + last if self.symmetric else increment
