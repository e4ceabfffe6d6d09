"""A sparse matrix kept as its element matrices, so that any set of elements can be assembled."""

from dataclasses import dataclass

import numba
import numpy as np

from ..parallel.jit import kernel
from ..parallel.simd import add_combination, add_four

#: Numba types that the kernels share.
MATRIX, TEMPLATES, CONNECTIVITY = "f8[:,::1]", "f8[:,:,::1]", "i4[:,::1]"


@numba.njit(inline="always")
def element_matrix(
    weights: np.ndarray, templates: np.ndarray, element: int, out: np.ndarray
) -> None:
    """Write one element's matrix, flattened, into `out`."""
    if templates.shape[0] == 0:
        for entry in range(out.size):
            out[entry] = weights[element, entry]
        return
    for entry in range(out.size):
        out[entry] = 0.0
    for k in range(templates.shape[0]):
        weight = weights[element, k]
        if weight != 0.0:
            for entry in range(0, out.size - 3, 4):
                add_four(out, entry, weight, templates, k * out.size + entry)
            # A square is a multiple of four, or one more.
            if out.size % 4:
                out[-1] += weight * templates[k, -1, -1]


@numba.njit(inline="always")
def _multiply(
    weights: np.ndarray, templates: np.ndarray, connectivity: np.ndarray, x: np.ndarray, size: int
) -> np.ndarray:
    columns = x.shape[1]
    y, matrix = np.zeros_like(x), np.empty(size * size)
    flat, starts = x.reshape(-1), np.empty(size, np.uint64)
    for element in range(connectivity.shape[0]):
        element_matrix(weights, templates, element, matrix)
        for j in range(size):
            starts[j] = connectivity[element, j] * columns
        for i in range(size):
            for k in range(0, columns - 3, 4):
                add_combination(y, np.int64(starts[i]) + k, matrix, i * size, size, x, starts, k)
            for k in range(np.uint64(columns - columns % 4), np.uint64(columns)):
                total = 0.0
                for j in range(size):
                    total += matrix[i * size + j] * flat[starts[j] + k]
                y[np.uint32(connectivity[element, i]), k] += total
    return y


@kernel(f"{MATRIX}({MATRIX},{TEMPLATES},{CONNECTIVITY},{MATRIX})", fastmath=True)
def _apply(
    weights: np.ndarray, templates: np.ndarray, connectivity: np.ndarray, x: np.ndarray
) -> np.ndarray:
    # A constant size lets the compiler unroll the loops over vertices.
    if connectivity.shape[1] == 3:
        return _multiply(weights, templates, connectivity, x, 3)
    if connectivity.shape[1] == 4:
        return _multiply(weights, templates, connectivity, x, 4)
    if connectivity.shape[1] == 8:
        return _multiply(weights, templates, connectivity, x, 8)
    return _multiply(weights, templates, connectivity, x, connectivity.shape[1])


@numba.njit(inline="always")
def _quadratic_forms(
    weights: np.ndarray,
    templates: np.ndarray,
    connectivity: np.ndarray,
    x: np.ndarray,
    centred: bool,
    size: int,
) -> np.ndarray:
    result = np.empty((connectivity.shape[0], x.shape[1]))
    matrix, own = np.empty(size * size), np.empty(size)
    # One template needs no matrix for each element: its weight scales the result.
    is_scaled = len(templates) == 1
    if is_scaled:
        matrix = templates.reshape(-1).copy()
    for element in range(connectivity.shape[0]):
        if not is_scaled:
            element_matrix(weights, templates, element, matrix)
        for k in range(x.shape[1]):
            total, centre = 0.0, x[np.uint32(connectivity[element, 0]), k] if centred else 0.0
            for i in range(size):
                own[i] = x[np.uint32(connectivity[element, i]), k] - centre
            for i in range(size):
                row = 0.0
                for j in range(size):
                    row += matrix[i * size + j] * own[j]
                total += row * own[i]
            result[element, k] = total * weights[element, 0] if is_scaled else total
    return result


@kernel(f"{MATRIX}({MATRIX},{TEMPLATES},{CONNECTIVITY},{MATRIX},b1)")
def _energies(
    weights: np.ndarray,
    templates: np.ndarray,
    connectivity: np.ndarray,
    x: np.ndarray,
    centred: bool,
) -> np.ndarray:
    # The paper's basis calls this for every coarse cell, mostly with four vertices.
    if connectivity.shape[1] == 4:
        return _quadratic_forms(weights, templates, connectivity, x, centred, 4)
    return _quadratic_forms(weights, templates, connectivity, x, centred, connectivity.shape[1])


@dataclass(frozen=True)
class Elements:
    """Element e has the matrix Σ_k weights[e, k] · templates[k].

    Equal elements need only a few templates, and as many numbers each. With no templates, as on
    any other grid, a row of `weights` is the matrix itself.
    """

    weights: np.ndarray
    templates: np.ndarray

    def __getitem__(self, members: np.ndarray) -> "Elements":
        return Elements(self.weights.take(members, axis=0), self.templates)

    def __add__(self, other: "Elements") -> "Elements":
        if not len(self.templates):
            added = other.matrices().reshape(self.weights.shape)
            return Elements(self.weights + added, self.templates)
        weights = np.hstack([self.weights, other.weights])
        return Elements(weights, np.concatenate([self.templates, other.templates]))

    def scaled(self, factor: float | np.ndarray) -> "Elements":
        """Every matrix times a number, or times one number per element."""
        return Elements(self.weights * np.reshape(factor, (-1, 1)), self.templates)

    def matrices(self) -> np.ndarray:
        """The matrices, written out."""
        if not len(self.templates):
            return self.weights.reshape(len(self.weights), *self.templates.shape[1:])
        return np.tensordot(self.weights, self.templates, axes=1)

    def totals(self) -> np.ndarray:
        """The sum of each matrix's entries: the element's measure, for a mass matrix."""
        if not len(self.templates):
            return self.weights.sum(axis=1)
        return self.weights @ self.templates.sum(axis=(1, 2))

    def diagonal(self, connectivity: np.ndarray, unknowns: int) -> np.ndarray:
        """The diagonal of the assembled matrix."""
        if len(self.templates):
            entries = self.weights @ np.diagonal(self.templates, axis1=1, axis2=2)
        else:
            entries = self.weights[:, :: connectivity.shape[1] + 1]
        sums = np.bincount(connectivity.ravel(), entries.ravel(), unknowns)
        return sums.astype(float, copy=False)

    def apply(self, connectivity: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The assembled matrix times the columns of `x`."""
        return _apply(self.weights, self.templates, connectivity, np.ascontiguousarray(x))

    def energies(
        self, connectivity: np.ndarray, x: np.ndarray, centred: bool = False
    ) -> np.ndarray:
        """xᵀ(matrix)x for each element and column.

        For matrices that ignore constants, `centred` keeps a large one from drowning the result.
        """
        x = np.ascontiguousarray(x)
        return _energies(self.weights, self.templates, connectivity, x, centred)
