"""Wells that open and shut, taken as loads.

Each adds change(t) · UᵀDU to A, where U has a row for each completion. Once the few values U u of a
run are known, all of them together are one more load, with the shapes Uᵀ.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..algebra.coupling import Coupling
from ..algebra.terms import Terms, times
from ..algebra.time_grid import Course, TimeGrid
from ..algebra.unknowns import Unknowns
from .forcing import Addition


class Switching:
    """Some additions to A, whose matrices are `Coupling`s."""

    def __init__(self, unknowns: Unknowns, additions: Sequence[Addition]):
        parts: list[Any] = [one.matrix for one in additions]
        whole, sizes = Coupling.sum_of(unknowns, parts), [part.D.shape[0] for part in parts]
        #: Uᵀ, as a fine vector.
        self.columns, self._D = whole.columns(), whole.D
        self._changes = np.repeat(np.transpose([one.change for one in additions]), sizes, axis=1)
        self._parts, self._ends = parts, np.cumsum(sizes)[:-1]

    def loads(self, grid: TimeGrid, course: Course, coarse: np.ndarray) -> Terms:
        """−Σ change · UᵀDU u in the grid's formula, for u = X · course and `coarse` = XᵀUᵀ."""
        levels, scenarios, count = *course.states.shape[:2], self._D.shape[0]

        def rates(states: np.ndarray) -> np.ndarray:
            found = -self._changes[:, None] * times(states, coarse @ self._D)
            return found.reshape(levels, scenarios * count)

        weights, moments = grid.blended(rates(course.acting)), None
        if grid.is_exact:
            # An impulse and a constant give both the mean over a step and the value at its end.
            moments = np.zeros((levels, 1 + grid.formula.points, weights.shape[1]))
            moments[:, 1] = rates(course.states)
            moments[:, 0] = weights - moments[:, 1]
        scenario, column = np.divmod(np.arange(scenarios * count), count)
        return Terms(self.columns, weights, column, scenario, scenarios, moments)

    def projected(self, coarse: np.ndarray) -> dict[Coupling, np.ndarray]:
        """XᵀUᵀDUX for each of the matrices, from XᵀUᵀ."""
        pairs = zip(self._parts, np.hsplit(coarse, self._ends), strict=True)
        return {part: some @ part.D @ some.T for part, some in pairs}
