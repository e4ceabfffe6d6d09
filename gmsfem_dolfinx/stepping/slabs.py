"""Products of a coarse matrix with many vectors at once."""

import numpy as np
import scipy.sparse

# The functions of a neighborhood share their columns, so this many rows are still nearly dense.
_ROWS = 16


class Slabs:
    """A sparse matrix as dense blocks of rows, which BLAS multiplies several times faster."""

    def __init__(self, matrix: scipy.sparse.csr_array):
        self.rows, self._slabs = matrix.shape[0], []
        place = np.zeros(matrix.shape[1], int)
        for first in range(0, self.rows, _ROWS):
            starts = matrix.indptr[first : first + _ROWS + 1]
            entries, count = slice(starts[0], starts[-1]), len(starts) - 1
            columns = np.unique(matrix.indices[entries])
            place[columns] = np.arange(len(columns))
            flat = np.repeat(np.arange(count) * len(columns), np.diff(starts))
            flat += place[matrix.indices[entries]]
            block = np.bincount(flat, matrix.data[entries], count * len(columns))
            self._slabs.append((slice(first, first + count), columns, block.reshape(count, -1)))

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        vectors, result = np.ascontiguousarray(vectors), np.empty((self.rows, vectors.shape[1]))
        for rows, columns, block in self._slabs:
            np.matmul(block, vectors.take(columns, axis=0), out=result[rows])
        return result
