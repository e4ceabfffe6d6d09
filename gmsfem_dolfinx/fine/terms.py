"""Data of the form Σ g_k(t) h_k(x), for several scenarios at once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ..parallel.collective import reduce_array
from ..parallel.environment import require_memory

_TIMES_AT_ONCE = 32
_DROPPED = 1e-13


@dataclass(frozen=True)
class Terms:
    """Scenario `scenario[j]` has the term weights[level, j] · shapes[:, column[j]].

    No two terms have both the same column and the same scenario.
    """

    shapes: np.ndarray
    weights: np.ndarray
    column: np.ndarray
    scenario: np.ndarray
    scenarios: int

    def coefficients(self, weights: np.ndarray) -> np.ndarray:
        """A row of weights as a matrix of scenarios by shapes."""
        matrix = np.zeros((self.scenarios, self.shapes.shape[1]))
        matrix[self.scenario, self.column] = weights
        return matrix

    def at(self, level: int) -> np.ndarray:
        """The sum at one time level, with a column per scenario."""
        return self.total(self.weights[level])

    def total(self, weights: np.ndarray) -> np.ndarray:
        """The sum with any row of weights."""
        return self.shapes @ self.coefficients(weights).T

    def history(self, values: np.ndarray) -> np.ndarray:
        """From functionals' values on the shapes to [level, functional, scenario]."""
        result = np.zeros((len(self.weights), len(values), self.scenarios))
        for term, (column, scenario) in enumerate(zip(self.column, self.scenario, strict=True)):
            result[:, :, scenario] += np.outer(self.weights[:, term], values[:, column])
        return result

    def mapped(self, operator: Callable[[np.ndarray], np.ndarray]) -> "Terms":
        return replace(self, shapes=operator(self.shapes))

    def weighted(self, weights: np.ndarray) -> "Terms":
        """The same shapes with other weights, less those that are zero throughout."""
        kept = weights.any(axis=0)
        used, column = np.unique(self.column[kept], return_inverse=True)
        shapes = self.shapes if len(used) == self.shapes.shape[1] else self.shapes[:, used]
        return Terms(shapes, weights[:, kept], column, self.scenario[kept], self.scenarios)


def join(parts: Sequence[Terms]) -> Terms:
    """The sum of several `Terms`."""
    filled = [part for part in parts if part.shapes.shape[1]]
    if len(filled) < 2:
        return (filled or parts)[0]
    starts = np.cumsum([0] + [part.shapes.shape[1] for part in filled[:-1]])
    return Terms(
        np.hstack([part.shapes for part in filled]),
        np.hstack([part.weights for part in filled]),
        np.concatenate([part.column + start for part, start in zip(filled, starts, strict=True)]),
        np.concatenate([part.scenario for part in filled]),
        filled[0].scenarios,
    )


class TermsBuilder:
    """Collects terms; those with the same key share one shape, which is computed once."""

    def __init__(self, rows: int, levels: int, scenarios: int):
        self.rows, self.levels, self.scenarios = rows, levels, scenarios
        self._columns: dict[object, int] = {}
        self._shapes: list[np.ndarray] = []
        self._weights: dict[tuple[int, int], np.ndarray] = {}

    def add(
        self,
        key: object,
        shape: Callable[[], np.ndarray],
        weights: np.ndarray,
        scenarios: Iterable[int],
    ) -> None:
        if not weights.any():
            return
        if key not in self._columns:
            self._columns[key] = len(self._shapes)
            self._shapes.append(shape())
        for scenario in scenarios:
            term = (self._columns[key], scenario)
            self._weights[term] = self._weights.get(term, 0) + weights

    def build(self) -> Terms:
        column, scenario = np.array(list(self._weights), int).reshape(-1, 2).T
        shapes = np.empty((self.rows, len(self._shapes)))
        # Eight columns fill a cache line.
        for first in range(0, len(self._shapes), 8):
            shapes[:, first : first + 8] = np.array(self._shapes[first : first + 8]).T
        weights = np.array(list(self._weights.values())).reshape(len(column), self.levels)
        return Terms(shapes, weights.T.copy(), column, scenario, self.scenarios)


def _leading_directions(comm: MPI.Comm, block: np.ndarray, floor: float) -> np.ndarray:
    """Orthonormal columns that span a distributed block down to singular value `floor`."""
    triangle = np.linalg.qr(np.vstack([block, np.zeros((1, block.shape[1]))]), mode="r")
    _, values, directions = np.linalg.svd(np.vstack(comm.allgather(triangle)), full_matrices=False)
    kept = comm.bcast(values > floor)
    return block @ (directions[kept].T / values[kept])


def compress(
    comm: MPI.Comm, sample: Callable[[float], np.ndarray], times: np.ndarray, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Shapes and weights that reproduce `sample(t)` at all `times` to rounding. Collective."""
    shapes, weights, largest = None, [], 0.0
    for first in range(0, len(times), _TIMES_AT_ONCE):
        block = np.column_stack([sample(t) for t in times[first : first + _TIMES_AT_ONCE]])
        shapes = block[:, :0] if shapes is None else shapes
        largest = max(largest, np.sqrt(comm.allreduce((block**2).sum())))
        new, floor = block, _DROPPED * largest
        # The second pass restores the orthogonality that the first loses to rounding.
        for _ in range(2):
            if new.shape[1]:
                new = new - shapes @ reduce_array(comm, shapes.T @ new)
                new, floor = _leading_directions(comm, new, floor), 0.5
        advice = "Write it as a sum of products of a function of t and a function of x."
        require_memory(comm, 3 * shapes.nbytes, f"The changing shape of {name}", advice)
        shapes = np.hstack([shapes, new])
        weights.append(reduce_array(comm, block.T @ shapes))
    assert shapes is not None
    return shapes, np.vstack(
        [np.pad(w, ((0, 0), (0, shapes.shape[1] - w.shape[1]))) for w in weights]
    )
