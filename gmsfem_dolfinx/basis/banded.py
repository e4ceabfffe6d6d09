"""Compiled kernels for symmetric band matrices: `band[j, k]` is entry (j + k, j)."""

import numpy as np

from ..fine.elements import CELLS, MATRIX, TEMPLATES, element_matrix
from ..fine.simd import LANES, eliminate
from ..parallel.jit import kernel


@kernel(f"i8({CELLS},i4[::1])")
def band_width(cells: np.ndarray, row_of: np.ndarray) -> int:
    """Entries per column of the band. `row_of` maps nodes to rows, or to -1 to leave one out."""
    width = 1
    for cell in range(len(cells)):
        low, high = len(row_of), -1
        for node in cells[cell]:
            if row_of[node] >= 0:
                low, high = min(low, row_of[node]), max(high, row_of[node])
        width = max(width, high - low + 1)
    return width


@kernel(f"void({MATRIX},{TEMPLATES},{CELLS},i4[::1],{MATRIX})")
def assemble_band(
    weights: np.ndarray,
    templates: np.ndarray,
    cells: np.ndarray,
    row_of: np.ndarray,
    band: np.ndarray,
) -> None:
    size = cells.shape[1]
    matrix, rows = np.empty(size * size), np.empty(size, np.int64)
    for cell in range(len(cells)):
        element_matrix(weights, templates, cell, matrix)
        for i in range(size):
            rows[i] = row_of[cells[cell, i]]
        for i in range(size):
            for j in range(i + 1):
                low, high = min(rows[i], rows[j]), max(rows[i], rows[j])
                if low >= 0:
                    band[np.uint64(low), np.uint64(high - low)] += matrix[i * size + j]


@kernel(f"b1({MATRIX})", fastmath=True, error_model="numpy")
def factor_narrow_band(band: np.ndarray) -> bool:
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


@kernel(f"{MATRIX}({MATRIX},i8[::1],{MATRIX})", fastmath=True, error_model="numpy")
def solve_band(factor: np.ndarray, nodes: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Solve with a Cholesky factor whose rows are these `nodes`; the result is 0 at others."""
    size, width = factor.shape
    result, x = np.zeros_like(loads), np.zeros((size, LANES))
    for first in range(0, loads.shape[1], LANES):
        lanes = min(LANES, loads.shape[1] - first)
        for j in range(size):
            for k in range(LANES):
                x[j, k] = loads[nodes[j], first + k] if k < lanes else 0.0
            count = min(width - 1, j)
            eliminate(factor, (j - count) * width + count, width - 1, count, x, j, 1)
            for k in range(LANES):
                x[j, k] /= factor[j, 0]
        for j in range(size - 1, -1, -1):
            count = min(width - 1, size - 1 - j)
            eliminate(factor, j * width + count, -1, count, x, j, -1)
            for k in range(LANES):
                x[j, k] /= factor[j, 0]
            for k in range(lanes):
                result[nodes[j], first + k] = x[j, k]
    return result
