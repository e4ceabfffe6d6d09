"""Trial runs on a basis, whose states are kept so that their error can be found."""

import numpy as np
from mpi4py import MPI

from ..accuracy.trajectory import CoarseRun
from ..coarse.galerkin import galerkin
from ..coarse.model import Model
from ..coarse.trial import MultiscaleTrial
from ..fine.compression import compress
from ..parallel.collective import on_root, progress
from ..stepping.linear import free_dropped
from ..stepping.march import March
from ..stepping.schemes import Scheme
from ..stepping.stretches import STRETCHES, march_in_stretches
from ..stepping.system import System
from .basis import Basis
from .task import Task

#: A longer history of coarse states, in numbers, is kept compressed.
LONGEST_HISTORY = 5e7
# Stretches pay from so many entries of B, and so many steps in each.
_STRETCHES_FROM, _SHORTEST_STRETCH = 1e5, 25


def _first_levels(comm: MPI.Comm, march: March) -> np.ndarray | None:
    """The states from level 1 on, if a march in stretches pays. `march` goes on from the last."""
    system, grid = march.system, march.grid
    assert isinstance(system, System)
    length = grid.whole_steps // STRETCHES
    is_plain = march.scheme == "euler" and system.comm.size == 1 and not system.varying
    is_large = system.B.type == "seqaij" and system.B.getInfo()["nz_used"] > _STRETCHES_FROM
    if not (is_plain and is_large and length >= _SHORTEST_STRETCH and comm.size <= STRETCHES):
        return None
    [load] = march.loads
    with np.errstate(over="ignore", invalid="ignore"):
        states = march_in_stretches(comm, system, load, grid.lengths[1], length)
    if states is not None:
        march.level, march.z = len(states), states[-1:].copy()
    return states


def trial_runs(
    task: Task, basis: Basis, schemes: list[Scheme], model: Model | None = None
) -> tuple[Model, CoarseRun]:
    """Run each scheme on the basis. Their scenarios stand side by side in the states.

    A `model` from a basis with the same lifting spares making it again. Collective.
    """
    space, grid, report = task.space, task.grid, progress.get()
    trial = task.trial(basis, schemes[-1])
    assert isinstance(trial, MultiscaleTrial)
    model = model or task.model(trial)
    marches = [task.march(basis, trial, model, scheme) for scheme in schemes]

    def states_at(level: int) -> np.ndarray:
        for march in marches:
            while march.level < level:
                march.step()
                report("Trial run", level, grid.steps)
                if level == grid.steps:
                    march.watch()
        return np.vstack([march.z for march in marches])

    shape = grid.steps + 1, len(schemes) * len(task.names)
    is_kept = np.prod(shape) * basis.size <= LONGEST_HISTORY
    first = _first_levels(space.comm, marches[0]) if is_kept and shape[1] == 1 else None
    known = 0 if first is None else 1 + len(first)

    @np.errstate(over="ignore", invalid="ignore")
    def history() -> tuple[np.ndarray | None, np.ndarray]:
        if is_kept:
            levels = np.empty((shape[0] - known, shape[1], len(trial.rows)))
            for level, states in enumerate(levels, known):
                states[:] = states_at(level)
            rows: np.ndarray = levels.reshape(len(levels) * shape[1], len(trial.rows))
            if np.array_equal(trial.rows, np.arange(trial.size)) and trial.layout.comm.size == 1:
                return None, rows
            return None, np.ascontiguousarray(trial.whole(rows.T).T)
        directions, rows = compress(
            trial.layout.comm,
            (row for level in range(shape[0]) for row in states_at(level)),
            "The history of the coarse states",
            "Take fewer steps or scenarios, or switch the estimate off.",
        )
        return trial.whole(directions), rows

    # Ranks that all stepped their own copy of the system would only share out the cache.
    is_copied = trial.layout.comm.size < space.comm.size
    directions, rows = on_root(space.comm, history) if is_copied else history()
    if first is not None:
        rows = np.vstack([0 * first[0], first, rows])
    marches.clear()
    free_dropped(space.comm)

    summands = dict(zip((space.M, space.A), basis._summands, strict=True))
    norms = {space.l2_product: space.unit_mass, space.energy_product: space.diffusion}
    missing = {product: cells for product, cells in norms.items() if product not in summands}
    summands |= zip(missing, galerkin(basis._functions, [*missing.values()]), strict=True)
    return model, CoarseRun(basis._functions, summands, rows.reshape(*shape, -1), directions)
