"""Trial runs on a basis, whose states are kept so that their error can be found."""

from itertools import chain

import numpy as np

from ..algebra.compression import compress
from ..algebra.linear import free_dropped
from ..basis.krylov.trajectory import CoarseRun
from ..basis.space import CoarseSpace
from ..basis.workload import LONGEST_HISTORY
from ..model.fine import FineModel
from ..model.lifting import Lifting
from ..parallel.collective import on_root
from ..stepping.march import March
from ..stepping.schemes import Scheme
from ..stepping.stepper import State
from .growth import Goal


def trial_runs(
    fine: FineModel,
    space: CoarseSpace,
    schemes: list[Scheme],
    goal: Goal,
    lifting: Lifting | None = None,
) -> tuple[Lifting, CoarseRun]:
    """Run each scheme on the space. Their scenarios stand side by side in the states. Collective.

    The `lifting` of an earlier space may be given if it is the same.
    """
    width = (3 if fine.grid.is_exact else len(schemes)) * len(fine.names)
    comm, shape = space.comm, (fine.grid.steps + 1, width)
    model = fine.project(space.for_steps(fine, schemes[-1], goal.placement), lifting)
    is_kept = np.prod(shape) * space.size <= LONGEST_HISTORY
    # Ranks that all stepped their own copy of the system would only share out the cache.
    is_copied, zero = model.matrices.comm.size < comm.size, model.zero()
    first = schemes[0].leap(model, comm) if is_kept and len(schemes) == 1 else None
    first = np.zeros((1, shape[1], zero.shape[1])) if first is None else first
    start = State(
        len(first) - 1, first[-1, : len(zero)], zero, {}, (zero, zero) * fine.grid.is_exact
    )
    # A stepper may need all ranks to be set up, even if one rank then takes the steps.
    marches = [March(model, one, goal.time_tolerance).resume(start) for one in schemes]

    def kept() -> tuple[np.ndarray | None, np.ndarray]:
        runs = [one.states("Trial run")[1:] for one in marches]
        return None, runs[0] if len(runs) == 1 else np.hstack(runs)

    @np.errstate(over="ignore", invalid="ignore")
    def compressed() -> tuple[np.ndarray | None, np.ndarray]:
        runs = zip(*(one.to(shape[0] - 1) for one in marches), strict=True)
        found = chain(first[0], (row for states in runs for state in states for row in state.rows))
        what = "The history of the coarse states"
        advice = "Take fewer steps or scenarios, or fixed modes with output.estimate = false."
        directions, rows = compress(model.matrices.comm, found, what, advice)
        return model.space.whole(directions), rows

    history = kept if is_kept else compressed
    directions, rows = on_root(comm, history) if is_copied else history()
    if is_kept:
        rows = np.concatenate([first, rows]).reshape(shape[0] * shape[1], zero.shape[1])
        rows = np.ascontiguousarray(model.space.whole(rows.T).T)
    lifting, operators, model = model.lifting, fine.operators, None  # type: ignore[assignment]
    marches.clear()
    free_dropped(comm)
    products = operators.l2_product, operators.energy_product
    summands = dict(zip(products, space.norm_summands(), strict=True))
    return lifting, CoarseRun(
        space, summands, fine.grid.course(rows.reshape(*shape, -1)), directions
    )
