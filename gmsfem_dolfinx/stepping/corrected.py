"""The corrected step: conjugate gradients on K δ⁺ = r, preconditioned by K's diagonal blocks P.

It starts from δ⁻, so the first iteration is a split step with the best length. The residual that a
step leaves is added to that of the next. So the steps' errors do not add up, and the run is off by
about the error of its last two solves.

The iterations can stall for a while, so their progress says little about the error. The test for
stopping uses a bound of Gauss–Radau type instead: ‖error‖²_K ≤ rᵀP⁻¹r / (λ g). Here g = 1 + β g
follows the iterations' β from g = 1, and λ is the least eigenvalue of P⁻¹K. The least Ritz value of
all solves so far stands in for λ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..errors import RunError
from .coarse_system import EXCESS, CoarseSystem, block_nest
from .grid import TimeGrid
from .linear import Operator
from .norms import SquaredNorm
from .schemes import Corrected

_MOST_ITERATIONS = 5000
# The share of the tolerance that one step may leave, since two such errors can add up.
_SHARE = 0.5
# The norms of u cost as much as an iteration and change slowly, so they are renewed only so often.
_MEASURE_EVERY = 8


class Memory(NamedTuple):
    """What one corrected step hands on to the next."""

    #: The residual that it has left.
    unsolved: np.ndarray | float = 0.0
    least_eigenvalue: float = 1.0


class CorrectedStep:
    """Maps (r, δ⁻) to δ⁺, as the other steppers do.

    Args:
        norms: those of u in the storage and in the diffusion, which the tolerance is relative to.
    """

    def __init__(
        self,
        system: CoarseSystem,
        scheme: Corrected,
        grid: TimeGrid,
        tolerance: float,
        norms: Sequence[SquaredNorm],
    ):
        assert scheme.blocks is not None
        self.system, self.grid, self.norms = system, grid, norms
        self.fields, self.iterations = system.fields(scheme.blocks), 0
        self.memory, self._number = Memory(), -1
        self._numbers = grid.matrix_numbers([weights for _, weights in system.varying])
        # A residual that is small for one K may be large for another, so it is not carried there.
        self._is_carried = np.diff(self._numbers, append=self._numbers[-1]) == 0
        self._shares = _SHARE * tolerance / np.where(self._is_carried, 1, grid.steps)

    def _prepare(self, level: int) -> None:
        system, length = self.system, self.grid.lengths[level]
        matrix = system.combination(self.grid.stencil[level, 0], length, factored=True)
        blocks = block_nest(matrix, self.fields, np.eye(len(self.fields)))
        self.K, self._diagonal = Operator(matrix), matrix.getDiagonal().array.copy()
        self.precondition = system.block_solver(blocks, self.fields, "additive", approximate=True)
        self._number = self._numbers[level]

    def __call__(
        self, level: int, z: np.ndarray, residual: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        """Iterate from δ⁻ = `last` until the error bound holds in every scenario; return δ⁺."""
        if self._numbers[level] != self._number:
            self._prepare(level)
        dot, (unsolved, least) = self.system.dot, self.memory
        increment, residual = last.copy(), residual + unsolved - self.K(last)
        direction = self.precondition(residual)
        product, growth = dot(residual, direction), np.ones(len(z))
        lengths, ratios = [], []
        for iteration in range(_MOST_ITERATIONS):
            image = self.K(direction)
            lengths.append(_ratio(product, dot(direction, image)))
            increment += lengths[-1][:, None] * direction
            residual -= lengths[-1][:, None] * image
            step = self.precondition(residual)
            previous, product = product, dot(residual, step)
            ratios.append(_ratio(product, previous))
            growth = 1 + ratios[-1] * growth
            if iteration % _MEASURE_EVERY == 0:
                allowed = self._allowed(level, z, increment, residual, (direction, image))
            if (product <= least * growth * allowed).all():
                least = min(least, _least_ritz_value(np.array(lengths), np.array(ratios)))
                allowed = self._allowed(level, z, increment, residual, (direction, image))
                if (product <= least * growth * allowed).all():
                    self.iterations += iteration + 1
                    self.memory = Memory(residual * self._is_carried[level], least)
                    return increment
            direction = step + ratios[-1][:, None] * direction
        raise RunError(
            f"The corrected scheme did not converge in {_MOST_ITERATIONS} iterations at "
            f't = {self.grid.times[level]:g}. Use scheme = "euler", or a larger time tolerance.'
        )

    def _allowed(
        self,
        level: int,
        z: np.ndarray,
        increment: np.ndarray,
        residual: np.ndarray,
        search: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """The squared error in K that each scenario may keep.

        The error is taken to divide between C and τB as the last search direction does. `search`
        holds that direction and its product with K.
        """
        system, dot, (direction, image) = self.system, self.system.dot, search
        stored, energy = (norm(system, level, z + increment) for norm in self.norms)
        energy *= self.grid.lengths[level]
        in_mass = _ratio(dot(direction, system.mass(direction)), dot(direction, image))
        # A single direction is a weak witness, so neither norm is taken to hold under a tenth.
        parts = np.clip([in_mass, 1 - in_mass], 0.1, 1)
        sizes = (np.array([np.where(stored > 0, stored, np.inf), energy]) / parts).min(axis=0)
        allowed = np.maximum(self._shares[level] ** 2 * sizes, 1e-24 * (energy + stored))
        # A residual as small as the excess makes it only chooses among dependent functions.
        excess = EXCESS**2 * dot(increment, self._diagonal * increment)
        return np.where(dot(residual, residual / self._diagonal) <= 4 * excess, np.inf, allowed)


def _least_ritz_value(lengths: np.ndarray, ratios: np.ndarray) -> float:
    """From the α and β of conjugate gradients, which are indexed [iteration, scenario]."""
    least = 1.0
    for alpha, beta in zip(lengths.T, ratios.T, strict=True):
        if count := int(np.cumprod((alpha > 0) & (beta >= 0)).sum()):
            alpha, beta = alpha[:count], beta[: count - 1]
            diagonal = 1 / alpha + np.append(0, beta / alpha[:-1])
            least = min(least, eigvalsh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1])[0])
    return max(float(least), EXCESS)


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, or zero for a scenario that is already exact."""
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)
