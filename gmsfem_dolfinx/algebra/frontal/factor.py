"""The frontal factor of a distributed matrix, as a PETSc preconditioner.

Each rank eliminates its own unknowns, apart from those that touch a higher rank. These form the
*interface*, whose dense Schur complement every rank holds. So this suits a few ranks only.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ...parallel.collective import reduce_array
from ...parallel.simd import LANES
from .dissection import dissect
from .fronts import borders_of, factor_fronts
from .sweeps import backward, exchange, forward

#: PETSc's options for it. The matrix needs the places of its rows as the attribute "points".
FRONTAL_METHOD = {
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": f"{__name__}.Frontal",
}
# The right-hand sides of one sweep. More would no longer stay in the cache.
_WIDTH = 64


class Frontal:
    """PETSc calls these methods by their names. All are collective."""

    def setUp(self, pc: Any) -> None:
        matrix = pc.getOperators()[1]
        self._comm = comm = matrix.comm.tompi4py()
        (first, end), (starts, columns, values) = matrix.getOwnershipRange(), matrix.getValuesCSR()
        rows = scipy.sparse.csr_array((values, columns, starts), (end - first, matrix.size[1]))
        is_shared = columns[starts[1:] - 1] >= end
        inside, shared = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
        interface = np.concatenate(comm.allgather(first + shared))
        own = rows[inside] if len(shared) else rows
        # This rank's numbers: the unknowns inside, and then those of the whole interface.
        mine = np.searchsorted(interface, first + shared)
        numbers = np.empty(end - first, np.int64)
        numbers[inside], numbers[shared] = np.arange(len(inside)), len(inside) + mine
        columns = numbers[np.maximum(own.indices - first, 0)]
        is_foreign = own.indices < first
        columns[is_foreign] = len(inside) + np.searchsorted(interface, own.indices[is_foreign])

        starts, points = own.indptr.astype(np.int64), matrix.getAttr("points")[inside]
        order, fronts = dissect(starts, columns, np.ascontiguousarray(points, float))
        # A last front with no unknowns of its own gathers all that reaches the interface.
        fronts = np.vstack([fronts, [0, len(inside), len(inside)]])
        place = np.arange(len(inside) + len(interface))
        place[order] = np.arange(len(inside))
        ends, borders = borders_of(starts, columns, order, place, fronts)
        sizes = fronts[:, 2] - fronts[:, 1]
        self._factor = fronts, ends, borders, np.zeros(sizes @ (sizes + np.diff(ends)))
        update = factor_fronts(starts, columns, own.data, order, place, *self._factor)
        self._places, self._inside, self._size = place[numbers], len(inside), len(place)

        schur, touched = np.zeros((len(interface),) * 2), borders[ends[-2] :] - len(inside)
        schur[mine] = rows[shared][:, interface].toarray()
        schur[np.ix_(touched, touched)] += update
        schur = reduce_array(comm, schur)
        self._schur: np.ndarray = schur
        failed = not np.isfinite(self._factor[-1].sum())
        if len(schur):
            self._schur, info = scipy.linalg.lapack.dpotrf(schur, lower=1)
            failed = failed or bool(info)
        #: Whether rounding has left a pivot below zero, as it can at an extreme contrast.
        self.has_failed = comm.allreduce(failed, MPI.LOR)

    def _solve(self, rows: np.ndarray, result: np.ndarray) -> None:
        for first in range(0, len(rows), _WIDTH):
            last = min(first + _WIDTH, len(rows))
            x = np.empty((self._size, -((first - last) // LANES) * LANES))
            x[self._inside :] = 0
            exchange(rows[first:last], self._places, x, True)
            forward(*self._factor, x)
            if len(self._schur):
                loads = reduce_array(self._comm, x[self._inside :])
                x[self._inside :] = scipy.linalg.cho_solve(
                    (self._schur, True), loads, check_finite=False
                )
            backward(*self._factor, x)
            exchange(result[first:last], self._places, x, False)

    def apply(self, pc: Any, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._solve(right.array_r[None].copy(), solution.array[None])

    def matApply(self, pc: Any, right: PETSc.Mat, solution: PETSc.Mat) -> None:
        self._solve(right.getDenseArray().T, solution.getDenseArray().T)
