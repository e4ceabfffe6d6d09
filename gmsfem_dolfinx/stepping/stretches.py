"""Backward Euler on many stretches of a run at once.

A step of a large coarse system waits for its factor to come from memory, and a block of states
takes little longer than one. So the run is cut into stretches, which march side by side. Each needs
its first state. With K = C + τB, that is Zⁿ = Σ (K⁻¹C)ⁿ⁻ᵐ K⁻¹ τ fᵐ over the levels m up to n, which
a short Chebyshev series gives without the steps between.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from ..algebra.banded import EXCESS
from ..algebra.blocks import BlockMatrices
from ..algebra.linear import as_scipy
from ..algebra.products import products
from ..algebra.terms import Terms
from ..algebra.time_grid import EULER_FORMULA
from ..model.model import Model
from ..parallel.progress import progress

#: More stretches would make wider blocks, but also more starts to find.
STRETCHES = 24
# They pay from so many entries of B, and so many steps in each.
_PAYS_FROM, _SHORTEST = 1e5, 25
# With τ/γ as this over the root of the steps, the series has the fewest terms: 70 for 2000 steps.
_POLE = 3.5
# The series is cut where its terms fall below this error. Each further term costs a solve.
_SERIES_POINTS, _SERIES_ERROR = 256, 1e-12
# Each stretch must end where the next began, to this share of the state in C + τB.
_MISMATCH = 1e-9


def states_of_stretches(model: Model, team: MPI.Comm) -> np.ndarray | None:
    """The states of the first levels, if the model suits this and is large enough. Collective."""
    matrices, grid, length = model.matrices, model.grid, -(model.grid.whole_steps // -STRETCHES)
    is_plain = grid.formula == EULER_FORMULA and grid.is_uniform and not model.changes
    if not (is_plain and isinstance(matrices, BlockMatrices) and model.loads[0].scenarios == 1):
        return None
    is_large = matrices.B.type == "seqaij" and matrices.B.getInfo()["nz_used"] > _PAYS_FROM
    if not (is_large and length >= _SHORTEST and team.size <= STRETCHES):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        states = march_in_stretches(team, matrices, model.loads[0], grid.lengths[1], length)
    return (
        None if states is None else np.vstack([0 * states[0], states[: grid.whole_steps]])[:, None]
    )


def march_in_stretches(
    world: MPI.Comm, matrices: BlockMatrices, load: Terms, step: float, length: int
) -> np.ndarray | None:
    """The states of levels 1 to `STRETCHES` · `length`, from zero, as rows. Collective.

    Every rank of `world` holds the whole system, and takes a share of the stretches. The result is
    None if rounding keeps them from joining.
    """
    mine = np.array_split(np.arange(STRETCHES), world.size)[world.rank]
    mass, stiffness = (partial(products, as_scipy(one)) for one in (matrices.C, matrices.B))
    shapes = np.ascontiguousarray(load.shapes.T[load.column])
    levels, steps = length * mine, length * STRETCHES
    # The last stretch may reach past the end of the run.
    weights = load.weights.take(np.arange(steps + 1), axis=0, mode="clip")
    starts = z = _states_at(matrices, stiffness, weights, shapes, step, levels, steps)
    solve, states = matrices.solver(1, step, (), 1), np.empty((STRETCHES, length, matrices.rows))
    for k in range(length):
        residual = weights[1 + k + length * mine] @ shapes - stiffness(z)
        states[mine, k] = z = z + solve(step * residual)
        progress.get()("Trial run", k + 1, length)
    counts = np.array(world.allgather(len(mine))) * length * matrices.rows
    world.Allgatherv(MPI.IN_PLACE, [states, counts])

    def square(rows: np.ndarray) -> float:
        return np.einsum("pi,pi->p", rows, mass(rows) + step * stiffness(rows)).max()

    gaps = states[mine - 1, -1] * (mine > 0)[:, None] - starts
    joins = square(gaps) <= _MISMATCH**2 * square(states[:, -1])
    return states.reshape(-1, matrices.rows) if world.allreduce(bool(joins), MPI.LAND) else None


def _states_at(
    matrices: BlockMatrices,
    stiffness: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    shapes: np.ndarray,
    step: float,
    levels: np.ndarray,
    steps: int,
) -> np.ndarray:
    """Z at some `levels` of a run of so many `steps`, with the loads fᵐ = weights[m] · shapes.

    S = (C + γB)⁻¹C has eigenvalues s between 0 and 1, and (K⁻¹C)ᵏ K⁻¹ = g_k(S) (C + γB)⁻¹ with
    g_k(s) = sᵏ / (s + (1 − s) τ/γ)ᵏ⁺¹. Clenshaw's recurrence (1955) sums their series in 2S − 1.
    """
    ratio = _POLE / np.sqrt(steps)
    angles = np.pi * (np.arange(_SERIES_POINTS) + 0.5) / _SERIES_POINTS
    s = np.cos(angles[:, None] / 2) ** 2
    stepped, cosines = s + (1 - s) * ratio, np.cos(np.outer(np.arange(_SERIES_POINTS), angles))
    series = cosines @ ((s / stepped) ** np.arange(steps) / stepped) * 2 / _SERIES_POINTS
    series[0] /= 2
    series = series[: 1 + np.flatnonzero(abs(series).max(axis=1) > _SERIES_ERROR)[-1]]
    loads = np.stack([step * series[:, :n] @ weights[n:0:-1].copy() for n in levels], axis=1)
    solve = matrices.solver(1, step / ratio, (), 1)
    # This factor has a larger `EXCESS` than that of the steps. Among nearly dependent functions
    # the difference would keep the stretches from joining, so a second solve takes it back.
    excess = EXCESS * (step / ratio - step) * matrices.B.getDiagonal().array
    last = older = np.zeros((len(levels), matrices.rows))
    for degree in reversed(range(len(series))):
        factor = 2 if degree else 1
        # S is taken as 1 − (C + γB)⁻¹γB, so that it solves for increments as the steps do.
        pull = 2 * factor * step / ratio * stiffness(last)
        solved = solve(loads[degree] @ shapes - pull)
        solved += solve(excess * solved)
        last, older = solved + factor * last - older, last
    return last
