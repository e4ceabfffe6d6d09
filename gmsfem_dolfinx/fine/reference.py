"""The assembled fine matrices on the free nodes, for the reference solve."""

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
