"""Choose how a system is laid out over the ranks and solved."""

from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..coarse.galerkin import galerkin
from ..coarse.layout import Layout
from ..errors import unknown
from ..fine.elements import Elements
from ..fine.forcing import Forcing
from ..fine.reference import direct_method, fine_method, free_matrix, general_direct_method
from ..fine.space import FineSpace
from ..parallel.environment import require_memory
from ..parallel.options import Options
from ..stepping.schemes import Corrected, Scheme, Split
from ..stepping.system import System, block_of
from .basis import Basis

PLACEMENTS = ("auto", "whole", "blocks", "rows")

# Limits on the estimated entries of a Cholesky factor.
_SUPERNODAL_FROM = 3e6  # above, MUMPS beats PETSc's own factor
_SUPERNODAL_ONCE_FROM = 5e4  # and for a few solves, as it factors faster
_SPREAD_FROM = 2e6  # per rank, up to 16 ranks; above, they beat one
_LARGEST_FACTOR = 4e8  # per rank; above, iterate
# Many scenarios step faster with dense matrices, up to this size.
_LARGEST_DENSE = 2500
# The fine matrices and their solver, by dimension.
_FINE_BYTES_PER_NODE = {2: 1200, 3: 2200}


def factor_entries(basis: Basis, modes: float | None = None) -> float:
    """The entries of a nested-dissection factor of the coarse system, or of so many modes of it."""
    filled = basis.counts > 0
    modes = modes or basis.size / filled.sum()
    shape = np.sort(basis.counts.shape)
    # Separators are planes as long as the box is thick in all three axes, and then lines.
    thickness = shape[0] if len(shape) == 3 else 1
    fill = 5.2 * np.log2(shape[-2] / thickness + 1) * thickness + 4.5 * (thickness - 1)
    return float(filled.sum() * modes**2 * fill)


def choose_scheme(scheme: Scheme, basis: Basis) -> Scheme:
    """Resolve "auto", and the blocks of a corrected scheme that names none.

    A split step saves too little to pay for checking or correcting it while the unsplit factor
    fits in memory. When it does not, take the fewest blocks whose factors do.
    """
    room = _LARGEST_FACTOR * basis._spaces.comm.size
    if scheme == "auto":
        scheme = "euler" if factor_entries(basis) <= room else Corrected()
    if isinstance(scheme, Corrected) and scheme.blocks is None:
        most = max(int(basis.counts.max()), 2)
        typical = basis.size / np.count_nonzero(basis.counts)
        count = int(np.clip(np.ceil(factor_entries(basis) / room), 2, max(typical, 2)))
        width = max(int(typical / count + 0.5), 1)
        return Corrected([width] * (count - 1) + [max(most - width * (count - 1), 1)])
    return scheme


def choose_layout(basis: Basis, scheme: Scheme, placement: str) -> Layout:
    spaces = basis._spaces
    comm, blocks = spaces.comm, getattr(scheme, "blocks", None) or (1,)
    if placement not in PLACEMENTS:
        raise unknown("placement", placement, PLACEMENTS)
    if placement == "auto":
        is_small = factor_entries(basis) < _SPREAD_FROM * min(comm.size, 16)
        at_once = len(blocks) >= comm.size and getattr(scheme, "coupling", "diagonal") == "diagonal"
        placement = "whole" if is_small else "blocks" if at_once else "rows"
    block = block_of(spaces.mode_numbers(), blocks)
    if comm.size == 1 or placement == "whole":
        return Layout(comm, block, None)
    by_block = placement == "blocks" and len(blocks) > 1
    return Layout(comm, block, block % comm.size if by_block else spaces.owners())


def _coarse_method(basis: Basis, matrix: PETSc.Mat, many_steps: bool) -> dict[str, Any]:
    if matrix.type == "seqdense":
        # LU, as rounding can leave dependent functions a pivot below zero.
        return {"ksp_type": "preonly", "pc_type": "lu"}
    entries = factor_entries(basis, matrix.size[0] / np.count_nonzero(basis.counts))
    holders = np.count_nonzero(np.diff(matrix.getOwnershipRanges()))
    if entries > _LARGEST_FACTOR * holders:
        return {"ksp_type": "cg", "ksp_rtol": 1e-9, "pc_type": "bjacobi", "sub_pc_type": "icc"}
    if holders > 1:
        return general_direct_method(matrix)
    # PETSc's LU works on all of a node's modes at once, and so beats its own Cholesky.
    local = direct_method("lu")
    if entries > (_SUPERNODAL_FROM if many_steps else _SUPERNODAL_ONCE_FROM):
        local = general_direct_method(matrix)
    if matrix.comm.size == 1:
        return local
    # One rank holds the block and solves it while the others solve theirs.
    return {"ksp_type": "preonly", "pc_type": "bjacobi"} | {"sub_" + k: v for k, v in local.items()}


def coarse_system(
    basis: Basis,
    layout: Layout,
    springs: np.ndarray | None,
    forcing: Forcing,
    scheme: Scheme,
    options: Options,
) -> System:
    """Collective."""
    spaces, summands, scenarios = basis._spaces, basis._summands, forcing.sources.scenarios
    region, space = spaces.region, spaces.space
    if springs is not None:
        size = region.cells.shape[1]
        weights = (region.window.read(springs) / region.valence)[region.cells]
        at_vertices = Elements(weights, np.eye(size)[:, :, None] * np.eye(size))
        summands = [summands[0], *galerkin(spaces, [region.stiffness + at_vertices])]
    if forcing.transfer:
        parts = (space.on_all_cells([(one.side, one.mass)]) for one in forcing.transfer)
        summands = [*summands, *galerkin(spaces, [*map(region.elements, parts)])]
    matrices = [layout.matrix(summand) for summand in summands]
    is_small = layout.comm.size == 1 and basis.size <= min(_LARGEST_DENSE, 200 * scenarios)
    if scenarios > 1 and is_small and not isinstance(scheme, Split | Corrected):
        matrices = [matrix.convert("dense") for matrix in matrices]
    varying = [(m, one.change) for m, one in zip(matrices[2:], forcing.transfer, strict=True)]
    modes, method = spaces.mode_numbers()[layout.rows], partial(_coarse_method, basis)
    return System(matrices[0], matrices[1], "coarse_", method, options, modes, varying)


def fine_system(
    space: FineSpace, springs: np.ndarray | None, forcing: Forcing, options: Options
) -> System:
    """Collective."""
    dim, comm = space.geometry.dim, space.comm
    need = space.size * _FINE_BYTES_PER_NODE[dim] // comm.size
    require_memory(comm, need, "The fine solve", "Use more machines, or leave it out.")
    M, A = free_matrix(space, 1, 0), free_matrix(space, 0, 1, springs)
    varying = [
        (free_matrix(space, 0, 0, facets=[(one.side, one.mass)]), one.change)
        for one in forcing.transfer
    ]
    return System(M, A, "fine_", partial(fine_method, dim), options, varying=varying)
