"""Choose how a system is laid out over the ranks and solved."""

from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..coarse.galerkin import coupling_summand, galerkin
from ..coarse.layout import Layout
from ..coarse.lifted import LiftedLoads
from ..coarse.space import CoarseSpace
from ..coarse.trial_space import CoarseTrialSpace
from ..fine.coupling import Coupling
from ..fine.elements import Elements
from ..fine.forcing import Forcing
from ..fine.solvers import direct_method, supernodal_method
from ..fine.terms import inner
from ..parallel.options import Options
from ..stepping.banded import BAND_METHOD, band_width
from ..stepping.coarse_system import CoarseSystem, block_of
from ..stepping.linear import Operator
from ..stepping.norms import SquaredNorm
from ..stepping.schemes import Corrected, Scheme, Split
from .costs import factor_entries, factors_kept

# Limits on the estimated entries of a Cholesky factor.
_SUPERNODAL_FROM = 3e6  # above, MUMPS beats PETSc's own factor
_SUPERNODAL_ONCE_FROM = 5e4  # and for a few solves, as it factors faster
_CACHED = 4e5  # above, a band factor can beat LU
_SPREAD_FROM = 2e6  # per rank, up to 16 ranks; above, they beat one
_LARGEST_FACTOR = 4e8  # per rank; above, iterate
# Many scenarios step faster with dense matrices, up to this size.
_LARGEST_DENSE = 2500


def _coarse_entries(basis: CoarseSpace, rows: int | None = None) -> float:
    """The entries of a factor of the coarse system, or of a block of so many rows of it."""
    rows = rows or basis.size
    if basis.functions.local is None:
        return rows**2 / 2
    nodes = np.count_nonzero(basis.counts)
    return float(rows**2 / nodes * factor_entries(np.array(basis.counts.shape)))


def choose_scheme(scheme: Scheme, basis: CoarseSpace) -> Scheme:
    """Resolve "auto", and the blocks of a corrected scheme that names none.

    A split step saves too little to pay for checking or correcting it while the unsplit factor
    fits in memory. When it does not, take the fewest blocks whose factors do.
    """
    room = _LARGEST_FACTOR * basis.fine.comm.size
    if scheme == "auto":
        scheme = "euler" if _coarse_entries(basis) <= room else Corrected()
    if isinstance(scheme, Corrected) and scheme.blocks is None:
        counts = basis.counts if basis.functions.local else np.array([basis.size])
        most, typical = max(int(counts.max()), 2), counts.sum() / np.count_nonzero(counts)
        count = int(np.clip(np.ceil(_coarse_entries(basis) / room), 2, max(typical, 2)))
        width = max(int(typical / count + 0.5), 1)
        return Corrected([width] * (count - 1) + [max(most - width * (count - 1), 1)])
    return scheme


def choose_layout(basis: CoarseSpace, scheme: Scheme, placement: str) -> Layout:
    functions = basis.functions
    comm, blocks = functions.space.comm, getattr(scheme, "blocks", None) or (1,)
    if functions.local is None:
        placement = "whole"
    if placement == "auto":
        is_small = _coarse_entries(basis) < _SPREAD_FROM * min(comm.size, 16)
        at_once = len(blocks) >= comm.size and getattr(scheme, "coupling", "diagonal") == "diagonal"
        placement = "whole" if is_small else "blocks" if at_once else "rows"
    block = block_of(functions.mode_numbers(), blocks)
    if comm.size == 1 or placement == "whole":
        return Layout(comm, block, None)
    by_block = placement == "blocks" and len(blocks) > 1
    return Layout(comm, block, block % comm.size if by_block else functions.owners())


def _is_narrow(matrix: PETSc.Mat, entries: float, basis: CoarseSpace) -> bool:
    """Whether a whole system is too large for the cache, and its band not much larger than LU."""
    if entries < _CACHED or matrix.comm.size > 1 or matrix.size[0] < basis.size:
        return False
    return band_width(matrix) * basis.size < 1.5 * entries


