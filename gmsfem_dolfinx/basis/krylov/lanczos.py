"""Reduce a sparse coarse model once more, where every sample would need a factor and all steps.

With K = B + sC, the space of K⁻¹f, K⁻¹CK⁻¹f, … holds the whole run after some ten solves for each
input. It is that of `space.py`. But the solves are exact here, so C times the last functions spans
the residual, and no random sums are needed. This is block Lanczos (Golub and Underwood, 1977).
"""

from typing import Any

import numpy as np

from ...algebra.terms import independent, times
from ...model.model import Model
from ...stepping.exact.series import likely_solves
from ...stepping.march import march_in_modes
from ...stepping.schemes import Scheme
from ...tolerances import FAINT
from .span import Span

# The rounds that are likely to be needed. They pay if they take fewer solves than the steps.
_ROUNDS = 14
# Far above rounding, and far below the energy of any function that matters.
_RIDGE = 1e-8


def lanczos_states(model: Any, scheme: Scheme, accuracy: float) -> np.ndarray | None:
    """The states of a model on `SerialMatrices` to this accuracy, or None if steps are cheaper."""
    grid, matrices, load = model.grid, model.matrices, independent(model.loads[0])
    solves = likely_solves(grid, accuracy)
    if grid.steady or model.changes or _ROUNDS * load.shapes.shape[1] >= solves:
        return None
    solve, right, s = matrices.solver(grid.shift, 1, (), solves), load.shapes, grid.shift
    # In K alone, combinations of dependent functions would have no size, and grow from round to
    # round until rounding took over. So the functions are orthonormal in K and a little more.
    ridge = _RIDGE * (matrices.B.diagonal() + s * matrices.C.diagonal())[: matrices.rows, None]
    C, B = (lambda x: matrices.mass(x.T).T), (lambda x: matrices.stiffness(x.T).T)
    span = Span(matrices.comm, matrices.rows, {C: s, B: 1.0, ridge.__mul__: 1.0})
    span.followed, most = C, min(solves, 4 * _ROUNDS * right.shape[1])
    rounds = [np.zeros((grid.steps + 1, 1, 0))]
    while right.shape[1] and span.extend(block := solve(right.T).T, right + ridge * block):
        if span.count > most + right.shape[1]:
            return None
        grams, right = [span.gram[C], span.gram[B]], span.newest
        loads = load.mapped(span.functions.T.__matmul__)
        y, modes = march_in_modes(grid, scheme, grams, loads, (), s)
        rounds = [*rounds[-3:], times(y, modes.vectors.T)]
        if len(rounds) > 3 and _has_settled(model, span, grams, rounds, accuracy):
            break
    return times(rounds[-1], span.functions.T)


def _has_settled(
    model: Model, span: Span, grams: list[np.ndarray], rounds: list[np.ndarray], accuracy: float
) -> bool:
    """Whether the coefficients of the last two `rounds` have moved by less than the accuracy."""
    now, change, before = rounds[-1][:, 0], rounds[-1][:, 0].copy(), rounds[-3]
    change[:, : before.shape[2]] -= before[:, 0]
    for gram in grams:
        own, moved = (np.einsum("li,li->l", one @ gram, one) for one in (now, change))
        if model.lifting.forcing.initial.shapes.size:
            # The change of u may be far smaller than u.
            since = now[1:] - now[1]
            own *= (
                np.clip(np.einsum("li,li->l", since @ gram, since).max() / own.max(), 1e-8, 1)
                if own.any()
                else 1
            )
        floor = 1e-4 * own.max() + 1e-10 * (now**2).sum(axis=1).max() * abs(gram).max()
        if (moved > accuracy**2 * (own + floor)).any():
            return False
    # A far probe settles later than u, and so does an inflow, which holds a derivative in time.
    rows = model.outputs.rows(model.space.restrict) @ span.functions
    readings = ((one @ rows.T)[..., None] for one in (now, now - change))
    history, earlier = map(model.outputs.history, readings)
    since = now[-1] - now[1]
    typical = np.sqrt([abs(since @ grams[0] @ since) / (model.outputs.capacity + 1e-300)])
    scales = history.movements(FAINT * typical, 0 * typical, False)
    return bool(
        (abs(history.stacked() - earlier.stacked())[:, 1:].max(axis=1) <= accuracy * scales).all()
    )
