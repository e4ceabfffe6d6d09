"""The matrices of M u' + A(t) u = f on the fine grid, and solvers for their combinations."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..fine.additions import Addition
from ..fine.solvers import SolverKind, has_box_cells, nodal_quadrature, solver_options
from ..fine.space import FineSpace
from ..fine.sparse import Product, SparseMatrix
from ..parallel.collective import reduce_array
from ..parallel.options import Options
from .linear import Solver, method_options

# Beyond this contrast, or below this hold, a solve is repeated on its residual, which is exact.
_ROUNDING_CONTRAST, _WEAK_HOLD = 2e7, 1e-10


def fine_solver(
    space: FineSpace,
    matrix: SparseMatrix,
    kind: SolverKind,
    options: Options,
    approximate: bool = False,
    scale: float = 1.0,
) -> Solver:
    """The inverse of `scale` times a `matrix` A + sM, on the free nodes. Collective.

    An `approximate` one measures its progress in energy, and its caller sets how far it goes.
    """
    own = solver_options(kind, space)
    defaults = method_options("fine_", own, options)
    is_ours, simpler = kind == "multigrid" and defaults == own, None
    if is_ours and has_box_cells(space):
        simpler = nodal_quadrature(space, matrix).to_petsc(space.free)
        simpler.scale(scale)
    if is_ours and approximate:
        defaults["ksp_norm_type"] = "natural"
    whole = matrix.to_petsc(space.free)
    whole.scale(scale)
    return Solver(whole, "fine_", defaults, options, None, is_ours and approximate, simpler)


class FineSystem:
    """M and A. States have a row per scenario, and are zero off the free nodes.

    Every method is collective.

    Args:
        springs: added to the diagonal of A, to hold the pieces that would float.
        choose: the kind of solver for a matrix that serves so many solves.
        factors_kept: how many solvers may be alive at once.
    """

    def __init__(
        self,
        space: FineSpace,
        springs: np.ndarray | None,
        additions: Sequence[Addition],
        choose: Callable[[int], SolverKind],
        options: Options,
        factors_kept: int,
    ):
        self.space, self.comm, self.rows = space, space.comm, space.owned
        self.choose, self.options, self.factors_kept = choose, options, factors_kept
        #: What of A does not vary in time, and each other part with its weight at every level.
        self.fixed_part = space.A if springs is None else space.A.plus_diagonal(springs)
        self.varying = [(one.assembled(space), one.change) for one in additions if not one.is_fixed]
        for one in additions:
            if one.is_fixed:
                self.fixed_part = self.fixed_part.plus(1.0, one.assembled(space))
        #: The weights that A now has.
        self.weights = (0.0,) * len(self.varying)
        self._A, self._held = self.fixed_part, np.flatnonzero(~space.free)

    def needs_refinement(self, shift: float) -> bool:
        """Whether rounding in a solve with A + shift · M can reach a millionth of the solution.

        It can if a stiff region is held only weakly: by tight rock, or by its own storage.
        """
        return (
            self.space.contrast > _ROUNDING_CONTRAST
            or self._hold[0] + shift * self._hold[1] < _WEAK_HOLD
        )

    @cached_property
    def _hold(self) -> np.ndarray:
        """What A and M make of a constant on the free nodes, against the trace of A."""
        ones = self.space.free[None] * 1.0
        held = [self.dot(ones, self._product(m, ones))[0] for m in (self.fixed_part, self.space.M)]
        return np.array(held) / self.space.roughness**2

    def with_weights(self, weights: Sequence[float]) -> SparseMatrix:
        matrix = self.fixed_part
        for (part, _), weight in zip(self.varying, weights, strict=True):
            matrix = matrix.plus(weight, part)
        return matrix

    def move_to(self, level: int) -> None:
        """Make A that of a time level."""
        if (now := tuple(change[level] for _, change in self.varying)) != self.weights:
            self.weights, self._A = now, self.with_weights(now)

    def mass(self, rows: np.ndarray) -> np.ndarray:
        return self._product(self.space.M, rows)

    def stiffness(self, rows: np.ndarray) -> np.ndarray:
        return self._product(self._A, rows)

    def stiffness_parts(self, rows: np.ndarray) -> list[np.ndarray]:
        """The products with A at the start, and with each matrix that is added to it in time."""
        return [self._product(m, rows) for m in (self.fixed_part, *(m for m, _ in self.varying))]

    def _product(self, matrix: Product, rows: np.ndarray) -> np.ndarray:
        result = matrix(rows.T).T
        result[:, self._held] = 0
        return result

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """One inner product per scenario."""
        return reduce_array(self.comm, np.einsum("si,si->s", a, b))

    def solver(self, c: float, b: float, solves: int) -> Solver:
        """The inverse of c M + b A, for about so many solves."""
        matrix = self._A.plus(c / b, self.space.M) if c else self._A
        return fine_solver(self.space, matrix, self.choose(solves), self.options, scale=b)
