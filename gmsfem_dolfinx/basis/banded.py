"""Compiled kernels for symmetric band matrices: `band[j, k]` is entry (j + k, j)."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ..fine.elements import CELLS, MATRIX, TEMPLATES, element_matrix

#: Right-hand sides are solved this many at a time, in vector registers.
LANES = 8


@numba.njit(f"i8({CELLS},i4[::1])", cache=True)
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


@numba.njit(f"void({MATRIX},{TEMPLATES},{CELLS},i4[::1],{MATRIX})", cache=True)
def assemble_band(
    weights: np.ndarray, templates: np.ndarray, cells: np.ndarray, row_of: np.ndarray, band: np.ndarray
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


@intrinsic
def _eliminate(typing: Any, a: Any, start: Any, stride: Any, count: Any, x: Any, row: Any, step: Any) -> Any:
    """x[row] -= Σ_k a.flat[start + k·stride] · x[row + (k − count)·step], for k below count.

    Numba does not keep a short row in registers by itself; this is twice as fast as its loops.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, start, stride, count, x, row, step = arguments
        a = context.make_array(signature.args[0])(context, builder, a).data
        x = context.make_array(signature.args[4])(context, builder, x).data
        vector, integer = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
        rows = builder.bitcast(x, vector.as_pointer())
        target = builder.gep(rows, [row])
        total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
        with cgutils.for_range(builder, count) as loop:
            entry = builder.load(builder.gep(a, [builder.add(start, builder.mul(loop.index, stride))]))
            first = builder.insert_element(vector(None), entry, integer(0))
            factor = builder.shuffle_vector(first, vector(None), ir.VectorType(integer, LANES)(None))
            other = builder.gep(target, [builder.mul(builder.sub(loop.index, count), step)])
            term = builder.fmul(factor, builder.load(other, align=8), flags=["fast"])
            builder.store(builder.fsub(builder.load(total), term, flags=["fast"]), total)
        builder.store(builder.load(total), target, align=8)

    index = numba.int64
    return numba.void(a, index, index, index, x, index, index), generate


@numba.njit(f"{MATRIX}({MATRIX},i8[::1],{MATRIX})", cache=True, fastmath=True, error_model="numpy")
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
            _eliminate(factor, (j - count) * width + count, width - 1, count, x, j, 1)
            for k in range(LANES):
                x[j, k] /= factor[j, 0]
        for j in range(size - 1, -1, -1):
            count = min(width - 1, size - 1 - j)
            _eliminate(factor, j * width + count, -1, count, x, j, -1)
            for k in range(LANES):
                x[j, k] /= factor[j, 0]
            for k in range(lanes):
                result[nodes[j], first + k] = x[j, k]
    return result
