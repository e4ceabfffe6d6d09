"""Solves with K = A + sM on the fine grid, only as exact as their use needs."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..errors import RunError
from ..fine.solvers import SolverKind, has_box_cells
from ..parallel.options import parse_options
from ..stepping.fine_system import FineSystem, fine_solver
from ..stepping.grid import TimeGrid
from ..stepping.linear import Solver

# Multigrid that needs more iterations than this has met a medium that it cannot handle.
_MOST_ITERATIONS = 400
_STEERING = {f"fine_{name}" for name in ("pc_type", "ksp_type", "ksp_rtol", "ksp_max_it")}


def run_shift(grid: TimeGrid) -> float:
    """s = 2 / √(τT), midway between the fastest and the slowest rate that the run resolves."""
    return 0.0 if grid.steady else float(2 / np.sqrt(grid.shortest * grid.duration))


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
