"""Give a space the functions that let it hold the small things that a user reads.

One is the initial state. A regional gradient can be a thousand times the drawdown on it, and
functions that hold it to a percent would drown the drawdown in their error. Others are K⁻¹l for
each probe lᵀu, with K = A + sM. They make the probe's error the product of two small ones.
"""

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
_HELD = 1e-6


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
    if space.local:
        states = _not_held(model, space, states, shift)
    larger = space.extended(Lack(states, shift, metric_of(model, shift)))
    return larger if larger.size > space.size else space


def with_probes(model: FineModel, space: CoarseSpace, solver: ShiftedSolver) -> CoarseSpace:
    """The space with a global function for each probe, unless there are many. Collective."""
    operators, shift = model.operators, solver.shift
    if not 0 < len(operators.probes) <= _MOST_PROBES:
        return space
    loads = dense(operators.gauges[:, : len(operators.probes)]) * operators.free[:, None]
    return space.extended(Lack(solver(loads, 0.01), shift, metric_of(model, shift)))


def _not_held(model: FineModel, space: CoarseSpace, states: np.ndarray, shift: float) -> np.ndarray:
    """Those of some fine vectors that the space does not hold yet, as K = A + sM measures it."""
    placed, fine = space.placed(EULER, "auto"), model.matrices
    matrices, comm = placed.project_matrices(fine), space.comm

    def in_k(vectors: np.ndarray) -> np.ndarray:
        return fine.fixed_part(vectors) + shift * model.operators.M(vectors)

    solve, image = matrices.solver(shift, 1, (0.0,) * len(model.changes), 1), in_k(states)
    left = states - placed.prolong(solve(placed.restrict(image).T.copy()).T)
    squares = np.diagonal(inner(comm, left, in_k(left)))
    return states[:, squares > _HELD**2 * np.diagonal(inner(comm, states, image))]
