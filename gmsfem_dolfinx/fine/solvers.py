"""The fine grid's linear solvers: their PETSc options, and multigrid's preconditioning matrix."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from .elements import Elements
from .space import FineSpace
from .sparse import Pattern, SparseMatrix

#: PETSc's own factor, a supernodal one, or conjugate gradients with algebraic multigrid.
type SolverKind = Literal["cholesky", "mumps", "multigrid"]

_MULTIGRID = {
    "ksp_type": "cg",
    "pc_type": "gamg",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 5000,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,
}
# On the five- or seven-point matrix, a small entry marks a barrier or the long axis of a flat cell.
# Aggregates that respect those need fewer iterations. A higher threshold fills the coarse levels.
_STRENGTH = {
    "pc_use_amat": False,
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 10,
}


def solver_options(kind: SolverKind, space: FineSpace) -> dict[str, Any]:
    if kind == "multigrid":
        return _MULTIGRID | (_STRENGTH if has_box_cells(space) else {})
    if kind == "cholesky":
        return direct_method("cholesky") | {"pc_factor_mat_ordering_type": "nd"}
    # In 2D, ordering by minimum fill takes a tenth of the time of METIS, for as good a factor.
    return supernodal_method() | ({"mat_mumps_icntl_7": 2} if space.geometry.dim == 2 else {})


def direct_method(kind: str) -> dict[str, Any]:
    """PETSc's own factor, less its test for zero pivots, which small units would trip."""
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_zeropivot": 0.0}


def supernodal_method() -> dict[str, Any]:
    """A supernodal Cholesky factor on any number of ranks, if this PETSc has one."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_factor_zeropivot": 0.0}


def has_box_cells(space: FineSpace) -> bool:
    """Whether all cells are boxes, with the axes of κ along their edges."""
    return space.assembler.shape is not None and space.medium.kappa.shape[1] <= space.geometry.dim


def nodal_quadrature(space: FineSpace, matrix: SparseMatrix) -> SparseMatrix:
    """A matrix A + sM on box cells, integrated again with the vertices as quadrature points.

    The result couples a node to its neighbors along the axes only, by entries that are all
    negative, and is within a factor of 3^d of `matrix` in energy. Multigrid on it is both cheaper
    and better than on Q1's own matrix, whose signs mislead it in flat cells. Collective.
    """
    vertices, dim = np.asarray(space.assembler.shape), space.geometry.dim
    widths = np.ptp(vertices, axis=0)
    differs = vertices[:, None] != vertices
    edges = (differs & (differs.sum(axis=2, keepdims=True) == 1)).transpose(2, 0, 1)
    templates = -(widths.prod() / 2 ** (dim - 1) / widths**2)[:, None, None] * edges
    if space.diffusion.weights.shape[1] == 1:
        templates = templates.sum(axis=0, keepdims=True)
    elements = Elements(space.diffusion.weights, np.ascontiguousarray(templates))
    pattern = Pattern(space.nodes, np.ascontiguousarray(edges.any(axis=0)))
    simpler = pattern.assemble(elements, ignores_constants=True).plus_diagonal(matrix.sums)
    return replace(simpler, couplings=matrix.couplings)
