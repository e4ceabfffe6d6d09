"""Products of a coarse matrix with many vectors at once."""

from typing import Any

import numpy as np
import scipy.sparse

from ..parallel.jit import kernel
from ..parallel.simd import LANES, four, four_places, multiply_four

# Up to this many vectors, a pass through the matrix for each is quicker than one for all.
_FEW = 3
_CSR = [f"{index}[::1],{index}[::1],f8[::1]" for index in ("i4", "i8")]


def products(matrix: scipy.sparse.csr_array, vectors: np.ndarray) -> np.ndarray:
    """With each row of `vectors`. If they are shorter than the matrix, its leading block acts."""
    (count, size), arrays = vectors.shape, (matrix.indptr, matrix.indices, matrix.data)
    if count <= _FEW:
        padded = np.zeros((count, matrix.shape[1]))
        padded[:, :size] = vectors
        return _one_by_one(*arrays, padded, size)
    width = -(-count // LANES) * LANES
    x, result = np.zeros((matrix.shape[1], width)), np.zeros((size, width))
    np.negative(vectors.T, out=x[:size, :count])
    _subtract(*arrays, x, result)
    return result[:, :count].T


@kernel([f"f8[:,::1]({csr},f8[:,::1],i8)" for csr in _CSR], fastmath=True)
def _one_by_one(starts: Any, columns: Any, data: Any, vectors: np.ndarray, size: int) -> np.ndarray:
    """SciPy takes twice as long."""
    result = np.empty((len(vectors), size))
    for k, i in np.ndindex(result.shape):
        total, vector = 0.0, vectors[k]
        for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += data[entry] * vector[np.uint64(columns[entry])]
        result[k, i] = total
    return result


@kernel([f"void({csr},f8[:,::1],f8[:,::1])" for csr in _CSR])
def _subtract(starts: Any, columns: Any, data: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Take the product with x from y.

    The rows of a neighborhood's functions have the same columns, and those come in runs. So up to
    four rows and one run make a dense block.
    """
    width, row = x.shape[1], 0
    while row < len(y):
        first, last, end = int(starts[row]), int(starts[row + 1]), row + 1
        while end < min(row + 4, len(y)) and starts[end + 1] - starts[end] == last - first:
            differs, apart = 0, np.uint64(starts[end] - first)
            for entry in range(np.uint64(first), np.uint64(last)):
                differs |= columns[entry] ^ columns[entry + apart]
            if differs:
                break
            end += 1
        run, rows = first, four(0, end - row)
        while run < last:
            count = 1
            while run + count < last and columns[run + count] == columns[run] + count:
                count += 1
            entries = four_places(run, rows, last - first)
            for lane in range(0, width, LANES):
                source, targets = columns[run] * width, four_places(row * width + lane, rows, width)
                multiply_four(data, entries, 1, count, x, source + lane, width, y, targets, True)
            run += count
        row = end
