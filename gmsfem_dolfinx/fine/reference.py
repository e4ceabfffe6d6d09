"""The fine system on the free nodes, for the reference solve."""

from typing import Any

import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from ..problem.conditions import Robin
from .assembler import as_tensors
from .space import FineSpace


def free_matrices(space: FineSpace, springs: np.ndarray | None) -> tuple[PETSc.Mat, PETSc.Mat]:
    """M and A without the rows and columns of Dirichlet and inactive nodes. Collective."""
    geometry, medium = space.geometry, space.medium
    free = PETSc.IS().createGeneral(
        geometry.dofs[: space.owned][space.free].astype(PETSc.IntType), comm=space.comm
    )

    def assembled(kappa: Any, storage: Any) -> PETSc.Mat:
        form = space.assembler.form(geometry.V, medium.cells, kappa, storage)
        return dolfinx.fem.petsc.assemble_matrix(form)

    def restricted(matrix: PETSc.Mat) -> PETSc.Mat:
        matrix.assemble()
        part = matrix.createSubMatrix(free, free)
        matrix.destroy()
        return part

    mass = restricted(assembled(0.0, medium.storage[:, None]))
    stiffness = assembled(as_tensors(medium.kappa, geometry.dim), 0.0)
    for side in space.sides:
        if isinstance(side.condition, Robin):
            dofs = geometry.dofs[space.cells[side.cells]].astype(PETSc.IntType)
            for rows, matrix in zip(dofs, space.facet_mass[side.name].matrices(), strict=True):
                stiffness.setValues(rows, rows, matrix, addv=True)
    if springs is not None:
        for node in np.flatnonzero(springs):
            stiffness.setValue(geometry.dofs[node], geometry.dofs[node], springs[node], addv=True)
    stiffness = restricted(stiffness)
    free.destroy()
    return mass, stiffness


def fine_method(dim: int, matrix: PETSc.Mat) -> dict[str, Any]:
    """The fastest solver for many steps: Cholesky in 2D and for small grids, else multigrid."""
    if dim == 3 and matrix.size[0] > 150_000:
        return {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10, "ksp_max_it": 5000}
    if dim == 2 and matrix.comm.size == 1:
        return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    return general_direct_method(matrix)


def general_direct_method(matrix: PETSc.Mat) -> dict[str, Any]:
    """A supernodal Cholesky factor on any number of ranks, if this PETSc has one."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"}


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
