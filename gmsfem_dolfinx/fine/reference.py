"""The fine system on the free nodes, for the reference solve."""

from collections.abc import Sequence
from typing import Any

import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from .assembler import as_tensors
from .elements import Elements
from .sides import Side
from .space import FineSpace


def free_matrix(
    space: FineSpace,
    c: float,
    b: float,
    springs: np.ndarray | None = None,
    facets: Sequence[tuple[Side, Elements]] = (),
) -> PETSc.Mat:
    """c M + b A + springs + facets, on the free nodes. Collective."""
    geometry, medium = space.geometry, space.medium
    kappa = as_tensors(b * medium.kappa, geometry.dim)
    form = space.assembler.form(geometry.V, medium.cells, kappa, c * medium.storage[:, None])
    matrix = dolfinx.fem.petsc.assemble_matrix(form)
    del form, kappa
    for side, mass in [*((side, mass.scaled(b)) for side, mass in space.robin), *facets]:
        dofs = geometry.dofs[space.cells[side.cells]].astype(PETSc.IntType)
        for rows, block in zip(dofs, mass.matrices(), strict=True):
            matrix.setValues(rows, rows, block, addv=True)
    if springs is not None:
        for node in np.flatnonzero(springs):
            matrix.setValue(geometry.dofs[node], geometry.dofs[node], springs[node], addv=True)
    matrix.assemble()
    if space.comm.allreduce(int(not space.free.all())):
        rows = geometry.dofs[: space.owned][space.free].astype(PETSc.IntType)
        free = PETSc.IS().createGeneral(rows, comm=space.comm)
        whole, matrix = matrix, matrix.createSubMatrix(free, free)
        whole.destroy()
        free.destroy()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def fine_method(dim: int, matrix: PETSc.Mat, many_steps: bool) -> dict[str, Any]:
    """The fastest solver: multigrid on large 3D grids; PETSc's factor pays after many steps."""
    if dim == 3 and matrix.size[0] > (150_000 if many_steps else 20_000):
        return {
            "ksp_type": "cg",
            "pc_type": "gamg",
            "ksp_rtol": 1e-10,
            "ksp_max_it": 5000,
            "mg_coarse_sub_pc_factor_zeropivot": 0.0,
        }
    if dim == 2 and matrix.comm.size == 1 and (many_steps or matrix.size[0] < 5000):
        return direct_method("cholesky") | {"pc_factor_mat_ordering_type": "nd"}
    return general_direct_method(matrix)


def direct_method(kind: str) -> dict[str, Any]:
    """PETSc's own factor, less its test for zero pivots, which small units would trip."""
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_zeropivot": 0.0}


def general_direct_method(matrix: PETSc.Mat) -> dict[str, Any]:
    """A supernodal Cholesky factor on any number of ranks, if this PETSc has one."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_factor_zeropivot": 0.0}


class FreeNodes:
    """The trial space of the reference solve: one unknown per free node."""

    def __init__(self, space: FineSpace):
        self.free = space.free

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        return fine[self.free]

    def prolong(self, unknowns: np.ndarray) -> np.ndarray:
        fine = np.zeros((len(self.free), unknowns.shape[1]))
        fine[self.free] = unknowns
        return fine

    def lift(self, data: np.ndarray) -> np.ndarray:
        return data
