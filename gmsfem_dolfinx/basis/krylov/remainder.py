"""Follow the residual of many inputs from round to round, in place of sampling it anew.

Let G have the coefficients y, and let Π project off G in K = A + sM. With a constant A,

    K⁻¹ρ = Π K⁻¹ (f − M G (y' − s y)).

So each new function adds one vector to the residual, and takes away the one that it was made from.
Those vectors W stay as many as the inputs. This is the band Lanczos method (Ruhe, 1979). It needs
exact solves, and then spares a round half of its products with G.
"""

import numpy as np

from ...algebra.orthonormal import whitening
from ...algebra.terms import Terms, independent, inner, join
from ...algebra.time_grid import Course, TimeGrid
from ...model.fine_matrices import ShiftedSolver
from .span import Span

# The share of the residual that a round leaves for later.
_CUTOFF = 0.03
# A vector keeps its part along an old function while that is a smaller share. The Gram matrices
# are measured, so this costs no accuracy.
_SMALL = 1e-6


class Remainder:
    """K⁻¹ρ = W φ, for one scenario. Every method is collective."""

    def __init__(self, span: Span, solver: ShiftedSolver, grid: TimeGrid, loads: list[Terms]):
        self._span, self._solver, self._grid = span, solver, grid
        operators = solver.operators
        span.followed = operators.M
        units = np.cumsum([0, *(terms.shapes.shape[1] for terms in loads)])
        mixtures = np.hsplit(np.eye(units[-1]), units[1:-1])
        plain = (
            Terms(m, one.weights, one.column, one.scenario, 1)
            for m, one in zip(mixtures, loads, strict=True)
        )
        self._inputs = inputs = independent(join([*plain]))
        parts = zip(np.vsplit(inputs.shapes, units[1:-1]), loads, strict=True)
        shapes = sum((mixture.T @ terms.shapes.T).T for mixture, terms in parts)
        #: Loads that K⁻¹ has yet to turn into vectors, and the functions that W accounts for.
        self._waiting, self._known = shapes * operators.free[:, None], 0
        #: The rows of Wᵀ, and the matrix that takes the inputs' weights and −(y' − s y) to φ.
        self._rows, self._map = np.empty((0, operators.owned)), np.empty((0, 0))
        self._leading = 0

    def _catch_up(self) -> None:
        """Drop the vectors that have joined G, and add those that its new functions bring."""
        span, operators = self._span, self._solver.operators
        functions, comm = span.functions, operators.comm
        new = slice(self._known, functions.shape[1])
        overlap = span.among_functions(operators.M)[:, new]
        if self._waiting is not None:
            loads = np.hstack([self._waiting, operators.M(functions) * operators.free[:, None]])
            overlap = np.hstack([inner(comm, functions, self._waiting), overlap])
        elif overlap.shape[1]:
            loads = span.newest
            loads[~operators.free] = 0
        else:
            return
        rest, kept = self._rows[self._leading :], self._map[self._leading :]
        solved = self._solver(loads, 0.0).T
        sizes = comm.allreduce(np.einsum("bn,nb->b", solved, loads))
        along, beside = np.linalg.solve(span.shifted_gram(), overlap), inner(comm, rest.T, loads)
        first = int(np.append((along**2 > _SMALL**2 * sizes).any(axis=1), True).argmax())
        solved -= along[first:].T @ functions[:, first:].T
        solved -= beside.T @ rest
        gram = inner(comm, solved.T, loads)
        white = whitening(gram, sizes)
        self._rows = np.vstack([rest, white.T @ solved])
        self._map = np.block(
            [[kept, beside], [np.zeros((white.shape[1], kept.shape[1])), white.T @ gram]]
        )
        self._waiting, self._known, self._leading = None, functions.shape[1], 0

    def vectors(self, course: Course, weights: np.ndarray) -> list[np.ndarray]:
        """Those of W that hold most of the residual times `weights` by level, and then the others.

        The first are to join G before the next call, or else no function is.
        """
        self._catch_up()
        grid, shift = self._grid, self._solver.shift
        driving = shift * grid.blended(course.acting[:, 0]) - grid.derivative(course.states[:, 0])
        parts = (np.hstack([self._inputs.weights, driving]) @ self._map.T * weights)[1:]
        squares, turn = np.linalg.eigh(self._solver.operators.comm.bcast(parts.T @ parts))
        self._leading = int((np.cumsum(squares) > _CUTOFF**2 * squares.sum()).sum())
        turn = turn[:, ::-1].T.copy()
        self._rows, self._map = turn @ self._rows, turn @ self._map
        return np.hsplit(self._rows.T, [self._leading])
