"""The corrected step: conjugate gradients on K δ⁺ = r, preconditioned by K's diagonal blocks P.

It starts from δ⁻, so the first iteration is a split step with the best length. The residual that a
step leaves is added to that of the next. So the steps' errors do not add up, and the run is off by
about the error of its last two solves.

The iterations can stall for a while, so their progress says little about the error. The test for
stopping uses a bound of Gauss–Radau type instead (Meurant and Tichý, 2019):
 ‖error‖²_K ≤ rᵀP⁻¹r / (λ g). Here g = 1 + β g
follows the iterations' β from g = 1, and λ is the least eigenvalue of P⁻¹K. The least Ritz value of
all solves so far stands in for λ.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..algebra.banded import EXCESS
from ..algebra.blocks import block_nest
from ..algebra.linear import Operator
from ..algebra.sparse import Product
from ..algebra.terms import inner
from ..errors import RunError
from ..model.model import Model
from ..tolerances import CORRECTED_SHARE
from .stepper import Stepper

_MOST_ITERATIONS = 5000
# The norms of u cost as much as an iteration and change slowly, so they are renewed only so often.
_MEASURE_EVERY = 8


class _SquaredNorm:
    """uᵀPu for a fine matrix P and u = R z + K w(t), from coarse quantities alone.

    The norm of z will not do, since z can be large where it only cancels the lifting K w.

    Args:
        coarse: applies RᵀPR.
    """

    def __init__(self, model: Model, coarse: Product, fine: Product):
        lifted, self._coarse, self._dot = model.lifting.later, coarse, model.matrices.dot
        images = lifted.mapped(fine)
        self._gram = inner(model.lifting.products.comm, lifted.shapes, images.shapes)
        self._cross = images.mapped(model.space.restrict)

    def __call__(self, level: int, z: np.ndarray) -> np.ndarray:
        w = self._cross.coefficients(self._cross.weights[level])
        own = self._dot(z, self._coarse(z) + 2 * self._cross.at(level).T)
        return abs(own + np.einsum("si,si->s", w @ self._gram, w))


class CorrectedStepper(Stepper):
    """Its memory holds the residual that the last step has left, and the least Ritz value."""

    def __init__(self, model: Any, blocks: Sequence[int], tolerance: float):
        self.model, self.matrices, self.grid = model, model.matrices, model.grid
        matrices, products = model.matrices, model.lifting.products
        pairs = (matrices.mass, products.M), (matrices.diffusion, products.energy_product)
        self.norms = [_SquaredNorm(model, *pair) for pair in pairs]
        self.fields, self._number = matrices.fields(blocks), -1
        self._numbers = self.grid.matrix_numbers(model.changes)
        # A residual that is small for one K may be large for another, so it is not carried there.
        self._is_carried = np.diff(self._numbers, append=self._numbers[-1]) == 0
        steps = np.where(self._is_carried, 1, self.grid.steps)
        self._shares = CORRECTED_SHARE * tolerance / steps

    def _prepare(self, level: int) -> None:
        matrices, grid, weights = self.matrices, self.grid, self.model.weights(level)
        K = matrices.combination(grid.stencil[level, 0], grid.lengths[level], weights, True)
        blocks = block_nest(K, self.fields, np.eye(len(self.fields)))
        self.K, self._diagonal = Operator(K), K.getDiagonal().array.copy()
        self.precondition = matrices.block_solver(blocks, self.fields, "additive", approximate=True)
        self._number = self._numbers[level]

    def __call__(self, level: int, z: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Iterate from δ⁻ = `last` until the error bound holds in every scenario; return δ⁺."""
        if self._numbers[level] != self._number:
            self._prepare(level)
        dot, least = self.matrices.dot, float(self.memory.get("least_eigenvalue", 1.0))
        unsolved = self.memory.get("unsolved", 0.0)
        residual = self.model.residual(level, z) * self.grid.lengths[level]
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
                    unsolved = residual * self._is_carried[level]
                    self.memory = {"unsolved": unsolved, "least_eigenvalue": least}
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
        dot, (direction, image) = self.matrices.dot, search
        stored, energy = (norm(level, z + increment) for norm in self.norms)
        energy *= self.grid.lengths[level]
        in_mass = _ratio(dot(direction, self.matrices.mass(direction)), dot(direction, image))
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
