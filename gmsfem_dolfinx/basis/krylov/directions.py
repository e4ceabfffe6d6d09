"""Turn a residual that changes over time into a few new global functions.

The residual of all levels and scenarios is a matrix of low rank. Random sums of its columns span
its leading directions (the range finder of Halko, Martinsson and Tropp, 2011). Solving K v = r for
those, with K = A + sM, gives the functions.
"""

from collections.abc import Callable

import numpy as np

from ...algebra.orthonormal import whitening
from ...algebra.terms import inner
from ...model.fine_matrices import ShiftedSolver
from ...tolerances import LEFT_OUT

# Random sums beyond the number of directions that are expected.
_SPARE = 2
# The share of the residual that a round leaves for later. A multigrid cycle shows its true size,
# so there more can wait; the weights that stand in for it with a direct solver are less sure.
_CUTOFFS = 0.05, 0.2
# More directions than this in one round would hold too many fine vectors at once.
MOST_DIRECTIONS = 160


def _leading(grams: list[np.ndarray], cutoff: float) -> np.ndarray:
    """Combinations of columns that span all but `cutoff` of them, under each of several norms."""
    sizes = [np.trace(gram) for gram in grams]
    total = sum((g / size for g, size in zip(grams, sizes, strict=True) if size > 0), 0 * grams[0])
    values, vectors = np.linalg.eigh((total + total.T) / 2)
    left = np.cumsum(np.maximum(values, 0))
    return vectors[:, left > cutoff**2][:, ::-1]


class Directions:
    """Finds the next functions from sums of the residual. Every method is collective."""

    def __init__(self, solver: ShiftedSolver, samples: int, expected: int):
        self.solver, self.comm, self.expected = solver, solver.operators.comm, expected
        self._samples = samples

    def loads(self, sums: Callable[[int], np.ndarray], is_thorough: bool) -> list[np.ndarray]:
        """The leading directions of the residual, of which `sums(n)` makes n new random sums.

        A second block follows. In a thorough search, it has the rest that a bound needs.
        """
        iterates, most = self.solver.iterates, min(MOST_DIRECTIONS, self._samples + _SPARE)
        cutoff = (LEFT_OUT if is_thorough else _CUTOFFS)[iterates]
        block = rough = np.empty((self.solver.operators.owned, 0))
        while True:
            count = block.shape[1]
            new = sums(min(count or self.expected + _SPARE, most - count))
            block = np.vstack([block.T, new.T]).T if count else new
            if iterates:
                # One cycle of multigrid shows what a whole solve would make of each load.
                rough = np.vstack([rough.T, self.solver.roughly(new).T]).T
                grams = [inner(self.comm, rough, other) for other in (block, rough)]
            else:
                scaled = (block * weight[:, None] for weight in self.solver.weights)
                grams = [inner(self.comm, one, one) for one in scaled]
            chosen, count = _leading(grams, cutoff), block.shape[1]
            if chosen.shape[1] + 1 + count // 16 <= count or count == most:
                leading = _leading(grams, _CUTOFFS[iterates]) if is_thorough else chosen
                self.expected = leading.shape[1] + count // 12
                return np.hsplit((chosen.T @ block.T).T, [leading.shape[1]])

    def functions(self, loads: np.ndarray, accuracy: float) -> np.ndarray:
        """K⁻¹ · loads, scaled and combined to be about orthonormal in K."""
        if not loads.shape[1]:
            return loads
        solved = self.solver(loads, accuracy)
        gram = inner(self.comm, solved, loads)
        return (whitening(gram, np.diagonal(gram))[:, ::-1].T @ solved.T).T
