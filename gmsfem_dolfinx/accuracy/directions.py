"""Turn a residual that changes over time into a few new global functions.

The residual of all levels and scenarios is a matrix of low rank. Random sums of its columns span
its leading directions (the range finder of Halko, Martinsson and Tropp). Solving K v = r for those,
with K = A + sM, gives the functions.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..errors import RunError
from ..fine.solvers import SolverKind, has_box_cells
from ..fine.terms import inner
from ..parallel.options import parse_options
from ..stepping.fine_system import FineSystem, fine_solver
from ..stepping.grid import TimeGrid
from ..stepping.linear import Solver
from .span import unit_directions

# Random sums beyond the number of directions that are expected.
_SPARE = 2
# The share of the residual that a round leaves for later. A multigrid cycle shows its true size,
# so there more can wait; the weights that stand in for it with a direct solver are less sure.
_CUTOFF, _ROUGH_CUTOFF = 0.05, 0.2
# More directions than this in one round would hold too many fine vectors at once.
MOST_DIRECTIONS = 160
# Multigrid that needs more iterations than this has met a medium that it cannot handle.
_MOST_ITERATIONS = 400
_STEERING = {f"fine_{name}" for name in ("pc_type", "ksp_type", "ksp_rtol", "ksp_max_it")}


def run_shift(grid: TimeGrid) -> float:
    """s = 2 / √(τT), midway between the fastest and the slowest rate that the run resolves."""
    return 0.0 if grid.steady else float(2 / np.sqrt(grid.lengths[1] * grid.times[-1]))


class ShiftedSolver:
    """K⁻¹ on the free nodes, set up on first use. Every method is collective.

    Args:
        fallback: the solver to change to if multigrid fails, if there is room for one.
    """

    def __init__(
        self, system: FineSystem, shift: float, kind: SolverKind, fallback: SolverKind | None
    ):
        self.system, self.space, self.shift = system, system.space, shift
        self.kind, self._fallback = kind, fallback
        # A user who says how to solve gets just that, and no rough solves.
        self._is_ours = _STEERING.isdisjoint(
            [*parse_options(system.options), *PETSc.Options().getAll()]
        )

    @cached_property
    def _solver(self) -> Solver:
        system = self.system
        matrix = system.with_weights([change[1:].mean() for _, change in system.varying])
        matrix = matrix.plus(self.shift, self.space.M)
        return fine_solver(self.space, matrix, self.kind, system.options, self._is_ours)

    @cached_property
    def weights(self) -> list[np.ndarray]:
        """Scales of a residual's rows, under which it shows in energy, at nodes and in L2."""
        space, stored = self.space, self.shift * self.space.M.sums
        diagonal = np.where(space.free, space.diagonal(space.stiffness) + stored, np.inf)
        weights = [diagonal**-0.5, 1 / diagonal]
        # A smooth residual in stiff rock is tiny against the diagonal, but not against storage.
        return [*weights, np.where(space.free & (stored > 0), stored, diagonal) ** -0.5]

    @property
    def iterates(self) -> bool:
        return self._solver.iterates

    def with_shift(self, shift: float) -> "ShiftedSolver":
        return ShiftedSolver(self.system, shift, self.kind, self._fallback)

    def roughly(self, loads: np.ndarray) -> np.ndarray:
        """The preconditioner alone."""
        return self._solver.precondition(loads.T).T

    def __call__(self, loads: np.ndarray, accuracy: float) -> np.ndarray:
        """An iterative solver leaves about the share `accuracy` of the error, in energy."""
        if not (self._is_ours and self.iterates):
            return self._solver(loads.T).T
        if not has_box_cells(self.space):
            # Multigrid on these cells misses the modes of stiff inclusions, and so does the norm in
            # which it measures its progress: by up to the root of the contrast.
            accuracy = min(accuracy, 0.1 / np.sqrt(self.space.contrast))
        self._solver.ksp.setTolerances(
            accuracy, max_it=_MOST_ITERATIONS if self._fallback else 5000
        )
        try:
            return self._solver(loads.T).T
        except RunError:
            if self._fallback is None:
                raise
        self.kind, self._fallback = self._fallback, None
        del self._solver
        return self._solver(loads.T).T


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
        self.solver, self.comm, self.expected = solver, solver.space.comm, expected
        self._samples = samples

    def loads(self, sums: Callable[[int], np.ndarray]) -> np.ndarray:
        """The leading directions of the residual, of which `sums(n)` makes n new random sums."""
        iterates, most = self.solver.iterates, min(MOST_DIRECTIONS, self._samples + _SPARE)
        block = rough = np.empty((self.solver.space.owned, 0))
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
            cutoff = _ROUGH_CUTOFF if iterates else _CUTOFF
            chosen, count = _leading(grams, cutoff), block.shape[1]
            if chosen.shape[1] + 1 + count // 16 <= count or count == most:
                self.expected = chosen.shape[1] + count // 12
                return (chosen.T @ block.T).T

    def functions(self, loads: np.ndarray, accuracy: float) -> np.ndarray:
        """K⁻¹ · loads, scaled and combined to be about orthonormal in K."""
        if not loads.shape[1]:
            return loads
        solved = self.solver(loads, accuracy)
        gram = inner(self.comm, solved, loads)
        return (unit_directions(gram, np.diagonal(gram)).T @ solved.T).T
