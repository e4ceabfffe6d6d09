"""Functions of space and time, kept as coefficients: a run on a basis, and what is added to it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...algebra.products import products
from ...algebra.sparse import Product
from ...algebra.time_grid import Course
from ...parallel.collective import reduce_array
from ..galerkin import Summand
from ..space import CoarseSpace

# Levels at a time, so that no second copy of a long history is made.
_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class CoarseRun:
    """The states of a run on a basis, whole on every rank. Every method is collective."""

    space: CoarseSpace
    #: RᵀPR for each fine matrix P in which the run is measured.
    summands: Mapping[Any, Summand]
    course: Course
    #: If the history was too long to keep whole, the coarse vectors that the states combine.
    directions: np.ndarray | None = None

    @property
    def states(self) -> np.ndarray:
        return self.course.states

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        """A fine vector with a column for each row of `coefficients`."""
        coarse = coefficients.T if self.directions is None else self.directions @ coefficients.T
        return self.space.prolong(np.ascontiguousarray(coarse))

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        coarse = self.space.restrict(fine)
        return coarse if self.directions is None else self.directions.T @ coarse

    def squares(self, product: Product, states: np.ndarray) -> np.ndarray:
        """zᵀRᵀPRz for each level and scenario."""
        matrix, rows = self.summands[product], states.reshape(-1, states.shape[2])
        apply: Any = partial(products, matrix)
        if self.directions is not None:
            apply = (apply(self.directions.T) @ self.directions).__rmatmul__
        parts = np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)
        squares = np.concatenate([np.einsum("ni,ni->n", z, apply(z)) for z in parts])
        return reduce_array(self.space.comm, squares).reshape(states.shape[:2])


@dataclass(frozen=True)
class Trajectory:
    """X a + R z at every level, for the columns X of a `Span` and the R of a `CoarseRun`.

    Both arrays are indexed [level, scenario, coefficient].
    """

    a: np.ndarray
    z: np.ndarray | None = None
    #: Under exact integration, the derivatives of z and of the coefficients of G, if known.
    rates: "Trajectory | None" = None
