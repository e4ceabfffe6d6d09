"""Build the local spaces of all neighborhoods, each on the rank that owns it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...model.discretization import Discretization
from ...model.fine import FineModel
from ...model.forcing import Forcing
from ...model.operators import Operators
from ...parallel.collective import map_together
from ...parallel.environment import require_memory
from ...parallel.options import Options
from ...problem.conditions import Scenario
from ...stepping.grid import TimeGrid
from ...stepping.march import march
from ...stepping.schemes import EULER
from ...stepping.steady_start import with_steady_starts
from ..settings import BasisSettings
from .condensed import Condenser
from .eigen import EigenSolver
from .functions import LocalSpace
from .grid import CoarseGrid
from .paper import PaperBasis
from .region import Region
from .transient import Snapshots, TransientBasis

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


def require_room(operators: Operators, settings: BasisSettings) -> None:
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


def paper_spaces(
    discretization: Discretization,
    region: Region,
    nodes: np.ndarray,
    settings: BasisSettings,
    options: Options,
) -> list[LocalSpace]:
    """The paper's local spaces at some of this rank's coarse nodes. Collective."""

    def matters(eigenvalues: np.ndarray, tolerance: float) -> np.ndarray:
        return eigenvalues < 0.1 * eigenvalues.max(initial=0) * (0.02 / tolerance)

    with EigenSolver(options) as eigen:
        return _built(PaperBasis(Condenser(region, settings), eigen), nodes, settings, matters)


def transient_spaces(
    discretization: Discretization,
    region: Region,
    nodes: np.ndarray,
    settings: BasisSettings,
    options: Options,
) -> list[LocalSpace]:
    """The same for the basis that knows the time scale."""

    def matters(eigenvalues: np.ndarray, tolerance: float) -> np.ndarray:
        return eigenvalues > (7 * tolerance) ** 2

    data = _data_for(discretization, settings, options)
    with EigenSolver(options) as eigen:
        return _built(TransientBasis(region, settings, data, eigen), nodes, settings, matters)


def _built(
    builder: PaperBasis | TransientBasis,
    nodes: np.ndarray,
    settings: BasisSettings,
    matters: Callable[[np.ndarray, float], np.ndarray],
) -> list[LocalSpace]:
    """With a tolerance, this drops the modes whose eigenvalues say that they matter little."""

    def build(node: int) -> LocalSpace:
        space = builder.local_space(node, settings.modes or MOST_AT_START)
        if settings.tolerance is None or settings.snapshots == "global":
            return space
        count = max(1, np.count_nonzero(matters(space.eigenvalues, settings.tolerance)))
        functions, eigenvalues = space.functions[:, :count].copy(), space.eigenvalues[:count]
        return replace(space, functions=functions, eigenvalues=eigenvalues)

    local = map_together(builder.region.comm, build, nodes.tolist(), "Local spaces")
    return [one for one in local if len(one.unknowns)]


def _data_for(
    discretization: Discretization, settings: BasisSettings, options: Options
) -> Forcing | Snapshots:
    """The run's loads, or its states after a few long steps on the fine grid."""
    scenarios = with_steady_starts(discretization, [Scenario("")], options)
    start = discretization.timeline.start
    if settings.end is None:
        return discretization.forcing(TimeGrid.steady_state(start), scenarios)
    steps = max((settings.modes or _STATES + 1) - 1, 1) if settings.snapshots == "global" else 8
    grid = TimeGrid.listed(start + np.linspace(0, settings.end, steps + 1))
    if settings.snapshots != "global":
        return discretization.forcing(grid, scenarios)
    model = FineModel(discretization, grid, scenarios, options)
    states = march(model, EULER, stage="Global snapshots") + model.lifting.later.rows(slice(None))
    return Snapshots(np.ascontiguousarray(states[1:, 0].T))
