"""M and A(t) on the fine grid, and PETSc's solvers for their combinations."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..algebra.coupling import Coupling
from ..algebra.linear import Solver, direct_method, method_options, supernodal_method
from ..algebra.matrices import Matrices, Weights
from ..algebra.sparse import Product, SparseMatrix
from ..errors import RunError
from ..parallel.options import Options, parse_options
from .costs import SolverCosts, SolverKind
from .forcing import Addition
from .operators import Operators, Transfer, on_all_elements
from .switching import Switching

_MULTIGRID = {
    "ksp_type": "cg",
    "pc_type": "gamg",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 5000,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,
}

# On the five- or seven-point matrix, a small entry marks a barrier or the long axis of a flat box.
# Aggregates that respect those need fewer iterations. A higher threshold fills the coarse levels.
_STRENGTH = {"pc_use_amat": False, "pc_gamg_threshold": 0.02, "pc_gamg_aggressive_coarsening": 10}

# Beyond this contrast, or below this hold, a solve is repeated on its residual, which is exact.
_ROUNDING_CONTRAST, _WEAK_HOLD = 2e7, 1e-10

# Multigrid that needs more iterations than this has met a medium that it cannot handle.
_MOST_ITERATIONS = 400

_STEERING = {f"fine_{name}" for name in ("pc_type", "ksp_type", "ksp_rtol", "ksp_max_it")}


def _solver_options(kind: SolverKind, operators: Operators) -> dict[str, Any]:
    if kind == "multigrid":
        return _MULTIGRID | (_STRENGTH if operators.suits_multigrid else {})
    if kind == "frontal":
        # Its kernels take long to compile, so only a run that uses them waits for that.
        from ..algebra.frontal.factor import FRONTAL_METHOD

        return FRONTAL_METHOD
    if kind == "cholesky":
        return direct_method("cholesky") | {"pc_factor_mat_ordering_type": "nd"}
    # In 2D, ordering by minimum fill takes a tenth of the time of METIS, for as good a factor.
    return supernodal_method() | ({"mat_mumps_icntl_7": 2} if len(operators.box.size) == 2 else {})


def fine_solver(
    operators: Operators,
    matrix: SparseMatrix,
    kind: SolverKind,
    options: Options,
    approximate: bool = False,
    scale: float = 1.0,
) -> Solver:
    """The inverse of `scale` times a `matrix` A + sM, on the free unknowns. Collective.

    An `approximate` one measures its progress in energy, and its caller sets how far it goes.
    """
    own = _solver_options(kind, operators)
    defaults = method_options("fine_", own, options)
    is_ours, simpler = kind == "multigrid" and defaults == own, None
    if is_ours and operators.suits_multigrid:
        simpler = operators.simplified(matrix).to_petsc(operators.free)
        simpler.scale(scale)
    if is_ours and approximate:
        defaults["ksp_norm_type"] = "natural"
    whole = matrix.to_petsc(operators.free)
    whole.scale(scale)
    whole.setAttr("points", operators.x[: operators.owned])
    solver = Solver(whole, "fine_", defaults, options, None, is_ours and approximate, simpler)
    if solver.has_failed():
        return fine_solver(operators, matrix, "mumps", options, approximate, scale)
    return solver


class FineMatrices(Matrices):
    """The matrices of the fine model. States are zero off the free unknowns.

    Args:
        springs: added to the diagonal of A, to hold the pieces that would float.
        scenarios: the right-hand sides of each solve.
    """

    def __init__(
        self,
        operators: Operators,
        springs: np.ndarray | None,
        additions: Sequence[Addition],
        scenarios: int,
        options: Options,
    ):
        self.operators, self.comm, self.rows = operators, operators.comm, operators.owned
        self.springs, self.additions, self.scenarios = springs, additions, scenarios
        self.options, self.costs = options, SolverCosts(operators)
        self.factors_kept = self.costs.factors_kept()
        self._held, self._latest = np.flatnonzero(~operators.free), dict[Weights, SparseMatrix]()

    def _assembled(self, matrix: Any) -> SparseMatrix | Coupling:
        is_transfer = isinstance(matrix, Transfer)
        return self.operators.pattern.assemble(on_all_elements([matrix])) if is_transfer else matrix

    @cached_property
    def fixed_part(self) -> SparseMatrix:
        """What of A does not vary in time."""
        A = self.operators.A
        A = A if self.springs is None else A.plus_diagonal(self.springs)
        for one in self.additions:
            A = A.plus(1.0, self._assembled(one.matrix)) if one.is_fixed else A
        return A

    @cached_property
    def exchange(self) -> Product | None:
        """What sides and wells add to the diffusion in that part, if they touch few unknowns."""
        diffusion = self.operators.energy_product
        return None if self.fixed_part is diffusion else self.fixed_part.beyond(diffusion)

    @cached_property
    def parts(self) -> list[SparseMatrix | Coupling]:
        """The parts of A that do."""
        return [self._assembled(one.matrix) for one in self.additions if not one.is_fixed]

    @cached_property
    def switching(self) -> Switching | None:
        """Those parts that wells add as they open and shut."""
        wells = [one for one in self.additions if not (one.is_fixed or one.side)]
        return Switching(self.operators.unknowns, wells) if wells else None

    def with_weights(self, weights: Weights) -> SparseMatrix:
        if weights not in self._latest:
            matrix, wells = self.fixed_part, []
            for part, weight in zip(self.parts, weights, strict=True):
                if not isinstance(part, Coupling):
                    matrix = matrix.plus(weight, part)
                elif weight:
                    wells.append((part, weight))
            # As one matrix, hundreds of wells cost a product hardly more than one does.
            if wells:
                whole = Coupling.sum_of(self.operators.unknowns, *zip(*wells, strict=True))
                matrix = matrix.plus(1.0, whole)
            self._latest = {weights: matrix}
        return self._latest[weights]

    def needs_refinement(self, shift: float) -> bool:
        """Whether rounding in a solve with A + shift · M can reach a millionth of the solution.

        It can if a stiff region is held only weakly: by tight rock, or by its own storage.
        """
        is_held_weakly = self._hold[0] + shift * self._hold[1] < _WEAK_HOLD
        return self.operators.contrast > _ROUNDING_CONTRAST or is_held_weakly

    @cached_property
    def _hold(self) -> np.ndarray:
        """What A and M make of a constant on the free unknowns, against the trace of A."""
        ones = self.operators.free[None] * 1.0
        matrices = self.fixed_part, self.operators.M
        held = [self.dot(ones, self._product(m, ones))[0] for m in matrices]
        return np.array(held) / self.operators.roughness**2

    def _product(self, matrix: Product, rows: np.ndarray) -> np.ndarray:
        result = matrix(rows.T).T
        result[:, self._held] = 0
        return result

    def mass(self, rows: np.ndarray) -> np.ndarray:
        return self._product(self.operators.M, rows)

    def stiffness(self, rows: np.ndarray, weights: Weights = ()) -> np.ndarray:
        return self._product(self.with_weights(weights), rows)

    def stiffness_parts(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        return (self._product(matrix, rows) for matrix in (self.fixed_part, *self.parts))

    def solver(self, c: float, b: float, weights: Weights, solves: int) -> Solver:
        A, kind = self.with_weights(weights), self.costs.solver(solves, self.scenarios)
        matrix = A.plus(c / b, self.operators.M) if c else A
        solver = fine_solver(self.operators, matrix, kind, self.options, scale=b)
        if self.needs_refinement(c / b):
            solver.exact = lambda rows: c * self.mass(rows) + b * self._product(A, rows)
        return solver


class ShiftedSolver:
    """Solves with K = A + sM, only as exactly as their use needs. Every method is collective.

    It is set up on first use.

    Args:
        fallback: the solver to change to if this one fails, if there is room for one.
        share: for each part of A that varies, where it is taken between its least and its mean.
    """

    def __init__(
        self,
        matrices: FineMatrices,
        shift: float,
        kind: SolverKind,
        fallback: SolverKind | None,
        share: float = 1.0,
    ):
        self.matrices, self.operators, self.shift = matrices, matrices.operators, shift
        self.kind, self._fallback, self._share = kind, fallback, share
        # A user who says how to solve gets just that, and no rough solves.
        given = [*parse_options(matrices.options), *PETSc.Options().getAll()]
        self._is_ours = _STEERING.isdisjoint(given)

    @cached_property
    def _solver(self) -> Solver:
        matrices = self.matrices
        changes = [one.change[1:] for one in matrices.additions if not one.is_fixed]
        weights = tuple(one.min() + self._share * (one.mean() - one.min()) for one in changes)
        matrix = matrices.with_weights(weights).plus(self.shift, self.operators.M)
        return fine_solver(self.operators, matrix, self.kind, matrices.options, self._is_ours)

    @cached_property
    def weights(self) -> list[np.ndarray]:
        """Scales of a residual's rows, under which it shows in energy, pointwise and in L2."""
        operators, stored = self.operators, self.shift * self.operators.M.sums
        diagonal = operators.unknowns.diagonal(operators.stiffness) + stored
        diagonal = np.where(operators.free, diagonal, np.inf)
        weights = [diagonal**-0.5, 1 / diagonal]
        # A smooth residual in stiff rock is tiny against the diagonal, but not against storage.
        return [*weights, np.where(operators.free & (stored > 0), stored, diagonal) ** -0.5]

    @property
    def iterates(self) -> bool:
        return self._solver.iterates

    @cached_property
    def weakest(self) -> "ShiftedSolver":
        """With just enough of the varying parts of A to hold what nothing else does."""
        return ShiftedSolver(self.matrices, self.shift, self.kind, self._fallback, 1e-9)

    def with_shift(self, shift: float) -> "ShiftedSolver":
        return ShiftedSolver(self.matrices, shift, self.kind, self._fallback)

    def roughly(self, loads: np.ndarray) -> np.ndarray:
        """The preconditioner alone."""
        return self._solver.precondition(loads.T).T

    def __call__(self, loads: np.ndarray, accuracy: float) -> np.ndarray:
        """An iterative solver leaves about the share `accuracy` of the error, in energy."""
        if not (self._is_ours and self.iterates):
            return self._solver(loads.T).T
        if not self.operators.suits_multigrid:
            # Here multigrid misses the modes of stiff inclusions, and so does the norm in
            # which it measures its progress: by up to the root of the contrast.
            accuracy = min(accuracy, 0.1 / np.sqrt(self.operators.contrast))
        most = _MOST_ITERATIONS if self._fallback else 5000
        self._solver.ksp.setTolerances(accuracy, max_it=most)
        try:
            return self._solver(loads.T).T
        except RunError:
            if self._fallback is None:
                raise
        self.kind, self._fallback = self._fallback, None
        del self._solver
        return self._solver(loads.T).T