def _coarse_method(basis: CoarseSpace, matrix: PETSc.Mat, many_steps: bool) -> dict[str, Any]:
    if matrix.type == "seqdense":
        # LU, as rounding can leave dependent functions a pivot below zero.
        return {"ksp_type": "preonly", "pc_type": "lu"}
    entries = _coarse_entries(basis, matrix.size[0])
    holders = np.count_nonzero(np.diff(matrix.getOwnershipRanges()))
    if entries > _LARGEST_FACTOR * holders:
        return {"ksp_type": "cg", "ksp_rtol": 1e-9, "pc_type": "bjacobi", "sub_pc_type": "icc"}
    if holders > 1:
        return supernodal_method()
    # PETSc's LU works on all of a node's modes at once, and so beats its own Cholesky.
    local = direct_method("lu")
    if entries > (_SUPERNODAL_FROM if many_steps else _SUPERNODAL_ONCE_FROM):
        local = supernodal_method()
    elif _is_narrow(matrix, entries, basis):
        return BAND_METHOD
    elif basis.functions.spanning.size:
        # The dense rows of global functions defeat nested dissection. They come last already.
        local["pc_factor_mat_ordering_type"] = "natural"
    if matrix.comm.size == 1:
        return local
    # One rank holds the block and solves it while the others solve theirs.
    return {"ksp_type": "preonly", "pc_type": "bjacobi"} | {"sub_" + k: v for k, v in local.items()}


def coarse_system(
    basis: CoarseSpace,
    layout: Layout,
    springs: np.ndarray | None,
    forcing: Forcing,
    scheme: Scheme,
    options: Options,
) -> CoarseSystem:
    """C and B in the `layout`, with what wells and changing transfers add to B. Collective."""
    functions, summands, scenarios = basis.functions, basis.summands, forcing.sources.scenarios
    space = functions.space
    if springs is not None:
        size = space.cells.shape[1]
        weights = space.spread(springs / np.maximum(space.valence, 1))[space.cells]
        at_vertices = Elements(weights, np.eye(size)[:, :, None] * np.eye(size))
        summands = [summands[0], summands[1] + galerkin(functions, [at_vertices])[0]]
    summands = [*summands]
    for one in forcing.additions:
        if isinstance(one.matrix, Coupling):
            added = coupling_summand(functions, one.matrix)
        else:
            [added] = galerkin(
                functions, [space.on_all_cells([(one.matrix.side, one.matrix.mass)])]
            )
        if one.is_fixed:
            summands[1] = summands[1] + added
        else:
            summands.append(added)
    matrices = [layout.matrix(summand) for summand in summands]
    is_small = layout.comm.size == 1 and basis.size <= min(_LARGEST_DENSE, 200 * scenarios)
    is_dense = functions.local is None or (scenarios > 1 and is_small)
    if is_dense and not isinstance(scheme, Split | Corrected):
        matrices = [matrix.convert("dense") for matrix in matrices]
    varying = list(zip(matrices[2:], forcing.changes(), strict=True))
    modes, method = functions.mode_numbers()[layout.rows], partial(_coarse_method, basis)
    kept = factors_kept(24 * _coarse_entries(basis) / layout.comm.size + 1)
    return CoarseSystem(matrices[0], matrices[1], method, options, modes, varying, kept)


def solution_norms(
    basis: CoarseSpace, trial: CoarseTrialSpace, system: CoarseSystem, lifted: LiftedLoads
) -> list[SquaredNorm]:
    """The squared norms of u in the storage and in the diffusion. Collective."""
    space, lifting, diffusion = basis.fine, lifted.lifting, system.stiffness
    if space.robin or lifted.forcing.additions:
        diffusion = Operator(trial.layout.matrix(galerkin(basis.functions, [space.diffusion])[0]))
    norms = []
    for coarse, fine in (system.mass, space.M), (diffusion, space.energy_product):
        images = lifting.mapped(fine)
        gram = inner(space.comm, lifting.shapes, images.shapes)
        norms.append(SquaredNorm(coarse, images.mapped(trial.restrict), gram))
    return norms
