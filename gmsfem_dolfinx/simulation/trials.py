"""Trial runs on a basis, whose states are kept so that their error can be found."""

import numpy as np
from mpi4py import MPI

from ..accuracy.trajectory import CoarseRun
from ..coarse.galerkin import galerkin
from ..coarse.lifted import LiftedLoads
from ..coarse.space import CoarseSpace
from ..coarse.trial_space import CoarseTrialSpace
from ..fine.compression import compress
from ..parallel.collective import on_root
from ..parallel.progress import progress
from ..stepping.coarse_system import CoarseSystem
from ..stepping.integrator import TimeIntegrator
from ..stepping.linear import free_dropped
from ..stepping.schemes import Scheme
from ..stepping.stretches import STRETCHES, march_in_stretches
from .discrete import DiscreteProblem

#: A longer history of coarse states, in numbers, is kept compressed.
LONGEST_HISTORY = 5e7
# Stretches pay from so many entries of B, and so many steps in each.
_STRETCHES_FROM, _SHORTEST_STRETCH = 1e5, 25


def _first_levels(comm: MPI.Comm, integrator: TimeIntegrator) -> np.ndarray | None:
    """The states from level 1 on, if a march in stretches pays. `march` goes on from the last."""
    system, grid = integrator.system, integrator.grid
    assert isinstance(system, CoarseSystem)
    length = grid.whole_steps // STRETCHES
    is_plain = integrator.scheme == "euler" and system.comm.size == 1 and not system.varying
    is_plain = is_plain and grid.is_uniform
    is_large = system.B.type == "seqaij" and system.B.getInfo()["nz_used"] > _STRETCHES_FROM
    if not (is_plain and is_large and length >= _SHORTEST_STRETCH and comm.size <= STRETCHES):
        return None
    [load] = integrator.loads
    with np.errstate(over="ignore", invalid="ignore"):
        states = march_in_stretches(comm, system, load, grid.lengths[1], length)
    if states is not None:
        integrator.level, integrator.z = len(states), states[-1:].copy()
    return states


def trial_runs(
    discrete: DiscreteProblem,
    basis: CoarseSpace,
    schemes: list[Scheme],
    lifted: LiftedLoads | None = None,
) -> tuple[LiftedLoads, CoarseRun]:
    """Run each scheme on the basis. Their scenarios stand side by side in the states.

    `lifted` from a basis with the same lifting spares making it again. Collective.
    """
    space, grid, report = discrete.space, discrete.grid, progress.get()
    trial = discrete.trial(basis, schemes[-1])
    assert isinstance(trial, CoarseTrialSpace)
    lifted = lifted or discrete.lifted(trial)
    integrators = [discrete.integrator(basis, trial, lifted, scheme) for scheme in schemes]

    def states_at(level: int) -> np.ndarray:
        for integrator in integrators:
            while integrator.level < level:
                integrator.step()
                report("Trial run", level, grid.steps)
                if level == grid.steps:
                    integrator.watch()
        return np.vstack([integrator.z for integrator in integrators])

    shape = grid.steps + 1, len(schemes) * len(discrete.names)
    is_kept = np.prod(shape) * basis.size <= LONGEST_HISTORY
    first = _first_levels(space.comm, integrators[0]) if is_kept and shape[1] == 1 else None
    known = 0 if first is None else 1 + len(first)

    @np.errstate(over="ignore", invalid="ignore")
    def history() -> tuple[np.ndarray | None, np.ndarray]:
        if is_kept:
            levels = np.empty((shape[0] - known, shape[1], len(trial.rows)))
            for level, states in enumerate(levels, known):
                states[:] = states_at(level)
            rows: np.ndarray = levels.reshape(len(levels) * shape[1], len(trial.rows))
            return None, np.ascontiguousarray(trial.whole(rows.T).T)
        directions, rows = compress(
            trial.layout.comm,
            (row for level in range(shape[0]) for row in states_at(level)),
            "The history of the coarse states",
            "Take fewer steps or scenarios, or fixed modes with output.estimate = false.",
        )
        return trial.whole(directions), rows

    # Ranks that all stepped their own copy of the system would only share out the cache.
    is_copied = trial.layout.comm.size < space.comm.size
    directions, rows = on_root(space.comm, history) if is_copied else history()
    if first is not None:
        rows = np.vstack([0 * first[0], first, rows])
    integrators.clear()
    free_dropped(space.comm)

    summands = dict(zip((space.M, space.A), basis.summands, strict=True))
    norms = {space.l2_product: space.unit_mass, space.energy_product: space.diffusion}
    missing = {product: cells for product, cells in norms.items() if product not in summands}
    summands |= zip(missing, galerkin(basis.functions, [*missing.values()]), strict=True)
    return lifted, CoarseRun(basis.functions, summands, rows.reshape(*shape, -1), directions)
