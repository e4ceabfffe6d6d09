"""A bound on the error of a run with a constant A, from its residual. docs/accuracy.md proves it.

Let K = A + sM, and write the residual as ρⁿ = Σⱼ rⱼ φⱼⁿ with rⱼ that are orthonormal in K⁻¹. An
eigenvector of M against K, with the eigenvalue c, answers a load φⱼ with the hⱼ that solves
c h' + (1 − s c) h = φⱼ by the run's own formula. Then, for any orthonormal directions d in j,

    ‖eⁿ‖_A ≤ Σ_d sup_c √(1 − s c) |d · hⁿ(c)|,      ‖eⁿ‖_M ≤ Σ_d sup_c √c |d · hⁿ(c)|.

The mean of c over the eigenvectors in each direction is known too, and makes each sup smaller.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from ..algebra.orthonormal import whitening
from ..algebra.terms import inner, times
from ..algebra.time_grid import TimeGrid
from ..basis.krylov.directions import MOST_DIRECTIONS
from ..basis.krylov.functions import Lack
from ..basis.krylov.space import KrylovSpace
from ..basis.krylov.span import Tests
from ..model.operators import Operators
from ..parallel.jit import kernel
from ..tolerances import BOUND_MARGIN, LEAST_ERROR, LEFT_OUT, RATES_PER_OCTAVE, STORAGE_SPREAD
from .responses import exact_responses, stepped_responses, tested_modes
from .scales import Scales

# The decay rates reach this factor beyond the run's own. Further out, h is at its limit.
_BEYOND = 16
# The responses h that are held at once.
_NUMBERS_AT_ONCE = 2e7


@dataclass(frozen=True)
class Bound:
    """Bounds on the norms of the error, indexed [level, scenario]."""

    energy: np.ndarray
    #: None where some of the domain stores next to nothing, or has no level of its own.
    l2: np.ndarray | None

    def relative(self, scales: Scales, tolerance: float) -> dict[str, np.ndarray]:
        """Under the names that `Errors` has for them, and with room for rounding."""
        found = {"energy": self.energy.max(axis=0) / scales.energy}
        found["energy_by_level"] = self.energy / scales.energy_by_level
        if self.l2 is not None:
            found["l2"] = self.l2.max(axis=0) / scales.l2
        room = np.clip(scales.rounding, LEAST_ERROR, max(0.1 * tolerance, LEAST_ERROR))
        return {name: values + room for name, values in found.items()}


def residual_bound(
    krylov: KrylovSpace, weights: np.ndarray, accuracy: float
) -> tuple[Bound | None, Lack]:
    """The bound for the present solution, and the functions for the next round. Collective.

    There is no bound if the residual has more directions than a round can hold.

    Args:
        weights: how much each level's residual counts.
        accuracy: that of the solves, if they are iterative.
    """
    (leading, rest), operators, grid = krylov.all_directions(weights), krylov.operators, krylov.grid
    lack, shift, comm = krylov.lack(leading, accuracy), krylov.solver.shift, operators.comm
    if leading.shape[1] + rest.shape[1] >= MOST_DIRECTIONS - 2:
        return None, lack
    solved = np.vstack([lack.shapes.T, krylov.lack(rest, accuracy).shapes.T]).T
    white = masses = np.empty((0, 0))
    tests = Tests(krylov.span, solved)
    parts = np.empty((grid.steps + 1, krylov.scenarios, 0))
    if solved.shape[1]:
        masses = inner(comm, solved, tests.image(operators.M))
        stiffnesses = inner(comm, solved, tests.image(krylov.matrices.fixed_part))
        white = whitening(stiffnesses + shift * masses)
        masses = white.T @ masses @ white
        parts = times(krylov.tested_residual(tests), white)
        parts[0] = 0
    l2: np.ndarray | None = None
    if grid.steady:
        # Here K⁻¹ρ is the error itself.
        energy = np.linalg.norm(parts, axis=2)
        if not krylov.model.floating:
            l2 = 0 * energy
            l2[1] = operators.norms(solved @ (white @ parts[1].T))[0]
    else:
        if grid.is_exact:
            respond = partial(exact_responses, grid, shift, tested_modes(krylov, tests, white))
        else:
            respond = partial(stepped_responses, grid, shift, parts)
        each = [
            _suprema(grid, shift, one, masses, partial(respond, scenario))
            for scenario, one in enumerate(parts.swapaxes(0, 1))
        ]
        energy, stored = np.stack(each, axis=2)
        if storage := _least_storage(operators):
            l2 = stored / np.sqrt(storage)
    return Bound(BOUND_MARGIN * energy, None if l2 is None else BOUND_MARGIN * l2), lack


def _least_storage(operators: Operators) -> float:
    """0 if it is so far below the largest that a bound in L2 would say nothing."""
    storage, comm = operators.mass.totals() / operators.unit_mass.totals(), operators.comm
    least = float(comm.allreduce(storage.min(initial=np.inf), MPI.MIN))
    return least * bool(comm.allreduce(storage.max(initial=0), MPI.MAX) <= STORAGE_SPREAD * least)


def _suprema(
    grid: TimeGrid, shift: float, parts: np.ndarray, masses: np.ndarray, respond: Callable
) -> np.ndarray:
    """The bounds in A and in M at each level, from one scenario's φ and all rᵢᵀK⁻¹MK⁻¹rⱼ.

    `respond` gives the h for some directions in j, and some values of c.
    """
    # A scenario has few of the directions of all.
    squares, turn = np.linalg.eigh(parts.T @ parts)
    turn = turn[:, squares > 1e-6 * LEFT_OUT[0] ** 2 * squares.max(initial=0)]
    slowest, fastest = 1 / (_BEYOND * grid.duration), _BEYOND / grid.quickest
    rates = np.geomspace(slowest, fastest, int(RATES_PER_OCTAVE * np.log2(fastest / slowest)) + 2)
    storage = np.array([0, *(1 / (rates[::-1] + shift)), 1 / shift])
    found, width = np.zeros((2, len(parts))), int(_NUMBERS_AT_ONCE // (len(parts) * len(rates))) + 1
    for first in range(0, turn.shape[1], width):
        some = turn[:, first : first + width]
        h, own = np.ascontiguousarray(respond(some, storage)), some.T @ masses @ some
        conductance = np.maximum(1 - shift * storage, 0)
        _add_suprema(h, conductance, np.eye(len(own)) - shift * own, found[0])
        _add_suprema(h, storage, own, found[1])
    return found


@kernel("void(f8[:,:,::1],f8[::1],f8[:,::1],f8[::1])", fastmath={"reassoc", "contract"})
def _add_suprema(h: np.ndarray, weights: np.ndarray, means: np.ndarray, total: np.ndarray) -> None:
    """Add Σ_d sup_c √w |d · h(c)| for each level of h, which is indexed [level, j, c].

    The `weights` w have the mean m = dᵀ · means · d. So for any a > 0, the square of a term is also
    at most (m + a) sup_c w (d · h)² / (w + a).

    Each d points along the longest response that the earlier ones leave. Once that is short, it
    stands for all the remaining directions together.
    """
    count, rates = h.shape[1], h.shape[2]
    for level in range(len(h)):
        left, found = h[level] * np.sqrt(weights), 0.0
        for done in range(min(count, rates)):
            squares = np.zeros(rates)
            for j in range(count):
                for c in range(rates):
                    squares[c] += left[j, c] ** 2
            longest = squares.argmax()
            rest = np.sqrt(squares[longest] * (min(count, rates) - done))
            if rest <= 0.1 * found:
                found += rest
                break
            along, direction = np.zeros(rates), left[:, longest] / np.sqrt(squares[longest])
            for j in range(count):
                for c in range(rates):
                    along[c] += direction[j] * left[j, c]
            for j in range(count):
                for c in range(rates):
                    left[j, c] -= direction[j] * along[c]
            mean, square = 0.0, squares[longest]
            for j in range(count):
                for i in range(count):
                    mean += direction[j] * means[j, i] * direction[i]
            for a in (0.03 * mean, 0.3 * mean, 2 * mean):
                if a > 0:
                    square = min(square, (mean + a) * (along**2 / (weights + a)).max())
            found += np.sqrt(square)
        total[level] += found
