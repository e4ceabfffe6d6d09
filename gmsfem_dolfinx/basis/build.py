"""Build the local spaces of all neighborhoods, each on the rank that owns it."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..fine.forcing import Forcing
from ..fine.space import FineSpace
from ..parallel.collective import map_together
from ..parallel.options import Options
from .condensed import Condenser
from .eigen import EigenSolver
from .grid import CoarseGrid
from .local_functions import LocalFunctions, LocalSpace
from .paper import PaperBasis
from .region import Region
from .settings import BasisSettings
from .transient import Snapshots, TransientBasis

# With a tolerance, a neighborhood starts with at most this many functions.
MOST_AT_START = 6


def region_for(space: FineSpace, settings: BasisSettings) -> Region:
    assert settings.coarse is not None
    return Region(space, CoarseGrid(space, settings.coarse, settings.oversampling or 0.0))


def _needed(space: LocalSpace, settings: BasisSettings) -> LocalSpace:
    """With a tolerance, drop the modes whose eigenvalues say that they matter little."""
    if settings.tolerance is None or settings.snapshots == "global":
        return space
    if settings.method == "gmsfem":
        needed = space.eigenvalues < 0.1 * space.eigenvalues.max(initial=0) * (
            0.02 / settings.tolerance
        )
    else:
        needed = space.eigenvalues > (7 * settings.tolerance) ** 2
    count = max(1, np.count_nonzero(needed))
    return replace(
        space, functions=space.functions[:, :count].copy(), eigenvalues=space.eigenvalues[:count]
    )


def local_spaces(
    region: Region,
    coarse_nodes: np.ndarray,
    settings: BasisSettings,
    data: Forcing | Snapshots | None,
    options: Options,
) -> list[LocalSpace]:
    """The local spaces of some of this rank's coarse nodes. Collective."""
    with EigenSolver(options) as eigen:
        builder: PaperBasis | TransientBasis
        if data is None:
            builder = PaperBasis(Condenser(region, settings), eigen)
        else:
            builder = TransientBasis(region, settings, data, eigen)

        def build(coarse_node: int) -> LocalSpace:
            count = settings.modes or MOST_AT_START
            return _needed(builder.local_space(coarse_node, count), settings)

        local = map_together(region.comm, build, coarse_nodes.tolist(), "Local spaces")
    return [one for one in local if len(one.nodes)]


def build_local_functions(
    space: FineSpace, settings: BasisSettings, data: Forcing | Snapshots | None, options: Options
) -> LocalFunctions:
    """The offline basis, for resolved `settings`. Collective.

    The transient method takes the run's `data`: its loads, or a few of its fine states.
    """
    region = region_for(space, settings)
    local = local_spaces(region, region.coarse_nodes, settings, data, options)
    spaces = LocalFunctions(region, settings, local)
    if not spaces.size:
        raise InputError(
            "The basis is empty: no coarse node has a free fine node. "
            "Use a finer mesh or coarse grid, or boundary_nodes = true."
        )
    return spaces
