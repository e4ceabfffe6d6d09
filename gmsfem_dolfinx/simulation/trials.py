"""Trial runs on a basis, whose states are kept so that their error can be found."""

import numpy as np

from ..accuracy.trajectory import CoarseRun
from ..coarse.galerkin import galerkin
from ..coarse.model import Model
from ..coarse.trial import MultiscaleTrial
from ..fine.terms import compress
from ..parallel.collective import on_root, progress
from ..stepping.linear import free_dropped
from ..stepping.schemes import Scheme
from .basis import Basis
from .task import Task

#: A longer history of coarse states, in numbers, is kept compressed.
LONGEST_HISTORY = 5e7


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

    @np.errstate(over="ignore", invalid="ignore")
    def history() -> tuple[np.ndarray | None, np.ndarray]:
        if np.prod(shape) * basis.size <= LONGEST_HISTORY:
            rows = np.vstack([states_at(level) for level in range(shape[0])])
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
    marches.clear()
    free_dropped(space.comm)

    summands = dict(zip((space.M, space.A), basis._summands, strict=True))
    norms = {space.l2_product: space.unit_mass, space.energy_product: space.diffusion}
    missing = {product: cells for product, cells in norms.items() if product not in summands}
    summands |= zip(missing, galerkin(basis._functions, [*missing.values()]), strict=True)
    return model, CoarseRun(basis._functions, summands, rows.reshape(*shape, -1), directions)
