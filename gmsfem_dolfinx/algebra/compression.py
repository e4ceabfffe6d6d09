"""Write a stream of distributed vectors as combinations of a few orthonormal shapes."""

from collections.abc import Iterable, Iterator

import numpy as np
from mpi4py import MPI

from ..parallel.collective import reduce_array
from ..parallel.environment import require_memory
from .orthonormal import leading_directions
from .terms import inner

_SAMPLES_AT_ONCE = 32
# What is below this share of the largest vectors is rounding. Keeping it would add useless shapes.
_DROPPED = 1e-13
# More probes are less likely to miss a new shape, but each costs a product with every vector.
_PROBES = 4
# The rows per shape from which weights are read. Fewer would amplify rounding.
_ROWS_PER_SHAPE = 10


class _Shapes:
    """Orthonormal columns Q, which grow to hold each block. Every method is collective."""

    def __init__(self, comm: MPI.Comm, rows: int):
        self.comm, self._random = comm, np.random.default_rng(comm.rank)
        self._store, self.count, self._largest = np.empty((0, rows)), 0, 0.0
        # Random vectors, and their products with Q. They measure what given weights miss.
        self._probes = self._random.standard_normal((_PROBES, rows)).T
        self._probed = np.empty((_PROBES, 0))
        self._reader: tuple[np.ndarray, np.ndarray] | None = None
        self._rests = 0

    @property
    def values(self) -> np.ndarray:
        return self._store[: self.count].T

    def weights_of(self, block: np.ndarray) -> np.ndarray:
        """A column of weights for each of the block's, after Q has gained what it lacks."""
        comm, seen = self.comm, inner(self.comm, self._probes, block)
        self._largest = max(self._largest, np.sqrt(comm.allreduce(np.vdot(block.T, block.T))))
        floor = _DROPPED * self._largest

        def holds(weights: np.ndarray) -> bool:
            return bool(np.linalg.norm(seen - self._probed @ weights) <= floor * np.sqrt(_PROBES))

        if self._reader is not None:
            rows, inverse = self._reader
            if holds(weights := reduce_array(comm, inverse @ block.T.take(rows, axis=1).T)):
                return weights
        if holds(weights := inner(comm, self.values, block)):
            self._rests += 1
            if self._rests == 2 and self.count > 8:
                self._reader = self._fit_on_few_rows()
            return weights
        new = leading_directions(comm, block - (weights.T @ self.values.T).T, floor)
        if new.shape[1]:
            # A second pass restores the orthogonality that the first loses to rounding.
            new -= (inner(comm, new, self.values) @ self.values.T).T
            new = leading_directions(comm, new, 0.5)
            self._append(new)
        return np.vstack([weights, inner(comm, new, block)])

    def _append(self, new: np.ndarray) -> None:
        old, self.count = self.count, self.count + new.shape[1]
        if self.count > len(self._store):
            # Rows that are never written take no memory.
            store = np.empty((3 * self.count, len(new)))
            store[:old], self._store = self._store[:old], store
        self._store[old : self.count] = new.T
        self._probed = np.hstack([self._probed, inner(self.comm, self._probes, new)])
        self._reader, self._rests = None, 0

    def _fit_on_few_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and a matrix that takes a vector's values there to its weights, by least squares.

        Each row is drawn with a chance in proportion to its square in Q, its leverage.
        """
        chance = np.minimum(_ROWS_PER_SHAPE * np.einsum("nk,nk->n", self.values, self.values), 1)
        rows = np.flatnonzero(self._random.random(len(chance)) < chance)
        weighted = self.values[rows].T / chance[rows]
        gram = reduce_array(self.comm, weighted @ self.values[rows])
        return rows, np.linalg.pinv(gram, hermitian=True) @ weighted


def _blocks(samples: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The samples as columns, some at a time. Each block overwrites the last."""
    block, count = None, 0
    for sample in samples:
        block = np.empty((_SAMPLES_AT_ONCE, len(sample))) if block is None else block
        block[count], count = sample, count + 1
        if count == _SAMPLES_AT_ONCE:
            yield block.T
            count = 0
    if block is not None and count:
        yield block[:count].T


def compress(
    comm: MPI.Comm, samples: Iterable[np.ndarray], what: str, advice: str
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal shapes, and a row of weights per sample that gives it to rounding. Collective.

    `what` and `advice` make the message if the shapes do not fit in memory.
    """
    shapes, weights = None, []
    for block in _blocks(samples):
        shapes = shapes or _Shapes(comm, len(block))
        before = shapes.count
        weights.append(shapes.weights_of(block).T)
        if shapes.count > before:
            require_memory(comm, 3 * shapes.values.nbytes, what, advice)
    assert shapes is not None
    padded = [np.pad(w, ((0, 0), (0, shapes.count - w.shape[1]))) for w in weights]
    return shapes.values, np.vstack(padded)
