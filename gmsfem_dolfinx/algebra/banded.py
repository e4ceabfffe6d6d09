"""The Cholesky factor of a symmetric band matrix, in which `band[j, k]` is entry (j + k, j).

A patch, and a coarse grid that is narrow in all but one direction, have such matrices. The band
needs a quarter of the memory of a sparse LU factor, and a solve is as quick as reading it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..parallel.jit import kernel
from ..parallel.simd import LANES, four, four_places, multiply_four
from .elements import CONNECTIVITY, MATRIX, TEMPLATES, element_matrix
from .linear import as_scipy

#: PETSc's options for a solver with this factor.
BAND_METHOD = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.Band"}
#: Beyond this many entries, a general sparse factor is smaller than the band.
LARGEST_BAND = 5e7
#: Basis functions can be dependent. Schemes solve for increments, so this excess on the diagonal
#: of a factored matrix changes no steady state, and any other by less than rounding does.
EXCESS = 1e-13
# Up to this width, LAPACK's blocking costs more than it saves.
_NARROW_BAND = 80
# LAPACK reads the factor once for each load, which is quicker for up to so many.
_FEW_LOADS = 2

type Solve = Callable[[np.ndarray], np.ndarray]


@kernel(f"i8({CONNECTIVITY},i4[::1])")
def band_width(connectivity: np.ndarray, row_of: np.ndarray) -> int:
    """Entries per column of the band. `row_of` maps unknowns to rows, or to -1 to leave one out."""
    width = 1
    for element in range(len(connectivity)):
        low, high = len(row_of), -1
        for unknown in connectivity[element]:
            if row_of[unknown] >= 0:
                low, high = min(low, row_of[unknown]), max(high, row_of[unknown])
        width = max(width, high - low + 1)
    return width


@kernel(f"void({MATRIX},{TEMPLATES},{CONNECTIVITY},i4[::1],{MATRIX})")
def assemble_band(
    weights: np.ndarray,
    templates: np.ndarray,
    connectivity: np.ndarray,
    row_of: np.ndarray,
    band: np.ndarray,
) -> None:
    size = connectivity.shape[1]
    matrix, rows = np.empty(size * size), np.empty(size, np.int64)
    for element in range(len(connectivity)):
        element_matrix(weights, templates, element, matrix)
        for i in range(size):
            rows[i] = row_of[connectivity[element, i]]
        for i in range(size):
            for j in range(i + 1):
                low, high = min(rows[i], rows[j]), max(rows[i], rows[j])
                if low >= 0:
                    band[np.uint64(low), np.uint64(high - low)] += matrix[i * size + j]


@kernel(f"b1({MATRIX})", fastmath=True, error_model="numpy")
def _factor_narrow_band(band: np.ndarray) -> bool:
    """Cholesky in place, by columns; false on a pivot that is not positive."""
    size, width = band.shape
    flat, one, skip = band.reshape(-1), np.uint64(1), np.uint64(width - 1)
    for j in range(size):
        k, out = max(0, j - width + 1), np.uint64(j * width)
        # Four earlier columns at a time; each reaches one row further than the last.
        while k + 3 < j:
            p = np.uint64(k * width + j - k)
            q, r, s = p + skip, p + skip + skip, p + skip + skip + skip
            a, b, c, d = flat[p], flat[q], flat[r], flat[s]
            end = np.uint64(width - j + k)
            for i in range(end):
                flat[out + i] -= (
                    a * flat[p + i] + b * flat[q + i] + c * flat[r + i] + d * flat[s + i]
                )
            flat[out + end] -= b * flat[q + end] + c * flat[r + end] + d * flat[s + end]
            flat[out + end + one] -= c * flat[r + end + one] + d * flat[s + end + one]
            flat[out + end + one + one] -= d * flat[s + end + one + one]
            k += 4
        for column in range(k, j):
            p = np.uint64(column * width + j - column)
            a = flat[p]
            for i in range(np.uint64(width - j + column)):
                flat[out + i] -= a * flat[p + i]
        if flat[out] <= 0:
            return False
        scale = 1 / np.sqrt(flat[out])
        for i in range(np.uint64(width)):
            flat[out + i] *= scale
    return True


@numba.njit(inline="always")
def _subtract(x: np.ndarray, row: int, entry: float, other: int) -> None:
    for k in range(LANES):
        x[np.uint64(row), k] -= entry * x[np.uint64(other), k]


@numba.njit(inline="always")
def _divide(x: np.ndarray, row: int, pivot: float) -> None:
    for k in range(LANES):
        x[np.uint64(row), k] /= pivot


@kernel(f"void({MATRIX},{MATRIX},i8)", fastmath=True, error_model="numpy")
def _forward(factor: np.ndarray, x: np.ndarray, j: int) -> None:
    """Find four rows of L⁻¹x, from the `j`th on. Most of their columns make one dense block."""
    rows, reach = four(j, len(factor)), factor.shape[1] - 1
    shared = min(max(j + 3 - reach, 0), j)
    entries, targets = four_places(shared * reach, rows, 1), four_places(0, rows, LANES)
    multiply_four(factor, entries, reach, j - shared, x, shared * LANES, LANES, x, targets, True)
    for i in range(j, rows[3] + 1):
        for k in range(max(i - reach, 0), shared):
            _subtract(x, i, factor[k, i - k], k)
        for k in range(max(i - reach, j), i):
            _subtract(x, i, factor[k, i - k], k)
        _divide(x, i, factor[i, 0])


@kernel(f"void({MATRIX},{MATRIX},i8)", fastmath=True, error_model="numpy")
def _backward(factor: np.ndarray, x: np.ndarray, j: int) -> None:
    """Likewise for L⁻ᵀx."""
    size, reach = len(factor), factor.shape[1] - 1
    rows, end = four(j, size), min(j + 4, size)
    shared = max(min(j + reach + 1, size), end)
    entries, targets = four_places(end, rows, reach), four_places(0, rows, LANES)
    multiply_four(factor, entries, 1, shared - end, x, end * LANES, LANES, x, targets, True)
    for i in range(end - 1, j - 1, -1):
        for k in range(shared, min(i + reach + 1, size)):
            _subtract(x, i, factor[i, k - i], k)
        for k in range(i + 1, min(i + reach + 1, end)):
            _subtract(x, i, factor[i, k - i], k)
        _divide(x, i, factor[i, 0])


@kernel(f"{MATRIX}({MATRIX},i8[::1],{MATRIX})")
def solve_band(factor: np.ndarray, unknowns: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Solve with a Cholesky factor whose rows are these `unknowns`; the result is 0 at others."""
    size, count = len(factor), loads.shape[1]
    result, x = np.zeros_like(loads), np.zeros((-(-count // LANES), size, LANES))
    for j in range(size):
        for k in range(count):
            x[k // LANES, j, k % LANES] = loads[unknowns[j], k]
    for j in range(0, size, 4):
        for lanes in range(len(x)):
            _forward(factor, x[lanes], j)
    for j in range((size - 1) // 4 * 4, -1, -4):
        for lanes in range(len(x)):
            _backward(factor, x[lanes], j)
    for j in range(size):
        for k in range(count):
            result[unknowns[j], k] = x[k // LANES, j, k % LANES]
    return result


def matrix_band_width(matrix: PETSc.Mat) -> int:
    """The entries per column of a sequential matrix's lower band."""
    starts, columns, _ = matrix.getValuesCSR()
    return int((np.arange(len(starts) - 1) - columns[starts[:-1]]).max()) + 1


def factor_band(band: np.ndarray) -> bool:
    """Replace a band by its factor. The result is false if a pivot is not positive."""
    if band.shape[1] <= _NARROW_BAND:
        return bool(_factor_narrow_band(band))
    return not lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)[1]


def sparse_factor(matrix: scipy.sparse.csr_array) -> Solve:
    """For a band that is too wide, or in which rounding has left a pivot below zero."""
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def _solve_in_order(band: np.ndarray, order: np.ndarray, right: np.ndarray) -> np.ndarray:
    if right.size > _FEW_LOADS * len(right):
        return solve_band(band, order, np.ascontiguousarray(right))
    result = np.empty_like(right)
    result[order] = lapack.dpbtrs(band.T, right[order], lower=1)[0]
    return result


class BandFactors:
    """Factors the leading block of sparse matrices, and keeps the order of their shared pattern.

    With `reorder`, it takes the reverse order of Cuthill and McKee (1969), if that is narrower.
    """

    def __init__(self, size: int, reorder: bool):
        self.size, self._reorder, self._pattern = size, reorder, np.empty(0, int)

    def __call__(self, matrix: scipy.sparse.csr_array) -> Solve:
        if not np.array_equal(matrix.indices, self._pattern):
            self._arrange(matrix)
        size = self.size
        if self._width * size <= LARGEST_BAND:
            band = np.zeros((size, self._width))
            band.ravel()[self._places] = matrix.data[self._entries]
            band[:, 0] *= 1 + EXCESS
            if factor_band(band):
                return partial(_solve_in_order, band, self._order)
        excess = scipy.sparse.diags_array(EXCESS * matrix.diagonal()[:size])
        return sparse_factor(matrix[:size, :size] + excess)

    def _arrange(self, matrix: scipy.sparse.csr_array) -> None:
        """Find the order of the rows, and each entry's place in the band."""
        size, rows = self.size, np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        entries = np.flatnonzero((rows < size) & (matrix.indices < size))
        rows, columns = rows[entries], matrix.indices[entries]
        self._order = np.arange(size)
        if self._reorder:
            order = reverse_cuthill_mckee(matrix[:size, :size], symmetric_mode=True)
            back = np.argsort(order)
            if abs(back[rows] - back[columns]).max() < abs(rows - columns).max():
                self._order, rows, columns = order.astype(int), back[rows], back[columns]
        self._width = int(abs(rows - columns).max()) + 1
        self._pattern, self._entries = matrix.indices.copy(), entries[rows >= columns]
        self._places = (columns.astype(int) * self._width + rows - columns)[rows >= columns]


class Band:
    """The factor as a PETSc preconditioner. PETSc calls these methods by their names."""

    def setUp(self, pc: Any) -> None:
        matrix = as_scipy(pc.getOperators()[1])
        self._solve = BandFactors(matrix.shape[0], reorder=False)(matrix)

    def apply(self, pc: Any, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.array[:] = self._solve(right.array_r)
