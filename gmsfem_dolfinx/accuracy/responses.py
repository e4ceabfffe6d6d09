"""The h of `residual.py`: how scalar equations c h' + (1 − s c) h = φⱼ answer the residual.

Each result is indexed [level, direction, c], for some directions in j.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra.modes import Modes
from ..algebra.terms import Listed, Terms, inner
from ..algebra.time_grid import TimeGrid
from ..basis.krylov.space import KrylovSpace
from ..basis.krylov.span import Tests
from ..model.model import Model
from ..stepping.exact.modal import integrate
from ..stepping.march import march
from ..stepping.schemes import Implicit

# Partial fractions cancel where c is that of a mode, so it is kept this share away.
_APART = 1e-6
_NUMBERS_AT_ONCE = 1e6


def stepped_responses(
    grid: TimeGrid,
    shift: float,
    parts: np.ndarray,
    scenario: int,
    directions: np.ndarray,
    storage: np.ndarray,
) -> np.ndarray:
    """From all φ, indexed [level, scenario, j]."""
    modes = Modes(np.diag(storage), [np.diag(1 - shift * storage)], shift)
    some = (parts[:, scenario] @ directions)[:, :, None]
    loads = Listed(np.broadcast_to(some, (*some.shape[:2], modes.rows)))
    return march(Model(grid, modes, [loads]), Implicit(grid.formula))


class TestedModes(NamedTuple):
    """An exact run in its eigenvectors V, and the vectors W = K⁻¹r that test its residual."""

    #: The c of each mode, the loads on the modes, and their states.
    storage: np.ndarray
    loads: Terms
    states: np.ndarray
    #: Wᵀ times the loads' shapes, WᵀMV and WᵀKV.
    tested: np.ndarray
    mass: np.ndarray
    shifted: np.ndarray


def tested_modes(krylov: KrylovSpace, tests: Tests, white: np.ndarray) -> TestedModes:
    """For W = tests · white. Collective."""
    (modes, loads, states), comm = krylov.in_modes, krylov.operators.comm
    assert isinstance(loads, Terms)
    rows = [inner(comm, tests.vectors, terms.shapes) for terms in krylov.lifting.loads]
    mass, stiffness = (
        white.T @ tests.across(product).T @ modes.vectors
        for product in (krylov.operators.M, krylov.matrices.fixed_part)
    )
    tested, shifted = white.T @ krylov.loads_on(rows).shapes, stiffness + krylov.solver.shift * mass
    loads = loads.mapped(modes.vectors.T.__matmul__)
    return TestedModes(modes.storage, loads, states, tested, mass, shifted)


def exact_responses(
    grid: TimeGrid,
    shift: float,
    run: TestedModes,
    scenario: int,
    directions: np.ndarray,
    storage: np.ndarray,
) -> np.ndarray:
    """Between the levels, φ holds the exponentials of the modes. Partial fractions take them out.

    Let mode k have the storage cₖ, the load bₖ and the state yₖ, and let m and κ be its entries of
    WᵀMV and WᵀKV. Then h is the response to Wᵀf − Σ αₖ bₖ, less Σ βₖ yₖ, where
    αₖ = (κ c − m) / (c − cₖ) and βₖ = κ − αₖ.
    """
    storage = np.clip(storage, _APART * storage[1], (1 - _APART) / shift)
    while (is_near := (abs(storage[:, None] - run.storage) < _APART / 2 * storage[:, None])).any():
        storage = storage * (1 - _APART * is_near.any(axis=1))
    tested, mass, shifted = ((directions.T @ one)[:, None] for one in run[3:])
    alpha = (shifted * storage[:, None] - mass) / (storage[:, None] - run.storage)
    count, mine = alpha.shape[0] * alpha.shape[1], run.loads.scenario == scenario
    shapes = (tested - alpha @ run.loads.shapes).reshape(count, -1)[:, run.loads.column[mine]]
    assert run.loads.moments is not None
    moments = run.loads.moments[..., mine]
    loads = replace(Terms.of(shapes, moments[:, 0]), moments=moments)
    c, y = np.tile(storage, len(alpha)), np.zeros((1, count))
    h = run.states[:, scenario] @ (alpha - shifted).reshape(count, -1).T
    most = int(_NUMBERS_AT_ONCE // (count * moments.shape[1])) + 1
    for levels in (slice(first, first + most) for first in range(1, len(h), most)):
        own = np.ascontiguousarray(loads.moments_at(levels))
        h[levels] += integrate(own, grid.lengths[levels], c, 1 - shift * c, y)[:, 0]
    return h.reshape(len(h), len(alpha), len(storage))
