"""LAPACK's band Cholesky factor as a PETSc preconditioner.

On a coarse grid that is narrow in all but one direction, it needs a quarter of the memory of a
sparse LU factor. A time step reads the whole factor, so that decides its speed.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

BAND_METHOD = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.Band"}


def band_width(matrix: PETSc.Mat) -> int:
    """The entries per column of a sequential matrix's lower band."""
    starts, columns, _ = matrix.getValuesCSR()
    return int((np.arange(len(starts) - 1) - columns[starts[:-1]]).max()) + 1


class Band:
    """PETSc calls these methods by their names."""

    def setUp(self, pc: Any) -> None:
        matrix = pc.getOperators()[1]
        starts, columns, values = matrix.getValuesCSR()
        below = np.repeat(np.arange(len(starts) - 1), np.diff(starts)) - columns
        band = np.zeros((band_width(matrix), len(starts) - 1), order="F")
        band[below[below >= 0], columns[below >= 0]] = values[below >= 0]
        self._factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        self._general = None
        if failed:
            # Rounding can leave dependent functions a pivot below zero, which LU does not mind.
            self._general = PETSc.PC().create(matrix.comm)
            self._general.setOperators(matrix)
            self._general.setType("lu")
            self._general.setFactorPivot(zeropivot=0.0)

    def apply(self, pc: Any, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        if self._general is not None:
            self._general.apply(right, solution)
        else:
            solution.array[:] = lapack.dpbtrs(self._factor, right.array_r, lower=1)[0]
