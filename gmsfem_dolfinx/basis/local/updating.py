"""Bring local functions up to date after a change in part of the medium.

The functions of a neighborhood depend only on the elements of its patch, so the others can stay.
"""

from dataclasses import replace

import numpy as np

from ...algebra.orthonormal import gram_schmidt
from ...model.discretization import Discretization
from ...parallel.options import Options
from ..methods import method_of
from .build import local_spaces
from .functions import LocalFunctions, LocalSpace
from .patches import shifted_gram
from .region import Region


def rebuilt(
    functions: LocalFunctions,
    is_stale: np.ndarray,
    discretization: Discretization,
    options: Options,
) -> LocalFunctions:
    """With new functions at the coarse nodes that are marked. Collective."""
    region, settings = functions.region, functions.settings
    if functions.is_in_pieces:
        return functions  # Only a run can tell what they lack.
    # Functions that were cut from whole solutions would take fine solves to make again. So a patch
    # finds others by itself, and keeps the old ones too unless the number of modes is fixed.
    is_cut = settings.snapshots == "global"
    own = replace(settings, snapshots="local") if is_cut else settings
    spaces = {one.coarse_node: one for one in functions.local}
    stale = region.coarse_nodes[is_stale[region.coarse_nodes]]
    for one in local_spaces(method_of(settings), stale, region, discretization, own, options):
        old = spaces.get(one.coarse_node)
        spaces[one.coarse_node] = (
            _joined(region, one, old, own.shift) if is_cut and old and not own.modes else one
        )
    return LocalFunctions(region, settings, [spaces[node] for node in sorted(spaces)])


def _joined(region: Region, new: LocalSpace, old: LocalSpace, shift: float) -> LocalSpace:
    """The span of both, with the new functions first."""
    kept = np.zeros((len(new.unknowns), old.functions.shape[1]))
    _, rows, old_rows = np.intersect1d(new.unknowns, old.unknowns, return_indices=True)
    kept[rows] = old.functions[old_rows]
    columns = np.hstack([new.functions, kept])
    gram = shifted_gram(region, new.coarse_node, new.unknowns, columns, shift)
    return replace(new, functions=columns @ gram_schmidt(gram, 1e-6)[0])
