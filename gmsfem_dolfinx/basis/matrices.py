"""Choose how the system on a basis is laid out over the ranks, and how it is solved."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..algebra.banded import BAND_METHOD, matrix_band_width
from ..algebra.linear import direct_method, petsc_indices, supernodal_method
from ..model.costs import factor_entries
from ..parallel.collective import together

# Limits on the estimated entries of a Cholesky factor.
_SUPERNODAL_FROM = 3e6  # above, MUMPS beats PETSc's own factor
_SUPERNODAL_ONCE_FROM = 5e4  # and for a few solves, as it factors faster
_CACHED = 4e5  # above, a band factor can beat LU
_SPREAD_FROM = 2e6  # per rank, up to 16 ranks; above, they beat one
_LARGEST_FACTOR = 4e8  # per rank; above, iterate
# Many scenarios step faster with dense matrices, up to this size.
_LARGEST_DENSE = 2500
type _Rows = tuple[np.ndarray, scipy.sparse.csr_array]


@dataclass(frozen=True)
class CoarseSolvers:
    """The choices for a basis of `size` functions, with these `counts` of local ones."""

    comm: MPI.Comm
    size: int
    counts: np.ndarray | None

    def entries(self, rows: int | None = None) -> float:
        """The entries of a factor of the whole system, or of a block of so many rows of it."""
        rows = rows or self.size
        if self.counts is None or not self.counts.any():
            return rows**2 / 2
        shape = np.array(self.counts.shape)
        return float(rows**2 / np.count_nonzero(self.counts) * factor_entries(shape))

    def factors_needed(self) -> float:
        """The size of the unsplit factor, in units of what fits in memory."""
        return self.entries() / (_LARGEST_FACTOR * self.comm.size)

    def default_blocks(self) -> list[int]:
        """Two of about equal size, or as many more as their factors need to fit in memory."""
        counts = np.array([self.size]) if self.counts is None else self.counts
        most, typical = max(int(counts.max()), 2), counts.sum() / np.count_nonzero(counts)
        count = int(np.clip(np.ceil(self.factors_needed()), 2, max(typical, 2)))
        width = max(int(typical / count + 0.5), 1)
        return [width] * (count - 1) + [max(most - width * (count - 1), 1)]

    def placement(self, wanted: str, at_once: int) -> str:
        """Settle "auto", for a scheme that can solve so many blocks `at_once`."""
        if self.counts is None or self.comm.size == 1:
            return "whole"
        if wanted != "auto":
            return wanted
        is_small = self.entries() < _SPREAD_FROM * min(self.comm.size, 16)
        return "whole" if is_small else "blocks" if at_once >= self.comm.size else "rows"

    def is_dense(self, is_whole: bool, scenarios: int) -> bool:
        is_small = is_whole and self.size <= min(_LARGEST_DENSE, 200 * scenarios)
        return self.counts is None or (scenarios > 1 and is_small)

    def _is_narrow(self, matrix: PETSc.Mat, entries: float) -> bool:
        """Whether a whole system is too large for the cache, and its band not much more than LU."""
        if entries < _CACHED or matrix.comm.size > 1 or matrix.size[0] < self.size:
            return False
        return matrix_band_width(matrix) * self.size < 1.5 * entries

    def method(self, matrix: PETSc.Mat, many_steps: bool) -> dict[str, Any]:
        """The default PETSc options for the whole matrix, or for one block."""
        if matrix.type == "seqdense":
            # LU, as rounding can leave dependent functions a pivot below zero.
            return {"ksp_type": "preonly", "pc_type": "lu"}
        entries = self.entries(matrix.size[0])
        holders = np.count_nonzero(np.diff(matrix.getOwnershipRanges()))
        if entries > _LARGEST_FACTOR * holders:
            return {"ksp_type": "cg", "ksp_rtol": 1e-9, "pc_type": "bjacobi", "sub_pc_type": "icc"}
        if holders > 1:
            return supernodal_method()
        # PETSc's LU works on all of a node's modes at once, and so beats its own Cholesky.
        local = direct_method("lu")
        if entries > (_SUPERNODAL_FROM if many_steps else _SUPERNODAL_ONCE_FROM):
            local = supernodal_method()
        elif self._is_narrow(matrix, entries):
            return BAND_METHOD
        elif self.counts is None or self.counts.sum() < self.size:
            # The dense rows of global functions defeat nested dissection. They come last already.
            local["pc_factor_mat_ordering_type"] = "natural"
        if matrix.comm.size == 1:
            return local
        # One rank holds the block and solves it while the others solve theirs.
        return {"ksp_type": "preonly", "pc_type": "bjacobi"} | {
            "sub_" + k: v for k, v in local.items()
        }


def _filled_rows(matrix: scipy.sparse.csr_array) -> _Rows:
    """The rows that have entries, and their numbers. On many ranks, most rows have none."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return rows, matrix[rows]


def _added(parts: list[_Rows], count: int) -> scipy.sparse.csr_array:
    """The matrix of `count` rows that is the sum of the parts."""
    rows = np.concatenate([rows for rows, _ in parts])
    stacked = scipy.sparse.vstack([matrix for _, matrix in parts], format="csr")
    parts.clear()
    places = np.array([rows, np.arange(len(rows))], stacked.indptr.dtype)
    return scipy.sparse.csr_array((np.ones(len(rows)), places), (count, len(rows))) @ stacked


class Layout:
    """Rows by their `owners`; with none, every rank holds the whole system and needs no messages.

    A rank's rows are sorted by `blocks`, so that each block is a range. Methods are collective.
    """

    def __init__(self, world: MPI.Comm, blocks: np.ndarray, owners: np.ndarray | None):
        self.world, self.size = world, len(blocks)
        self.comm = MPI.COMM_SELF if owners is None else world
        self._owners = np.zeros(self.size, int) if owners is None else owners
        self._order = np.lexsort([blocks, self._owners])
        #: Each row's number in PETSc.
        self.numbers = np.argsort(self._order)
        self.rows = self._rows_of(self.comm.rank)
        self._is_in_order = np.array_equal(self.numbers, np.arange(self.size))

    def _rows_of(self, rank: int) -> np.ndarray:
        return self._order[self._owners[self._order] == rank]

    def whole(self, local: np.ndarray) -> np.ndarray:
        """From this rank's rows to the coarse vector, which may be the very same array."""
        if self.comm.size > 1:
            local = np.concatenate(self.comm.allgather(local))
        return local if self._is_in_order else local[self.numbers]

    def matrix(self, summand: scipy.sparse.csr_array) -> PETSc.Mat:
        """The sum of all ranks' summands."""
        if self.world.size == 1:
            total = summand[self.rows]
        elif self.comm.size == 1:
            total = _added(self.world.allgather(_filled_rows(summand[self.rows])), len(self.rows))
        else:
            parts = [_filled_rows(summand[self._rows_of(r)]) for r in range(self.comm.size)]
            total = _added(self.world.alltoall(parts), len(self.rows))
        total.indices = self.numbers.astype(total.indptr.dtype)[total.indices]
        total.has_sorted_indices = False
        total.sort_indices()
        with together(self.world):
            csr = petsc_indices(total.indptr), petsc_indices(total.indices), total.data
        return PETSc.Mat().createAIJ((total.shape, total.shape), csr=csr, comm=self.comm)
