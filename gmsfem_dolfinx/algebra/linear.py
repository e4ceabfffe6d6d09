"""PETSc matrices and solvers, on NumPy arrays with one row per scenario."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import RunError
from ..parallel.collective import reduce_array
from ..parallel.options import Options, parse_options, scoped_options

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_DIRECT = ("lu", "cholesky")
# Values of INFOG(1). PETSc counts only some of them as a lack of memory.
_MUMPS_LACKS_MEMORY = (-5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20)
_MOST_REFINEMENTS = 5
# The share of the state that multigrid may get wrong in a step.
_SETTLED = 1e-12


def free_dropped(comm: MPI.Comm) -> None:
    """Free the parallel PETSc objects that Python has dropped. Collective.

    petsc4py only sets them aside, with their memory and communicators, until it is told to.
    """
    PETSc.garbage_cleanup(comm)


def as_scipy(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """A copy of a sequential matrix."""
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)


class Operator:
    """A PETSc matrix that multiplies the rows of an array."""

    def __init__(self, matrix: PETSc.Mat):
        self.matrix = matrix
        self._x, self._y = matrix.createVecs()

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) > 1 and self.matrix.type == "seqdense":
            return rows @ self.matrix.getDenseArray(readonly=True).T
        return self._each(self.matrix.mult, rows)

    def _each(self, action: Any, rows: np.ndarray, result: np.ndarray | None = None) -> np.ndarray:
        result = np.empty(rows.shape) if result is None else result
        for given, wanted in zip(np.ascontiguousarray(rows), result, strict=True):
            self._x.placeArray(given)
            self._y.placeArray(wanted)
            action(self._x, self._y)
            self._x.resetArray()
            self._y.resetArray()
        return result


def method_options(prefix: str, defaults: Mapping[str, Any], options: Options) -> dict[str, Any]:
    """`defaults`, adapted to the preconditioner that the user's options name, if any."""
    name = prefix + "pc_type"
    chosen = parse_options(options).get(name) or PETSc.Options().getString(name, "")
    given = [*parse_options(options), *PETSc.Options().getAll()]
    if defaults["pc_type"] == "python" and any(n.startswith(prefix + "pc_factor") for n in given):
        # Options for a factor are meant for PETSc's own.
        defaults = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 0.0}
    if not chosen or chosen == defaults["pc_type"]:
        return dict(defaults)
    if chosen in _DIRECT:
        return {"ksp_type": "preonly", "pc_factor_zeropivot": 0.0}
    return {"ksp_type": "cg", "ksp_rtol": 1e-10}


def _lacked_memory(pc: PETSc.PC) -> bool:
    if pc.getFailedReason() and pc.type in _DIRECT and pc.getFactorSolverType() == "mumps":
        return pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_LACKS_MEMORY
    return bool(pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)


