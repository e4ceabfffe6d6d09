"""The matrices of C Z' + B Z = f, their blocks, and solvers for their combinations."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..parallel.collective import reduce_array
from ..parallel.options import Options
from .linear import Operator, Solver, method_options

#: From a matrix, and whether it serves many steps, to the default PETSc options of its solver.
type Method = Callable[[PETSc.Mat, bool], dict[str, Any]]

# Basis functions can be dependent. Schemes solve for increments, so this excess on the diagonal
# of a factored matrix changes no steady state, and any other by less than rounding does.
EXCESS = 1e-13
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
    return [
        PETSc.IS().createStride(len(part), first, 1, comm=matrix.comm)
        for part, first in zip(rows, firsts, strict=True)
    ]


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


class CoarseSystem:
    """C and B. Every method is collective on their communicator.

    Args:
        method: chooses the default solver of the whole, or of a block.
        modes: for each local row, its place in its neighborhood; blocks are ranges of these.
        varying: matrices that are added to B, each with its weight at every time level.
    """

    def __init__(
        self,
        C: PETSc.Mat,
        B: PETSc.Mat,
        method: Method,
        options: Options,
        modes: np.ndarray,
        varying: Sequence[tuple[PETSc.Mat, np.ndarray]] = (),
        factors_kept: int = 1,
    ):
        self.C, self.B, self.options, self.modes = C, B, options, modes
        self.method, self.varying = method, varying
        self._fixed_part = B.copy() if varying else B
        #: The weights that B now has.
        self.weights = (0.0,) * len(varying)
        self.comm = C.comm.tompi4py()
        self.mass, self.stiffness = Operator(C), Operator(B)
        self.rows = C.getLocalSize()[0]
        #: How many factors may be alive at once.
        self.factors_kept = factors_kept

    def move_to(self, level: int) -> None:
        """Make B that of a time level."""
        if self.varying and (now := tuple(w[level] for _, w in self.varying)) != self.weights:
            self.weights = now
            self.B.zeroEntries()
            for matrix, weight in [
                (self._fixed_part, 1.0),
                *zip((m for m, _ in self.varying), now, strict=True),
            ]:
                self.B.axpy(weight, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)

    def stiffness_parts(self, rows: np.ndarray) -> list[np.ndarray]:
        """The products with B at the start, and with each matrix that is added to it in time."""
        return [Operator(part)(rows) for part in (self._fixed_part, *(m for m, _ in self.varying))]

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """One inner product per scenario."""
        return reduce_array(self.comm, np.einsum("si,si->s", a, b))

    def combination(self, c: float, b: float, factored: bool = False) -> PETSc.Mat:
        """c C + b B."""
        matrix = self.C.copy()
        matrix.scale(c)
        matrix.axpy(b, self.B, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        if factored:
            diagonal = matrix.getDiagonal()
            diagonal.scale(1 + EXCESS)
            matrix.setDiagonal(diagonal)
        return matrix

    def solver(self, c: float, b: float, solves: int) -> Solver:
        """The inverse of c C + b B, for about so many solves."""
        matrix = self.combination(c, b, factored=True)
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
