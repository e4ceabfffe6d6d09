"""Bring a basis up to date after a change in part of the medium.

The functions of a neighborhood depend only on the cells of its patch. So those of untouched patches
stay, and so do the entries of C and B between them.
"""

from dataclasses import replace

import numpy as np

from ..basis.build import local_spaces
from ..basis.functions import Functions
from ..basis.local import gram_schmidt, shifted_operator
from ..basis.local_functions import LocalFunctions, LocalSpace
from ..basis.region import Region
from ..coarse.galerkin import renewed_summands
from ..coarse.space import CoarseSpace
from ..errors import InputError
from ..fine.fingerprint import medium_columns
from ..fine.space import FineSpace, fine_space
from ..parallel.clock import Clock
from ..parallel.options import Options
from ..parallel.threads import single_threaded
from ..problem.problem import Problem
from .local_basis import data_for, local_basis


def require_same_nodes(home: FineSpace, sample: FineSpace) -> None:
    if not home.has_nodes_of(sample):
        raise InputError(
            "The parameters change which cells are active or which nodes have a given value, so no "
            "one basis serves them. Keep kappa above zero over their whole range."
        )


@single_threaded
def updated(basis: CoarseSpace, problem: Problem, options: Options) -> CoarseSpace:
    """The basis for `problem`, with new functions where its medium differs. Collective.

    If the free nodes differ too, nothing can be kept.
    """
    clock, before = Clock(), basis.fine
    with clock("setup"):
        if problem.mesh is not before.geometry.mesh:
            raise InputError("The basis is on another mesh object. Build a new one on this mesh.")
        if served := basis.served:
            problem = problem.replace(parameters=served.home_among(problem.parameters))
        space = fine_space(problem)
    is_alike = space.has_nodes_of(before) and space.assembler.monotone == before.assembler.monotone
    if basis.settings.is_local and not is_alike:
        return local_basis(problem, space, basis.settings, options, clock)
    if not is_alike or basis.method == "fine":
        return CoarseSpace.empty(space, basis.settings, clock, basis.settings.method == "fine")

    with clock("offline"):
        functions, known = basis.functions.on(space, keeps_lifting=False), None
        if functions.local and basis.functions.local:
            old, new = medium_columns(before), medium_columns(space)
            is_changed = np.any([*map(np.not_equal, old, new)], axis=0) | (len(old) != len(new))
            region = functions.local.region
            is_stale = region.reaching(region.on_cells(is_changed))
            functions = rebuilt(functions, is_stale, problem, options)
            assert functions.local is not None
            known = renewed_summands(
                functions.local, is_stale, basis.functions.local, basis.local_part
            )
    result = CoarseSpace(functions, basis.settings, clock, local_part=known)
    # The errors that were found on samples are those of the medium before.
    result.served = served and replace(served, errors={}, checked=0)
    return result


def rebuilt(
    functions: Functions, is_stale: np.ndarray, problem: Problem, options: Options
) -> Functions:
    """With new local functions at the coarse nodes that are marked. Collective."""
    assert functions.local is not None
    region, settings = functions.local.region, functions.local.settings
    # Functions that were cut from whole solutions would take fine solves to make again. So a patch
    # finds others by itself, and keeps the old ones too unless the number of modes is fixed.
    is_cut = settings.snapshots == "global"
    own = replace(settings, snapshots="local") if is_cut else settings
    data, stale = data_for(problem, region.space, own, options), is_stale[region.coarse_nodes]
    spaces = {one.coarse_node: one for one in functions.local.local}
    for one in local_spaces(region, region.coarse_nodes[stale], own, data, options):
        old = spaces.get(one.coarse_node)
        spaces[one.coarse_node] = (
            _joined(region, one, old, own.shift) if is_cut and old and not own.modes else one
        )
    local = LocalFunctions(region, settings, [spaces[node] for node in sorted(spaces)])
    return Functions(local, functions.spanning)


def _joined(region: Region, new: LocalSpace, old: LocalSpace, shift: float) -> LocalSpace:
    """The span of both, with the new functions first."""
    patch, count = (
        region.patch(region.members(new.coarse_node), banded=False),
        new.functions.shape[1],
    )
    rows = np.searchsorted(patch.nodes, new.nodes)
    columns = np.zeros((len(patch.nodes), count + old.functions.shape[1]))
    columns[rows, :count] = new.functions
    columns[np.searchsorted(patch.nodes, old.nodes), count:] = old.functions
    gram = columns.T @ (shifted_operator(region, patch, region.stiffness, shift) @ columns)
    return replace(new, functions=columns[rows] @ gram_schmidt(gram, 1e-6)[0])