class Solver(Operator):
    """A KSP, set up once. A solve that fails raises. Every method is collective.

    With `fields`, its preconditioner is a fieldsplit over those index sets. `approximate` says
    that a rough solution is what is wanted. The preconditioner is built from `simpler`, if given.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        defaults: Mapping[str, Any],
        options: Options,
        fields: list[PETSc.IS] | None = None,
        approximate: bool = False,
        simpler: PETSc.Mat | None = None,
    ):
        super().__init__(matrix)
        self.prefix, self._unchecked = prefix, not approximate
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix, simpler)
        # A guess can be far larger than the solution, which PETSc would take for divergence.
        self.ksp.setTolerances(divtol=1e300)
        with scoped_options(prefix, defaults, options):
            self.ksp.setFromOptions()
            if fields and self.ksp.pc.type == "fieldsplit":
                self.ksp.pc.setFieldSplitIS(*((str(k), field) for k, field in enumerate(fields)))
            # Nested solvers read their options only when they are set up.
            self.ksp.setUp()
            self.ksp.pc.setUpOnBlocks()
        #: If it is set, each solve is repeated on the residual that this exact product leaves.
        self.exact: Callable[[np.ndarray], np.ndarray] | None = None
        self.iterates = self.ksp.type != "preonly"
        self._check_factor()

    def _check_factor(self) -> None:
        """PETSc would report a factor that failed only at the first solve, as a divergence."""
        pcs = [self.ksp.pc]
        if self.ksp.pc.type == "fieldsplit":
            pcs += [ksp.pc for ksp in self.ksp.pc.getFieldSplitSubKSP()]
        failed = any(map(_lacked_memory, pcs))
        if self.matrix.comm.tompi4py().allreduce(failed, MPI.LOR):
            raise RunError(
                f"The linear solver {self.prefix!r} ran out of memory for its factor. Give MUMPS "
                "more room with the PETSc option -mat_mumps_icntl_14 100, solve without a factor "
                "with -pc_type gamg, or use more machines."
            )

    def _own_factor(self) -> Any:
        return self.ksp.pc.getPythonContext() if self.ksp.pc.type == "python" else None

    def has_failed(self) -> bool:
        """Whether rounding has spoilt a factor of our own."""
        return getattr(self._own_factor(), "has_failed", False)

    def __call__(self, rows: np.ndarray, guess: Any = None, state: Any = None) -> np.ndarray:
        """The solution for each row. An increment of a `state` need only be exact against that."""
        if state is not None and self.iterates and self.ksp.pc.type == "gamg":
            # Multigrid's norm is that of the error. As u settles, its steps need less and less.
            self.ksp.setTolerances(atol=_SETTLED * np.sqrt(self._squares(state).min()) + 1e-300)
        result = self._solved(rows, guess)
        if self.exact:
            for _ in range(_MOST_REFINEMENTS):
                result += (correction := self._solved(rows - self.exact(result), None))
                # The next correction would be smaller by as much again.
                if (self._squares(correction) <= 1e-8 * self._squares(result)).all():
                    break
        return result

    def _squares(self, rows: np.ndarray) -> np.ndarray:
        return reduce_array(self.matrix.comm.tompi4py(), np.einsum("si,si->s", rows, rows))

    def _solved(self, rows: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        takes_blocks = self.ksp.pc.type in _DIRECT or hasattr(self._own_factor(), "matApply")
        if len(rows) > 1 and not self.iterates and takes_blocks:
            result = self._block_solve(rows)
        elif self.iterates:
            self.ksp.setInitialGuessNonzero(guess is not None)
            result = self._each(self._solve, rows, None if guess is None else guess.copy())
        else:
            result = self._each(self._solve, rows)
        if self._unchecked:
            self._check_once(rows, result)
        return result

    def precondition(self, rows: np.ndarray) -> np.ndarray:
        return self._each(self.ksp.pc.apply, rows)

    def _solve(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        self.ksp.solve(right, solution)
        self._check_reason()

    def _check_reason(self) -> None:
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise RunError(
                f"The linear solver {self.prefix!r} did not converge: {_REASONS[reason]} after "
                f"{self.ksp.getIterationNumber()} iterations. Check the PETSc options for it."
            )

    def _block_solve(self, rows: np.ndarray) -> np.ndarray:
        result = np.empty(rows.shape)
        sizes = self.matrix.sizes[0], (None, len(rows))
        right, solution = (
            PETSc.Mat().createDense(sizes, array=a.ravel(), comm=self.matrix.comm)
            for a in (np.ascontiguousarray(rows), result)
        )
        self.ksp.matSolve(right, solution)
        right.destroy()
        solution.destroy()
        self._check_reason()
        return result

    def _check_once(self, rows: np.ndarray, result: np.ndarray) -> None:
        """Options can turn a solver into a mere preconditioner, and PETSc would not say so."""
        squares = np.array([np.sum((super().__call__(result) - rows) ** 2), np.sum(rows**2)])
        missed, whole = self.matrix.comm.tompi4py().allreduce(squares)
        self._unchecked = whole == 0
        if not missed <= 1e-3 * whole and np.isfinite(whole):
            raise RunError(
                f"The linear solver {self.prefix!r} did not converge: it left "
                f"{np.sqrt(missed / whole):.2g} of the residual. Check the PETSc options for it."
            )


def petsc_indices(indices: np.ndarray) -> np.ndarray:
    """The array in PETSc's type. A plain cast would wrap large entries around in silence."""
    if (largest := indices.max(initial=0)) > np.iinfo(PETSc.IntType).max:
        raise RunError(
            f"A matrix needs the index {largest:,}, which is too large for this PETSc. Use more "
            "ranks, or a PETSc that is built with 64-bit indices."
        )
    return indices.astype(PETSc.IntType, copy=False)


def direct_method(kind: str) -> dict[str, Any]:
    """PETSc's own factor, less its test for zero pivots, which small units would trip."""
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_zeropivot": 0.0}


def supernodal_method() -> dict[str, Any]:
    """A supernodal Cholesky factor on any number of ranks, if this PETSc has one."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_factor_zeropivot": 0.0}
