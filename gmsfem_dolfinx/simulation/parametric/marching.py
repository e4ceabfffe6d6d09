"""Solve C z' + B z = f for one sample, where every sample needs a new factor. Serial.

A sparse system is reduced once more, as the fine one is for global functions: with K = B + sC, the
space spanned by K⁻¹f, K⁻¹CK⁻¹f, … holds the whole run after some ten solves for each input. So
one factor and those solves replace all the steps, whatever their lengths.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ...accuracy.modes import Modes
from ...accuracy.solver import run_shift
from ...accuracy.span import unit_directions
from ...accuracy.trajectory import times
from ...errors import RunError
from ...stepping.coarse_system import EXCESS
from .system import Load, Matrix, System

# Up to this size, a system's eigenvectors cost less than its steps.
_DENSE = 150
# Beyond this many entries, a general sparse factor is smaller than the band.
_LARGEST_BAND = 5e7
# The rounds that the reduction is likely to need; it pays if they take fewer solves than the steps.
_ROUNDS = 14
_FACTORS_KEPT = 8
# Far above rounding, and far below the energy of any function that matters.
_RIDGE = 1e-8

type _Solve = Callable[[np.ndarray], np.ndarray]


class Marcher:
    """Solves the systems of samples, and keeps the order of the unknowns that they all share.

    Args:
        accuracy: the relative error that the reduction may add.
    """

    def __init__(self, accuracy: float):
        self.accuracy = accuracy
        self._pattern = np.empty(0, int)

    def __call__(self, system: System) -> np.ndarray:
        """z, indexed [level, function]."""
        load = system.coarse_load()
        if system.size > _DENSE and not system.varying:
            inputs = _independent(load)
            pays = system.grid.steady or _ROUNDS * inputs.shapes.shape[1] < system.grid.steps
            if pays and (z := self._reduced(system, inputs)) is not None:
                return z
        return self.steps(system, (load.weights @ load.shapes.T)[:, None])[:, 0]

    def steps(self, system: System, loads: np.ndarray) -> np.ndarray:
        """The solutions, from zero, for several loads. Both are indexed [level, load, function]."""
        grid, n, changes = system.grid, system.size, [change for _, change in system.varying]
        matrices = [m[:n, :n] for m in (system.mass, system.fixed, *(m for m, _ in system.varying))]
        if n <= _DENSE or (not changes and 2 * matrices[0].nnz > n * n and n < 5 * grid.steps):
            mass, stiffness, *parts = (matrix.toarray() for matrix in matrices)
            # Where only an open well holds u, B + sC alone can be singular.
            means = [change[1:].mean() for change in changes]
            stiffness = sum(map(np.multiply, means, parts), stiffness)
            modes = Modes(mass, stiffness, run_shift(grid), parts)
            y = modes.march(times(loads, modes.vectors), grid, [*map(np.subtract, changes, means)])
            return times(y, modes.vectors.T)

        rates, numbers = grid.stencil / grid.lengths[:, None], grid.matrix_numbers(changes)
        z, solvers = np.zeros(loads.shape), dict[int, _Solve]()
        for level in range(1, grid.steps + 1):
            weights = [rates[level, 0], 1.0, *(change[level] for change in changes)]
            if numbers[level] not in solvers:
                terms = [weight * matrix for weight, matrix in zip(weights, matrices, strict=True)]
                solvers = dict([*solvers.items()][1 - _FACTORS_KEPT :])
                solvers[numbers[level]] = self._factor(sum(terms[1:], terms[0]), n)
            # With the increment as the unknown, the factor's excess changes no steady state.
            last = z[level - 1].T
            right = loads[level].T + rates[level, 2] * (
                matrices[0] @ (last - z[max(level - 2, 0)].T)
            )
            for weight, matrix in zip(weights[1:], matrices[1:], strict=True):
                right -= weight * (matrix @ last)
            z[level] = (last + solvers[numbers[level]](right)).T
        return z

    def _reduced(self, system: System, load: Load) -> np.ndarray | None:
        """z from the Krylov space, or None if it has not settled when steps would be cheaper."""
        grid, n, shift = system.grid, system.size, run_shift(system.grid)
        shifted = _plus(system.fixed, shift, system.mass)
        solve, padding = self._factor(shifted, n), np.zeros(shifted.shape[0] - n)
        if grid.steady:
            return load.weights @ solve(load.shapes).T * [[0], [1]]

        def times_rows(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
            return np.array([(matrix @ np.concatenate([row, padding]))[:n] for row in rows])

        # V is orthonormal in K plus a little of its diagonal. In K alone, combinations of dependent
        # functions would have no size, and grow from round to round until rounding took over.
        ridge, inputs = _RIDGE * shifted.diagonal()[:n], load.shapes.shape[1]
        most = min(grid.steps, 4 * _ROUNDS * inputs)
        store = np.empty((4, most + inputs, n))
        V, KV, CV, BV = store[:, :0]
        right, earlier = load.shapes.T, list[np.ndarray]()
        y = np.zeros((grid.steps + 1, 0))
        while len(right):
            if len(V) > most:
                return None
            block = solve(right.T).T
            squares = np.einsum("ij,ij->i", block, right)
            for _ in range(2):
                block -= (block @ KV.T) @ V
            stored, stiff = (times_rows(matrix, block) for matrix in (system.mass, system.fixed))
            image = stiff + shift * stored + ridge * block
            white = unit_directions(block @ image.T, squares).T
            known, count = len(V), len(V) + len(white)
            store[:, known:count] = white @ np.array([block, image, stored, stiff])
            V, KV, CV, BV = store[:, :count]
            right = CV[known:]
            mass, stiffness = ((one + one.T) / 2 for one in (V @ CV.T, V @ BV.T))
            modes = Modes(mass, stiffness, shift, [])
            tested = load.weights @ ((V @ load.shapes).T @ modes.vectors)
            y = modes.march(tested[:, None].copy(), grid, [])[:, 0] @ modes.vectors.T
            earlier.append(y)
            if len(earlier) > 2:
                before = np.zeros_like(y)
                before[:, : earlier[-3].shape[1]] = earlier[-3]
                is_close = self._is_close(y, before, (mass, stiffness))
                if is_close and self._same_inflows(system, V, y, before):
                    break
        return y @ V

    def _same_inflows(
        self, system: System, V: np.ndarray, y: np.ndarray, before: np.ndarray
    ) -> bool:
        """An inflow holds a derivative in time, so after short steps it settles later than u."""
        if None not in system.side_loads.values():
            return True
        now, then = (system.dirichlet_inflows(system.states(one @ V))[1:] for one in (y, before))
        return bool(abs(now - then).max() <= self.accuracy * abs(now).max())

    def _is_close(self, y: np.ndarray, earlier: np.ndarray, norms: tuple) -> bool:
        """Whether two more rounds have changed every level by less than the accuracy."""
        for matrix in norms:
            own, moved = (np.einsum("li,li->l", one @ matrix, one) for one in (y, y - earlier))
            floor = 1e-4 * own.max() + 1e-10 * (y**2).sum(axis=1).max() * abs(matrix).max()
            if (moved > self.accuracy**2 * (own + floor)).any():
                return False
        return True

    def _factor(self, matrix: Matrix, n: int) -> _Solve:
        """The inverse of the first n rows and columns."""
        if not np.array_equal(matrix.indices, self._pattern):
            self._arrange(matrix, n)
        if self._width * n > _LARGEST_BAND:
            block = matrix[:n, :n] + scipy.sparse.diags_array(EXCESS * matrix.diagonal()[:n])
            return splu(block.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
        # Neighbors' functions can depend on each other, and rounding may then leave a pivot
        # negative.
        for excess in (EXCESS, 1e3 * EXCESS):
            band = np.zeros((n, self._width))
            band.ravel()[self._places] = matrix.data[self._entries]
            band[:, 0] *= 1 + excess
            factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
            if not failed:
                order, back = self._order, self._back
                return lambda right: lapack.dpbtrs(factor, right[order], lower=1)[0][back]
        raise RunError("The coarse system of a sample is singular. Check its kappa and storage.")

    def _arrange(self, matrix: Matrix, n: int) -> None:
        """Find the narrower of two bands, and each entry's place in it."""
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        entries = np.flatnonzero((rows < n) & (matrix.indices < n))
        rows, columns = rows[entries], matrix.indices[entries]
        orders = np.arange(n), reverse_cuthill_mckee(matrix[:n, :n], symmetric_mode=True)
        self._back = min(map(np.argsort, orders), key=lambda at: abs(at[rows] - at[columns]).max())
        rows, columns = self._back[rows], self._back[columns]
        self._order, self._width = np.argsort(self._back), int(abs(rows - columns).max()) + 1
        self._pattern, self._entries = matrix.indices.copy(), entries[rows >= columns]
        self._places = (columns * self._width + rows - columns)[rows >= columns]


def _plus(first: Matrix, factor: float, second: Matrix) -> Matrix:
    """first + factor · second. Most often they have one pattern, which makes it quicker."""
    if np.array_equal(first.indptr, second.indptr) and np.array_equal(
        first.indices, second.indices
    ):
        data = first.data + factor * second.data
        return scipy.sparse.csr_array((data, first.indices, first.indptr), shape=first.shape)
    return first + factor * second


def _independent(load: Load) -> Load:
    """The same load with the fewest shapes: data that follow one schedule become one."""
    sizes = abs(load.weights[1:]).max(axis=0) * load.shapes.any(axis=0)
    weights, shapes = (
        load.weights[:, sizes > 0] / sizes[sizes > 0],
        (load.shapes * sizes)[:, sizes > 0],
    )
    weights[0] = 0
    histories, values, mixtures = np.linalg.svd(weights, full_matrices=False)
    kept = values > 1e-12 * values.max(initial=0)
    return Load(shapes @ mixtures[kept].T, histories[:, kept] * values[kept])
