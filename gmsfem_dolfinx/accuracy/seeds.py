"""Give a space the functions that let it hold the small things that a user reads.

One is the initial state. A regional gradient can be a thousand times the drawdown on it, and
functions that hold it to a percent would drown the drawdown in their error. Others are K⁻¹l for
each probe lᵀu, with K = A + sM. They make the probe's error the product of two small ones.
"""

from dataclasses import replace

import numpy as np

from ..algebra.orthonormal import whitening
from ..algebra.terms import dense, inner
from ..basis.krylov.functions import Lack
from ..basis.krylov.space import metric_of
from ..basis.space import CoarseSpace
from ..model.fine import FineModel
from ..model.fine_matrices import ShiftedSolver
from ..stepping.schemes import EULER

# Scenarios with more different starts than this leave it to the rounds to find what they need.
_MOST = 8
# More global functions than this would slow the steps on local ones down.
_MOST_PROBES = 40
# Local functions that hold all but this share of a state need no copy of it.
_HELD = 1e-7
# A function with a smaller share beyond the space is too nearly dependent on it.
_NEW = 1e-3


def with_background(model: FineModel, space: CoarseSpace) -> CoarseSpace:
    """The space with the initial states as global functions, unless it has them. Collective."""
    operators, states = model.operators, model.forcing.initial.shapes
    if model.grid.steady or not states.shape[1]:
        return space
    # Every space holds a flat state.
    states = states[:, np.ptp(operators.extremes(states), axis=0) > 0]
    gram = inner(operators.comm, states, states)
    if not 0 < (white := whitening(gram, np.diagonal(gram))).shape[1] <= _MOST:
        return space
    states, shift = states @ white, space.spanning.shift or model.grid.shift
    if operators.shares:
        states = states - space.lift(states * operators.dirichlet[:, None])
    states = states * operators.free[:, None]
    if space.local_size:
        left, gram = _projected_off(model, space, states, shift)
        # A whole state keeps the background out of the local matrices, whose rounding is larger.
        # But one that they nearly hold would make the coarse matrices too nearly singular.
        squares = np.diagonal(gram)
        states = np.where(squares > _NEW**2, states, left)[:, squares > _HELD**2]
    larger = space.extended(Lack(states, shift, metric_of(model, shift)))
    return larger if larger.size > space.size else space


def with_probes(model: FineModel, space: CoarseSpace, solver: ShiftedSolver) -> CoarseSpace:
    """The space with a global function for each probe, unless there are many. Collective."""
    operators, shift = model.operators, solver.shift
    if not 0 < len(operators.probes) <= _MOST_PROBES:
        return space
    loads = dense(operators.gauges[:, : len(operators.probes)]) * operators.free[:, None]
    return space.extended(Lack(solver(loads, 0.01), shift, metric_of(model, shift)))


def new_part(model: FineModel, space: CoarseSpace, lack: Lack) -> Lack:
    """What the space does not hold yet of the lacking shapes. Collective.

    Local functions hold an initial state nearly. With a few more they could hold it wholly, and
    rounding would then make the coarse matrices indefinite.
    """
    if not lack.shapes.shape[1]:
        return lack
    left, shares = _projected_off(model, space, lack.shapes, lack.shift)
    values, vectors = np.linalg.eigh(shares)
    return replace(lack, shapes=(vectors[:, values > _NEW**2].T @ left.T).T)


def _projected_off(
    model: FineModel, space: CoarseSpace, vectors: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """What is left of some vectors of size 1 in K beyond the space, and its Gram matrix in K."""
    placed, fine, comm = space.placed(EULER, "auto"), model.matrices, space.comm

    def in_k(columns: np.ndarray) -> np.ndarray:
        return fine.fixed_part(columns) + shift * model.operators.M(columns)

    solve = placed.project_matrices(fine).solver(shift, 1, (0.0,) * len(model.changes), 1)
    sizes = np.sqrt(np.diagonal(inner(comm, vectors, image := in_k(vectors))))
    left = vectors - placed.prolong(solve(placed.restrict(image).T.copy()).T)
    left /= np.maximum(sizes, 1e-300)
    return left, inner(comm, left, in_k(left))
