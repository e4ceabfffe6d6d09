"""The error of a sample from the size of its fine residual, at no cost of the fine grid's size.

The residual ρ is tested with a few random vectors, which are projected along with the basis. With D
the diagonal of K = A + sM, half of them give ‖ρ‖ in D⁻¹, and the others ‖K⁻¹ρ‖ in D. The product of
the two is at least ρᵀK⁻¹ρ. This is a sketch in the manner of Balabanov and Nouy (2019).

K is that of one medium, and no norm says how far off a faint probe is. So those sizes are only
signs of the error. Some samples get the estimate of a single run, and a regression on their signs
gives the errors of the rest, with a margin for its scatter.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..parallel.exchange import scrambled
from ..tolerances import CAUTION, DOUBT, FAINT, LEAST_ERROR
from .family import Family
from .samples import Readings

# The random vectors of each kind. Eight give a norm to within about a quarter.
_TESTS = 8
# The fewest samples that show how the errors scatter, and the least scatter of their logarithms.
_FEWEST, _LEAST_SCATTER = 12, 0.15
# It makes the regression unsure of a sign that has not varied among the samples that it knows.
_RIDGE = 0.01
# The levels at which the size of u is taken.
_LEVELS = 5


def residual_tests(family: Family) -> np.ndarray:
    """The random fine vectors. They are the same on any number of ranks. Collective."""
    operators, solver = family.operators, family.control().workload.solver()
    hashes = scrambled(scrambled(operators.unknowns.ids[: operators.owned]))
    signs = 1.0 - 2 * (hashes[:, None] >> np.arange(40, 40 + 2 * _TESTS, dtype=np.uint64) & 1)
    weight = solver.weights[0][:, None]
    loads = np.divide(
        signs[:, _TESTS:], weight, out=np.zeros((len(signs), _TESTS)), where=weight > 0
    )
    tests = np.hstack([signs[:, :_TESTS] * weight, solver(loads, 0.01)])
    family.home.release_solver()
    return tests * operators.free[:, None]


def signs_of_error(model: Any, z: np.ndarray, readings: Readings, weakest: float) -> list[float]:
    """For a sample from a `Projection` with those tests, the logarithms of three things.

    They are the residual against the energy of u, the residual against the movement of the faintest
    probe, and the `weakest` share of κ that is left anywhere.
    """
    matrices, grid, lifting = model.matrices, model.grid, model.lifting
    rows, course = slice(matrices.C.shape[0] - 2 * _TESTS, None), grid.course(z)
    mass, *others = (
        one[rows].toarray()[:, : matrices.rows].T
        for one in (matrices.C, matrices.B, *matrices.parts)
    )
    states = course.states[:, 0]
    stored, (stiff, *parts) = states @ mass, [course.acting[:, 0] @ one for one in others]
    stiff = sum((w[:, None] * part for w, part in zip(model.changes, parts, strict=True)), stiff)
    loads = sum(terms.history(terms.shapes[rows])[..., 0] for terms in lifting.loads)
    tested = (loads - grid.blended(stiff) - grid.derivative(stored))[1:].reshape(-1, 2, _TESTS)
    rough, smooth = np.sqrt((tested**2).mean(axis=2)).T

    levels = np.unique(np.linspace(1, grid.steps, _LEVELS).round().astype(int))
    u = np.hstack([*map(lifting.known_at, levels)]) + model.space.prolong(states[levels].T)
    fields, products = [u] if grid.steady else [u, u - lifting.known_at(0)], lifting.products

    def largest(product: Any, field: np.ndarray) -> float:
        return float(np.sqrt(abs(np.einsum("nl,nl->l", field, product(field))).max())) + 1e-150

    energy = min(largest(products.energy_product, field) for field in fields)
    root = largest(products.l2_product, products.constant[:, None])
    typical = largest(products.l2_product, fields[-1]) / root
    moves = [np.ptp(values) for values in readings.probes.values() if not grid.steady]
    faintest = max(min(moves, default=typical), FAINT * typical)
    signs = np.sqrt((rough * smooth).max()) / energy, smooth.max() / faintest, weakest
    return np.log(np.maximum(signs, 1e-100)).tolist()


class Calibration:
    """What the samples' `signs_of_error` say of their errors, of which those not known are NaN.

    The logarithm of an error is taken as linear in the signs, plus a normal deviation. That of a
    further sample then follows Student's distribution.
    """

    def __init__(self, signs: Sequence[Sequence[float]], errors: Sequence[float]):
        self.errors, centred = np.array(errors), signs - np.mean(signs, axis=0)
        self._is_known = ~np.isnan(self.errors)
        rows = np.column_stack([np.ones(len(signs)), centred])
        known = rows[self._is_known]
        logs = np.log(np.maximum(self.errors[self._is_known], LEAST_ERROR))
        # The ridge is to act on the slopes alone, and not on the mean.
        mean, self._freedom = logs.sum() / max(len(logs), 1), max(len(logs) - rows.shape[1], 1)
        inverse = np.linalg.inv(known.T @ known + _RIDGE * np.eye(rows.shape[1]))
        self._likely = mean + rows @ inverse @ known.T @ (logs - mean)
        scatter = np.linalg.norm(logs - self._likely[self._is_known]) / np.sqrt(self._freedom)
        self._leverage = np.einsum("si,si->s", rows @ inverse, rows)
        self._deviation = max(scatter, _LEAST_SCATTER) * np.sqrt(1 + self._leverage)

    def predicted(self) -> np.ndarray:
        """The errors that are known, and a cautious guess at each of the others."""
        guesses = np.exp(np.minimum(self._likely + CAUTION * self._deviation, 100))
        return np.where(self._is_known, self.errors, guesses)

    def doubtful(self, tolerance: float) -> list[int]:
        """The samples to estimate next, in their order. There are none once all is sure enough."""
        from scipy.special import stdtr

        unknown, count = np.flatnonzero(~self._is_known), self._is_known.sum()
        if count < _FEWEST:
            # By turns, the most unusual sample and any one, so that hidden causes show as scatter.
            keys = scrambled(unknown) if count % 2 else -self._leverage[unknown].round(6)
            return unknown[np.argsort(keys, kind="stable")].tolist()
        excess = (self._likely - np.log(tolerance))[unknown] / self._deviation[unknown]
        if stdtr(self._freedom, excess).sum() <= DOUBT and (excess <= -CAUTION).all():
            return []
        return unknown[np.argsort(-excess.round(6), kind="stable")].tolist()
