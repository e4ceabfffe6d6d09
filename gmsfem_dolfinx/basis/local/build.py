"""Build the local spaces of all neighborhoods, each on the rank that owns it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...algebra.linear import free_dropped
from ...algebra.time_grid import TimeGrid
from ...errors import InputError
from ...model.discretization import Discretization
from ...model.fine import FineModel
from ...model.forcing import Forcing
from ...model.operators import Operators
from ...parallel.collective import map_together
from ...parallel.environment import require_memory
from ...parallel.options import Options
from ...problem.conditions import Scenario
from ...stepping.march import march
from ...stepping.schemes import EULER
from ...stepping.steady_start import with_steady_starts
from ..settings import BasisSettings
from ..space import CoarseSpace
from .eigen import EigenSolver
from .functions import LocalFunctions, LocalSpace
from .grid import CoarseGrid
from .localized import constants
from .region import Region
from .transient import Snapshots

# With a tolerance, a neighborhood starts with at most this many functions.
MOST_AT_START = 6
# With a tolerance; a fixed number of modes takes one state fewer than it has modes.
_STATES = 4


def region_for(operators: Operators, settings: BasisSettings) -> Region:
    """Collective."""
    assert settings.coarse is not None
    placement = operators.placement()
    grid = CoarseGrid(operators, placement, settings.coarse, settings.oversampling or 0.0)
    return Region(operators, placement, grid)


def _require_room(operators: Operators, settings: BasisSettings) -> None:
    """Refuse local functions that would not fit in memory. Collective."""
    assert settings.coarse is not None
    modes, dim, size = settings.modes or MOST_AT_START, len(settings.coarse), operators.size
    coarse_nodes = int(np.prod(np.add(settings.coarse, 1)))
    kept = min(modes, 2**dim * size // coarse_nodes + 1)
    # Per unknown, the region and the functions that overlap there; per coarse node, C, B and K.
    need = size * (300 + 2**dim * (12 + 8 * kept)) + coarse_nodes * 3**dim * kept**2 * 60
    what = f"A basis of {modes} modes on {' x '.join(map(str, settings.coarse))} coarse cells"
    comm = operators.comm
    require_memory(comm, need // comm.size, what, "Use fewer of them, or more machines.")


def first_localized(operators: Operators, settings: BasisSettings) -> CoarseSpace | None:
    """χ alone at each coarse node, if that leaves any function. Collective."""
    _require_room(operators, settings)
    local = constants(region_for(operators, settings), settings)
    return CoarseSpace.of(operators, local) if local.size else None


def local_basis(
    method: Any, source: Discretization, settings: BasisSettings, options: Options
) -> CoarseSpace:
    """The functions of a local method, for resolved `settings`. Collective."""
    _require_room(source.operators, settings)
    region = region_for(source.operators, settings)
    spaces = local_spaces(method, region.coarse_nodes, region, source, settings, options)
    free_dropped(source.comm)
    if not (local := LocalFunctions(region, settings, spaces)).size:
        raise InputError(
            "The basis is empty: no coarse node has a free fine node. "
            "Use a finer mesh or coarse grid, or boundary_nodes = true."
        )
    return CoarseSpace.of(source.operators, local)


def local_spaces(
    method: Any,
    nodes: np.ndarray,
    region: Region,
    source: Discretization,
    settings: BasisSettings,
    options: Options,
) -> list[LocalSpace]:
    """Those of some of this rank's coarse nodes. Collective."""

    def build(node: int) -> LocalSpace:
        space = builder.local_space(node, settings.modes or MOST_AT_START)
        if settings.tolerance is None or settings.snapshots == "global":
            return space
        count = max(1, np.count_nonzero(method.matters(space.eigenvalues, settings.tolerance)))
        functions, eigenvalues = space.functions[:, :count].copy(), space.eigenvalues[:count]
        return replace(space, functions=functions, eigenvalues=eigenvalues)

    with EigenSolver(options) as eigen:
        data = partial(_data_for, source, settings, options)
        builder = method.builder(region, settings, eigen, data)
        local = map_together(region.comm, build, nodes.tolist(), "Local spaces")
    return [one for one in local if len(one.unknowns)]


def _data_for(
    source: Discretization, settings: BasisSettings, options: Options
) -> Forcing | Snapshots:
    """The run's loads, or its states after a few long steps on the fine grid."""
    scenarios = with_steady_starts(source, [Scenario("")], options)
    start = source.timeline.start
    if settings.end is None:
        return source.forcing(TimeGrid.steady_state(start), scenarios)
    steps = max((settings.modes or _STATES + 1) - 1, 1) if settings.snapshots == "global" else 8
    grid = TimeGrid.listed(start + np.linspace(0, settings.end, steps + 1))
    if settings.snapshots != "global":
        return source.forcing(grid, scenarios)
    model = FineModel(source, grid, scenarios, options)
    states = march(model, EULER, stage="Global snapshots") + model.lifting.later.rows(slice(None))
    return Snapshots(np.ascontiguousarray(states[1:, 0].T))
