"""Integrate a small system exactly, one eigenvector at a time.

Over a step of length τ, a mode obeys c y' + a y = τ J δ(t) + Σ_p f_p (t/τ)^p. With x = aτ/c and
w_k = (τ/c) φ_k(−x), for the φ of exponential integrators (Hochbruck and Ostermann, 2010), it has

    y(τ) = φ₀ y(0) + w₀ J + Σ_p p! w_{p+1} f_p.

Its mean over the step has each index one higher, and τ y'(τ) each one lower. No w is singular, so
a mode may have no storage or no decay.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from ...algebra.matrices import Weights
from ...algebra.modes import Modes
from ...algebra.terms import times
from ...model.model import Model
from ...parallel.jit import kernel
from ..stepper import Stepper

# The numbers in the loads of one stretch of levels, and in all the eigenvectors that are kept.
_NUMBERS_AT_ONCE, _NUMBERS_KEPT = 3e5, 3e7


@kernel("f8[:,:,::1](f8[:,:,:,::1],f8[::1],f8[::1],f8[::1],f8[:,::1])", error_model="numpy")
def integrate(
    loads: np.ndarray, lengths: np.ndarray, c: np.ndarray, a: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Move y over some steps, in place. The result has the form that `TimeGrid.course` takes.

    The `loads` are indexed [step, 1 + power, scenario, mode], and begin with J.
    """
    steps, count, scenarios, modes = loads.shape
    found, factorial = np.empty((steps, 3 * scenarios, modes)), np.ones(count + 2)
    for k in range(1, count + 2):
        factorial[k] = k * factorial[k - 1]
    phi, w = np.empty(count + 1), np.empty(count + 1)
    for step in range(steps):
        for m in range(modes):
            x = a[m] * lengths[step] / c[m] if c[m] > 0 else np.inf
            if x > 1:
                phi[0] = np.exp(-x)
                w[0] = x * phi[0] / a[m] if phi[0] else 0.0
                for k in range(count):
                    rest = 1 / factorial[k] - phi[k]
                    phi[k + 1], w[k + 1] = rest / x, rest / a[m]
            else:
                # The recurrence is stable downwards here, from Taylor's series for the last φ.
                phi[count] = term = 1 / factorial[count]
                k = count
                while abs(term) > 1e-19:
                    k += 1
                    term *= -x / k
                    phi[count] += term
                for k in range(count, 0, -1):
                    phi[k - 1] = 1 / factorial[k - 1] - x * phi[k]
                for k in range(count + 1):
                    w[k] = phi[k] * lengths[step] / c[m]
            for s in range(scenarios):
                impulse = loads[step, 0, s, m]
                end, mean = phi[0] * y[s, m] + w[0] * impulse, phi[1] * y[s, m] + w[1] * impulse
                rate = -x * end if phi[0] else 0.0
                for p in range(count - 1):
                    load = factorial[p] * loads[step, p + 1, s, m]
                    end += w[p + 1] * load
                    mean += w[p + 2] * load
                    rate += w[p] * load
                found[step, s, m] = y[s, m] = end
                found[step, scenarios + s, m] = mean
                found[step, 2 * scenarios + s, m] = rate / lengths[step]
    return found


def switches_of(model: Model) -> np.ndarray:
    """For each level, whether its B differs from that of the level before."""
    found = np.zeros(model.grid.steps + 1, bool)
    for change in model.changes:
        found[2:] |= change[2:] != change[1:-1]
    return found


class ModalStepper(Stepper):
    """It works on many levels at once, and diagonalizes once for each state of B. Serial."""

    def __init__(self, model: Model):
        self.model, self._ready = model, (0, np.empty(0))
        self._is_diagonal = isinstance(model.matrices, Modes) and not model.changes
        kept = int(_NUMBERS_KEPT // (model.matrices.rows**2 + 1)) + 1
        self._modes = lru_cache(kept)(self._diagonalized)

    @cached_property
    def _mass(self) -> np.ndarray:
        return self.model.matrices.mass(np.eye(self.model.matrices.rows))

    def _diagonalized(self, weights: Weights) -> tuple[Modes, list]:
        """The modes of one B, and the loads on them."""
        model = self.model
        if self._is_diagonal:
            return model.matrices, model.loads  # type: ignore[return-value]
        stiffness = model.matrices.stiffness(np.eye(model.matrices.rows), weights)
        modes = Modes(self._mass, [stiffness], model.grid.shift)
        return modes, [one.mapped(modes.vectors.T.__matmul__) for one in model.loads]

    def stretches(self, first: int, z: np.ndarray) -> Iterator[np.ndarray]:
        """The states from the level `first` on, some levels at a time. z is the one before."""
        model, grid = self.model, self.model.grid
        ends = np.append(np.flatnonzero(switches_of(model)), grid.steps + 1)
        most = int(_NUMBERS_AT_ONCE // (1 + z.size * (1 + grid.formula.points))) + 1
        for end in ends[ends > first].tolist():
            modes, loads = self._modes(model.weights(first))
            # C z carries over to other modes. As an impulse, it needs no division by their storage.
            carried = z * modes.storage if self._is_diagonal else z @ self._mass @ modes.vectors
            y = np.zeros(carried.shape)
            for start in range(first, end, most):
                levels = slice(start, min(start + most, end))
                moments = np.ascontiguousarray(sum(one.moments_at(levels) for one in loads))
                moments[0, 0] += carried / grid.lengths[start] * (start == first)
                found = integrate(
                    moments, grid.lengths[levels], modes.storage, modes.conductance, y
                )
                yield (found := found if self._is_diagonal else times(found, modes.vectors.T))
            first, z = end, found[-1, : len(z)]

    def __call__(self, level: int, z: np.ndarray, last: np.ndarray) -> np.ndarray:
        first, ready = self._ready
        if not first <= level < first + len(ready):
            first, ready = self._ready = level, next(self.stretches(level, z))
        now, mean, rate = ready[level - first].reshape(3, *z.shape).copy()
        self.within = mean, rate
        return now - z
