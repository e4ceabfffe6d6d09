"""C and B in PETSc, with their blocks as a MatNest and a fieldsplit to solve those."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..parallel.options import Options
from .banded import EXCESS
from .linear import Operator, Solver, method_options
from .matrices import Matrices, Weights

#: From a matrix, and whether it serves many steps, to the default PETSc options of its solver.
type Method = Callable[[PETSc.Mat, bool], dict[str, Any]]

_FEW_STEPS = 30


def block_of(modes: np.ndarray, blocks: Sequence[int]) -> np.ndarray:
    """The block of each mode number. The last block takes any further modes."""
    return np.searchsorted(np.cumsum(blocks)[:-1], modes, side="right")


def block_rows(matrix: PETSc.Mat, modes: np.ndarray, blocks: Sequence[int]) -> list[PETSc.IS]:
    """The rows of each block that has any, from the mode numbers of the local rows. Collective."""
    comm, block = matrix.comm.tompi4py(), block_of(modes, blocks)
    rows = [matrix.getOwnershipRange()[0] + np.flatnonzero(block == k) for k in range(len(blocks))]
    rows = [part for part in rows if comm.allreduce(len(part))]
    if comm.allreduce(int((np.diff(block) < 0).sum())):
        return [PETSc.IS().createGeneral(p.astype(PETSc.IntType), comm=matrix.comm) for p in rows]
    firsts = matrix.getOwnershipRange()[0] + np.cumsum([0, *map(len, rows[:-1])])
    ranges = zip(map(len, rows), firsts, strict=True)
    return [PETSc.IS().createStride(size, first, 1, comm=matrix.comm) for size, first in ranges]


def block_nest(matrix: PETSc.Mat, fields: list[PETSc.IS], weights: np.ndarray) -> PETSc.Mat:
    """The blocks of `matrix` as a MatNest, each times its weight; zero leaves one out."""
    blocks: list[list[PETSc.Mat | None]] = [[None] * len(fields) for _ in fields]
    # A nest needs a block in every row.
    for i, j in np.argwhere((weights != 0) | np.diag(~weights.any(axis=1))):
        blocks[i][j] = block = matrix.createSubMatrix(fields[i], fields[j])
        block.scale(weights[i, j])
    nest = PETSc.Mat().createNest(blocks, isrows=fields, iscols=fields, comm=matrix.comm)
    nest.assemble()
    return nest


class BlockMatrices(Matrices):
    """The matrices on a basis.

    Args:
        method: chooses the default solver of the whole, or of a block.
        modes: for each local row, its place in its neighborhood; blocks are ranges of these.
        parts: matrices that are added to B with weights.
    """

    def __init__(
        self,
        C: PETSc.Mat,
        B: PETSc.Mat,
        method: Method,
        options: Options,
        modes: np.ndarray,
        parts: Sequence[PETSc.Mat] = (),
        factors_kept: int = 1,
    ):
        self.C, self.options, self.modes, self.method = C, options, modes, method
        self.comm, self.rows = C.comm.tompi4py(), C.getLocalSize()[0]
        #: With the parts at the weights that were last asked for.
        self.B, self._weights = B.copy() if parts else B, (0.0,) * len(parts)
        self._parts, self.factors_kept = [*map(Operator, (B, *parts))], factors_kept
        self._mass, self._stiffness = Operator(C), Operator(self.B)
        #: The product with B less what sides and wells add to it, for the energy norm.
        self.diffusion = self._parts[0]

    def _move_to(self, weights: Weights) -> None:
        if weights != self._weights:
            self._weights = weights
            self.B.zeroEntries()
            for part, weight in zip(self._parts, (1.0, *weights), strict=True):
                self.B.axpy(weight, part.matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)

    def mass(self, rows: np.ndarray) -> np.ndarray:
        return self._mass(rows)

    def stiffness(self, rows: np.ndarray, weights: Weights = ()) -> np.ndarray:
        self._move_to(weights)
        return self._stiffness(rows)

    def stiffness_parts(self, rows: np.ndarray) -> list[np.ndarray]:
        return [part(rows) for part in self._parts]

    def combination(
        self, c: float, b: float, weights: Weights = (), factored: bool = False
    ) -> PETSc.Mat:
        """c C + b B. One that is to be `factored` gets a small excess on its diagonal."""
        self._move_to(weights)
        matrix = self.C.copy()
        matrix.scale(c)
        matrix.axpy(b, self.B, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        if factored:
            diagonal = matrix.getDiagonal()
            diagonal.scale(1 + EXCESS)
            matrix.setDiagonal(diagonal)
        return matrix

    def solver(self, c: float, b: float, weights: Weights, solves: int) -> Solver:
        matrix = self.combination(c, b, weights, factored=True)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        defaults = method_options("coarse_", self.method(matrix, solves > _FEW_STEPS), self.options)
        return Solver(matrix, "coarse_", defaults, self.options)

    def fields(self, blocks: Sequence[int]) -> list[PETSc.IS]:
        return block_rows(self.C, self.modes, blocks)

    def block_solver(
        self, nest: PETSc.Mat, fields: list[PETSc.IS], sweep: str, approximate: bool
    ) -> Solver:
        """A fieldsplit of type `sweep` on a nest. Each block is factored once."""
        if len(fields) == 1:
            block = nest.getNestSubMatrix(0, 0)
            return Solver(block, "split_", self.method(block, True), self.options)
        defaults = {"ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": sweep}
        for k in range(len(fields)):
            prefix = f"fieldsplit_{k}_"
            block = nest.getNestSubMatrix(k, k)
            block.setOption(PETSc.Mat.Option.SPD, True)
            method = self.method(block, True)
            method = method_options("split_" + prefix, method, self.options)
            defaults |= {prefix + name: value for name, value in method.items()}
        return Solver(nest, "split_", defaults, self.options, fields, approximate)
