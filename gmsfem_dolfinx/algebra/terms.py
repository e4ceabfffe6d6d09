"""Data of the form Σ g_k(t) h_k(x), for several scenarios at once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from scipy.linalg import blas

from ..parallel.collective import reduce_array


@dataclass(frozen=True)
class Terms:
    """Scenario `scenario[j]` has the term weights[level, j] · shapes[:, column[j]].

    No two terms have both the same column and the same scenario. The shapes of wells are sparse.
    """

    shapes: Any
    weights: np.ndarray
    column: np.ndarray
    scenario: np.ndarray
    scenarios: int
    #: For exact integration, indexed [level, 1 + power, term]: an impulse at the start of the step,
    #: over its length, and then the polynomial within it. The `weights` are their means.
    moments: np.ndarray | None = None

    @classmethod
    def of(cls, shapes: Any, weights: np.ndarray) -> "Terms":
        """One scenario's sum, from a column of `shapes` and a column of `weights` for each term."""
        each = np.arange(shapes.shape[1])
        return cls(shapes, weights, each, 0 * each, 1)

    def coefficients(self, weights: np.ndarray) -> np.ndarray:
        """A row of weights as a matrix of scenarios by shapes."""
        matrix = np.zeros((self.scenarios, self.shapes.shape[1]))
        matrix[self.scenario, self.column] = weights
        return matrix

    def at(self, level: int) -> np.ndarray:
        """The sum at one time level, with a column per scenario."""
        return self.rows(slice(level, level + 1))[0].T

    def rows(self, levels: slice) -> np.ndarray:
        """The sum at some time levels, indexed [level, scenario, unknown]."""
        weights, count = self.weights[levels], self.shapes.shape[1]
        matrix = np.zeros((len(weights), self.scenarios, count))
        matrix[:, self.scenario, self.column] = weights
        used = np.flatnonzero(matrix.any(axis=(0, 1)))
        # Such shapes as the initial states act on one level only.
        shapes = self.shapes
        if 2 * len(used) <= count:
            matrix, shapes = matrix[:, :, used], shapes[:, used]
        rows = matrix.reshape(len(weights) * self.scenarios, shapes.shape[1]) @ shapes.T
        return rows.reshape(len(weights), self.scenarios, shapes.shape[0])

    def moments_at(self, levels: slice) -> np.ndarray:
        """The like of `rows` for the `moments`, indexed [level, 1 + power, scenario, unknown]."""
        assert self.moments is not None
        some = self.moments[levels]
        flat = some.reshape(some.shape[0] * some.shape[1], some.shape[2])
        rows = replace(self, weights=flat).rows(slice(None))
        return rows.reshape(*some.shape[:2], *rows.shape[1:])

    def at_ends(self) -> "Terms":
        """With the values of the `moments` as each step ends."""
        assert self.moments is not None
        return replace(self, weights=self.moments[:, 1:].sum(axis=1), moments=None)

    def history(self, values: np.ndarray) -> np.ndarray:
        """From functionals' values on the shapes to [level, functional, scenario]."""
        result = np.empty((len(self.weights), self.scenarios, len(values)))
        for scenario in range(self.scenarios):
            mine = self.scenario == scenario
            result[:, scenario] = self.weights[:, mine] @ values.T[self.column[mine]]
        return result.transpose(0, 2, 1)

    def mixtures(self, levels: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        """Column b sums all levels l and scenarios s, weighted by levels[l, b] scenarios[s, b]."""
        return (self._mixed(levels, scenarios).T @ self.shapes.T).T

    def _mixed(self, levels: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        factors = np.zeros((self.shapes.shape[1], levels.shape[1]))
        np.add.at(factors, self.column, (self.weights.T @ levels) * scenarios[self.scenario])
        return factors

    def add_mixtures(self, sums: np.ndarray, levels: np.ndarray, scenarios: np.ndarray) -> None:
        """Add them in place, to `sums` that are stored by columns."""
        if scipy.sparse.issparse(self.shapes):
            rows, compact = _filled_rows(self.shapes)
            sums[rows] += compact @ self._mixed(levels, scenarios)
        else:
            add_product(sums, self.shapes, self._mixed(levels, scenarios))

    def mapped(self, operator: Callable[[np.ndarray], np.ndarray]) -> "Terms":
        return replace(self, shapes=operator(self.shapes))

    def of_scenario(self, scenario: int) -> "Terms":
        mine = self.scenario == scenario
        weights, column = self.weights[:, mine], self.column[mine]
        return Terms(self.shapes, weights, column, 0 * column, 1).weighted(weights)

    def weighted(self, weights: np.ndarray) -> "Terms":
        """The same shapes with other weights, less those that are zero throughout."""
        kept = weights.any(axis=0)
        used, column = np.unique(self.column[kept], return_inverse=True)
        shapes = self.shapes if len(used) == self.shapes.shape[1] else self.shapes[:, used]
        return Terms(shapes, weights[:, kept], column, self.scenario[kept], self.scenarios)

    def with_moments(self, moments: np.ndarray) -> "Terms":
        """The like of `weighted`."""
        is_used = moments.any(axis=(0, 1))
        moments, shares = moments[..., is_used], np.append(1, 1 / np.arange(1, moments.shape[1]))
        return replace(self.weighted(is_used[None]), weights=shares @ moments, moments=moments)


@dataclass(frozen=True)
class Listed:
    """Data that are written out, where `Terms` are a sum. Indexed [level, scenario, unknown]."""

    values: np.ndarray
    #: For exact integration: the `values` are means, and these are the data as each step ends.
    ends: np.ndarray | None = None

    @property
    def scenarios(self) -> int:
        return self.values.shape[1]

    def rows(self, levels: slice) -> np.ndarray:
        return self.values[levels]

    def moments_at(self, levels: slice) -> np.ndarray:
        """An impulse and a constant. Slow modes feel only the mean, and fast ones only the end."""
        assert self.ends is not None
        return np.stack([self.values[levels] - self.ends[levels], self.ends[levels]], axis=1)

    def mapped(self, operator: Callable[[np.ndarray], np.ndarray]) -> "Listed":
        def of(values: np.ndarray) -> np.ndarray:
            levels, scenarios, count = values.shape
            rows = operator(values.reshape(levels * scenarios, count).T).T
            return rows.reshape(levels, scenarios, rows.shape[1])

        return Listed(of(self.values), None if self.ends is None else of(self.ends))


def dense(shapes: Any) -> np.ndarray:
    return shapes.toarray() if scipy.sparse.issparse(shapes) else shapes


def add_product(sums: np.ndarray, columns: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """sums += columns @ factors, with no copy of a fine vector that is stored by columns."""
    if not (sums.size and factors.size):
        return sums
    if not sums.flags.f_contiguous:
        return np.add(sums, columns @ factors, out=sums)
    return blas.dgemm(1.0, columns, factors, 1.0, sums, overwrite_c=True)


def in_rows(values: np.ndarray, rows: np.ndarray, count: int) -> scipy.sparse.csc_array:
    """Sparse shapes with `count` rows, of which some have these values."""
    compact = scipy.sparse.csc_array(values)
    entries = compact.data, rows[compact.indices], compact.indptr
    return scipy.sparse.csc_array(entries, shape=(count, values.shape[1]))


def _filled_rows(shapes: Any) -> tuple[np.ndarray, scipy.sparse.csc_array]:
    """The numbers of the rows in which sparse shapes have entries, and those rows."""
    shapes = shapes.tocsc()
    rows, places = np.unique(shapes.indices, return_inverse=True)
    csc = shapes.data, places, shapes.indptr
    return rows, scipy.sparse.csc_array(csc, shape=(len(rows), shapes.shape[1]))


def inner(comm: MPI.Comm, first: np.ndarray, second: Any) -> np.ndarray:
    """firstᵀ · second for two fine vectors, of which the second may be sparse. Collective."""
    if scipy.sparse.issparse(second):
        rows, compact = _filled_rows(second)
        return reduce_array(comm, (compact.T @ first[rows]).T)
    return reduce_array(comm, first.T @ second)


def join(parts: Sequence[Terms]) -> Terms:
    """The sum of several `Terms`, whose shapes are all dense or all sparse."""
    filled = [part for part in parts if part.shapes.shape[1]]
    if len(filled) < 2:
        return (filled or parts)[0]
    starts = np.cumsum([0] + [part.shapes.shape[1] for part in filled[:-1]])
    moments = [part.moments for part in filled if part.moments is not None]
    stack: Any = scipy.sparse.vstack if scipy.sparse.issparse(filled[0].shapes) else np.vstack
    return Terms(
        stack([part.shapes.T for part in filled]).T,
        np.hstack([part.weights for part in filled]),
        np.concatenate([part.column + start for part, start in zip(filled, starts, strict=True)]),
        np.concatenate([part.scenario for part in filled]),
        filled[0].scenarios,
        np.concatenate(moments, axis=2) if moments else None,
    )


def independent(load: Terms) -> Terms:
    """One scenario's load with the fewest shapes: data that follow one schedule become one."""
    shapes = load.shapes[:, load.column]
    rows = load.weights if load.moments is None else np.concatenate(load.moments)
    rows = rows * (np.arange(len(rows)) > 0)[:, None]
    sizes = abs(rows).max(axis=0) * shapes.any(axis=0)
    rows, shapes = rows[:, sizes > 0] / sizes[sizes > 0], (shapes * sizes)[:, sizes > 0]
    histories, values, mixtures = np.linalg.svd(rows, full_matrices=False)
    kept = values > 1e-12 * values.max(initial=0)
    found = Terms.of(shapes @ mixtures[kept].T, histories[:, kept] * values[kept])
    if load.moments is None:
        return found
    return found.with_moments(found.weights.reshape(*load.moments.shape[:2], kept.sum()))


class TermsBuilder:
    """Collects terms; those with the same key share one shape, which only the first needs."""

    def __init__(self, rows: int, levels: int, scenarios: int):
        self.rows, self.levels, self.scenarios = rows, levels, scenarios
        self._columns: dict[object, int] = {}
        self._shapes: list[np.ndarray] = []
        self._weights: dict[tuple[int, int], np.ndarray] = {}

    def __contains__(self, key: object) -> bool:
        return key in self._columns

    def add(self, key: object, shape: Any, weights: np.ndarray, scenarios: Iterable[int]) -> None:
        if not weights.any():
            return
        if key not in self._columns:
            self._columns[key] = len(self._shapes)
            self._shapes.append(shape)
        for scenario in scenarios:
            term = (self._columns[key], scenario)
            self._weights[term] = self._weights.get(term, 0) + weights

    def build(self) -> Terms:
        column, scenario = np.array(list(self._weights), int).reshape(-1, 2).T
        shapes: Any
        if self._shapes and scipy.sparse.issparse(self._shapes[0]):
            shapes = scipy.sparse.vstack(self._shapes, format="csr").T
        else:
            shapes = np.array(self._shapes).reshape(len(self._shapes), self.rows).T
        weights = np.array(list(self._weights.values())).reshape(len(column), self.levels)
        return Terms(shapes, weights.T.copy(), column, scenario, self.scenarios)


def times(coefficients: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """coefficients[level, scenario] @ matrix, as one matrix product."""
    levels, scenarios, count = coefficients.shape
    rows = coefficients.reshape(levels * scenarios, count) @ matrix
    return rows.reshape(levels, scenarios, matrix.shape[1])
