"""Choose the steps of a run that is given none, so that the time scheme holds its tolerance.

Each round takes a trial run on a grid, estimates its error, and shortens the steps that add most
to it. The steps are thus known before the run itself starts, and its basis is made for them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..accuracy.time_error import TimeError
from ..parallel.progress import progress
from ..problem.schedule import Schedule
from ..stepping.grid import TimeGrid
from ..stepping.linear import free_dropped
from ..stepping.sizes import StepSizes
from .inspection import Inspection
from .plan import Plan
from .playback import Playback
from .settings import RunSettings

_MOST_ROUNDS = 12
# The estimate has to come down to this share of the tolerance. It can be half the true error, it
# sees only some nodes and times, and a fifth of the error takes little more than twice the steps.
_TRUSTED = 0.2
# With nothing to see before it, the first guess resolves the run from this share of it on.
_FIRST_SHARE = 1 / 16
# The run is resolved from this share of the first time that is wanted, to leave its start behind.
_AHEAD = 0.5
# The steps are made short enough to lose at most this share of any data's range between levels.
_LOST = 0.02
# The states of a trial run are kept for the run itself if they hold at most so many numbers.
_NUMBERS_RECORDED = 2e7
# The scenarios whose errors steer one round.
_MOST_STEERING = 4


def first_sizes(settings: RunSettings, schedule: Schedule, order: int) -> StepSizes:
    """A guess from the data and the output times alone."""
    start, outputs = settings.start, settings.outputs()
    stops = np.unique([*schedule.breaks, *outputs[outputs > start], settings.end])
    sizes = StepSizes(start, stops, schedule.jumps, order, settings.tolerance)
    wanted = _AHEAD * (np.array([*outputs, settings.accurate_from or start]) - start)
    sizes.resolve_from(wanted[wanted > 0].min(initial=_FIRST_SHARE * sizes.duration))
    for _ in range(_MOST_ROUNDS):
        grid = sizes.grid()
        if not (is_lost := schedule.lost_between(grid.times) > _LOST).any():
            break
        sizes.shorten(grid, np.where(is_lost, 0.25, 1.0))
    return sizes


def plan_with_steps(
    sizes: StepSizes, plan_on: Callable[[TimeGrid, Plan | None], Plan], fixed: int
) -> Plan:
    """The plan whose steps hold the time tolerance, as far as trial runs show. Collective.

    Args:
        plan_on: makes the plan for a grid, and can build on that of the round before.
        fixed: the steps that a resumed run has taken already.
    """
    plan, grid = None, sizes.grid()
    for _ in range(_MOST_ROUNDS):
        plan = plan_on(grid, plan)
        with plan.clock("estimate"):
            inspection, states = _trial_run(plan)
            errors, tried = inspection.time_errors(), grid
            if _refine(sizes, plan, inspection, errors, fixed):
                grid = sizes.grid()
        del inspection
        free_dropped(plan.discrete.space.comm)
        if np.array_equal(grid.times, tried.times):
            break
    assert plan is not None
    return replace(plan, states=states, time_errors=errors)


def _trial_run(plan: Plan) -> tuple[Inspection, np.ndarray | None]:
    playback, grid = Playback(plan.discrete, plan.coarse, plan.scheme), plan.discrete.grid
    integrator, states = playback.integrator(plan.states), plan.states
    is_kept = (grid.steps + 1) * playback.trial.size * len(plan.discrete.names) <= _NUMBERS_RECORDED
    if is_new := states is None and is_kept:
        states = np.zeros((grid.steps + 1, *integrator.z.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for level in range(1, grid.steps + 1):
            integrator.step()
            playback.keep(integrator)
            progress.get()("Choosing the steps", level, grid.steps)
            if is_new and states is not None:
                states[level] = integrator.z
        integrator.watch()
    integrator.release()
    return Inspection(playback, integrator), states


def _refine(
    sizes: StepSizes, plan: Plan, inspection: Inspection, errors: list[TimeError], fixed: int
) -> bool:
    """Lower the bound on the steps where that is needed, and return whether it was."""
    grid, first = plan.discrete.grid, max(plan.first_probe_level, fixed + 1)
    start = int(np.searchsorted(grid.times - grid.start, sizes.resolved_from))
    is_earlier = not fixed and sizes.resolve_from(_first_move(plan, errors, sizes.tolerance))
    if is_earlier:
        # The start gets shorter steps anyway, and the next round shows whether they do.
        fixed, first = min(start, grid.steps - 1), min(max(first, start + 1), grid.steps)
    worst = np.array([one.worst(first) for one in errors])
    steering = np.argsort(-worst)[:_MOST_STEERING]
    failing = steering[worst[steering] > _TRUSTED * sizes.tolerance]
    for k in failing:
        local = inspection.model.local_errors(k, errors[k], first)
        local[:fixed] = 0
        sizes.refine(grid, local, worst[k])
    return is_earlier or bool(len(failing))


def _first_move(plan: Plan, errors: list[TimeError], tolerance: float) -> float:
    """How long after the start a probe has first moved by the tolerance, if ever.

    Histories are read between their levels, and on a logarithmic axis. So from then on, the steps
    are to stay a small share of the time elapsed.
    """
    grid, moves = plan.discrete.grid, np.max([one.probe_moves for one in errors], axis=0)
    if not (has_moved := moves > tolerance).any():
        return np.inf
    level, elapsed = int(has_moved.argmax()), grid.times - grid.start
    first = np.interp(tolerance, moves[level - 1 : level + 1], elapsed[level - 1 : level + 1])
    if level == 1:
        rates = np.max([one.probe_steps[2:4] for one in errors], axis=0) / grid.lengths[2:4]
        if abs(rates[0] - rates[1]) * grid.lengths[2] < tolerance:
            return np.inf  # it drifts steadily, or has jumped and settled at once
        # Near its cause, a probe moves as the root of the time, and further off it starts late.
        first = elapsed[1] * np.sqrt(tolerance / moves[1])
    wanted = plan.discrete.settings.accurate_from
    return float(first if wanted is None else max(first, _AHEAD * (wanted - grid.start)))
