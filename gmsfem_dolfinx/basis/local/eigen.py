"""Small symmetric eigenproblems, solved by one reused SLEPc EPS."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack
from slepc4py import SLEPc

from ...errors import RunError
from ...parallel.options import Options, parse_options, scoped_options
from .patches import random_columns

# Below this size the dense algorithm is faster than Krylov–Schur.
_KRYLOV_FROM = 60
# Eigenvalues closer than this, relatively, count as one multiple eigenvalue.
_MULTIPLE = 1e-7


class EigenSolver:
    """A context manager that holds the solvers, under the options prefix `basis_`."""

    def __init__(self, options: Options):
        self._options, self._stack = options, ExitStack()
        self._solvers: dict[tuple[int, int, bool], tuple[Any, ...]] = {}
        self._is_custom = any(name.startswith("basis_") for name in parse_options(options))

    def __enter__(self) -> "EigenSolver":
        self._stack.enter_context(scoped_options("basis_", {}, self._options))
        self._stack.callback(self._forget)
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def largest(self, matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The largest eigenvalues of a positive semi-definite matrix, and their vectors.

        More than `count` come back where it would cut through a multiple eigenvalue.
        """
        size, scale = len(matrix), np.trace(matrix)
        count = min(count, size)
        if not count or scale <= 0:
            return np.empty(0), np.empty((size, 0))
        matrix = (matrix + matrix.T) / (2 * scale)
        # Two more show whether `count` cuts through a multiple eigenvalue.
        wanted = min(count + 2, size)
        krylov = size >= max(_KRYLOV_FROM, 4 * wanted)
        values, vectors = self._solve(matrix, wanted, krylov)
        if krylov and not _is_complete(matrix, values, vectors, count):
            values, vectors = self._solve(matrix, wanted, krylov=False)
        if len(values) < size and values[count - 1] - values[-1] <= _MULTIPLE * values[count - 1]:
            values, vectors = self._solve(matrix, size, krylov=False)
        count += int((values[count:] >= (1 - _MULTIPLE) * values[count - 1]).sum())
        return scale * values[:count], vectors[:, :count]

    def _solve(self, matrix: np.ndarray, count: int, krylov: bool) -> tuple[np.ndarray, np.ndarray]:
        key = (len(matrix), count, krylov)
        if key not in self._solvers:
            if len(self._solvers) > 100:
                self._forget()
            self._solvers[key] = self._create(*key)
        eps, operator, vector = self._solvers[key]
        operator.getDenseArray()[:] = matrix
        operator.assemble()
        eps.setOperators(operator)
        vector.array[:] = random_columns(len(matrix), 1)[:, 0]
        if krylov or self._is_custom:
            eps.setInitialSpace([vector])
        eps.solve()
        if eps.getConverged() < count:
            if krylov and not self._is_custom:
                return self._solve(matrix, count, krylov=False)
            raise RunError(
                f"A local spectral problem did not converge: SLEPc found {eps.getConverged()} of "
                f"{count} eigenpairs. Check the PETSc options with the prefix basis_."
            )
        values, vectors = np.empty(count), np.empty((len(matrix), count))
        for k in range(count):
            values[k] = eps.getEigenpair(k, vector).real
            vectors[:, k] = vector.array_r
        return values, vectors

    def _create(self, size: int, count: int, krylov: bool) -> tuple[Any, ...]:
        operator = PETSc.Mat().createDense((size, size), comm=PETSc.COMM_SELF)
        operator.setUp()
        eps = SLEPc.EPS().create(PETSc.COMM_SELF)
        eps.setOptionsPrefix("basis_")
        eps.setType("krylovschur" if krylov else "lapack")
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(count, min(size, 2 * count + 12) if krylov else PETSc.DECIDE)
        eps.setTolerances(1e-11, 50)
        eps.setFromOptions()
        return eps, operator, operator.createVecRight()

    def _forget(self) -> None:
        for objects in self._solvers.values():
            for handle in objects:
                handle.destroy()
        self._solvers.clear()


def _is_complete(matrix: np.ndarray, values: np.ndarray, vectors: np.ndarray, count: int) -> bool:
    """Whether nothing above the last wanted eigenvalue was missed, as a Krylov method can."""
    rest = (vectors * values) @ vectors.T - matrix
    rest[np.diag_indices_from(rest)] += values[count - 1] * (1 - _MULTIPLE)
    return not lapack.dpotrf(rest, overwrite_a=1, clean=0)[1]


def settle(values: np.ndarray, functions: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Turn the eigenfunctions of each multiple eigenvalue toward fixed `probes`, in order.

    The solver's own choice within an eigenspace hangs on rounding; this one does not.
    """
    breaks = np.flatnonzero(values[:-1] - values[1:] > _MULTIPLE * values[:-1]) + 1
    for first, last in zip([0, *breaks], [*breaks, len(values)], strict=True):
        if last - first > 1:
            block = functions[:, first:last]
            overlap = block.T @ probes
            sizes = np.linalg.norm(block) * np.linalg.norm(probes, axis=0)
            # A probe that is orthogonal to the eigenspace would steer by rounding.
            overlap = overlap[:, np.linalg.norm(overlap, axis=0) > 1e-6 * sizes]
            functions[:, first:last] = block @ np.linalg.qr(overlap, mode="complete")[0]
    return functions
