"""Choose the steps of a run that is given none, so that the time scheme holds its tolerance.

Each round takes a trial run on a grid, estimates its error, and shortens the steps that add most
to it. The steps are thus known before the run itself starts, and its basis is made for them.
A run that is integrated exactly has no such error. A trial only shows how early its probes move.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.linear import free_dropped
from ..algebra.time_grid import TimeGrid
from ..errors import InputError
from ..parallel.progress import progress
from ..problem.observations import Series
from ..problem.time.schedule import Schedule
from ..stepping.exact.levels import Levels
from ..stepping.schemes import Scheme
from ..stepping.sizes import StepSizes
from ..stepping.time_error import TimeError
from ..stepping.timing import EQUAL_STEPS
from ..tolerances import TRUSTED, TRUSTED_IN_OUTPUTS
from .inspection import Inspection
from .playback import Playback
from .settings import RunSettings
from .simulation import Simulation
from .task import Plan, Task

_MOST_ROUNDS = 12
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
# An exact run has a level at each time of its observed data, up to this many.
_MOST_OBSERVED = 20_000


def first_sizes(
    settings: RunSettings,
    schedule: Schedule,
    scheme: Scheme,
    cuts: np.ndarray,
    observed: Sequence[Series],
) -> StepSizes | Levels:
    """A guess from the data and the output times alone. The `cuts` are for exact integration."""
    start, outputs = settings.start, settings.outputs()
    stops = np.unique([*schedule.breaks, *outputs[outputs > start], settings.end])
    if scheme.formula.points:
        read = np.unique(np.hstack([start, *(s.times for s in observed if s.times is not None)]))
        read = read[(read > start) & (read < stops[-1])]
        stops = np.unique([*stops, *cuts, *read[:: 1 + len(read) // _MOST_OBSERVED]])
        breaks = schedule.breaks, schedule.jumps
        levels = Levels(start, stops, *breaks, scheme.formula, settings.tolerance)
        if settings.accurate_from is not None and settings.accurate_from > start:
            levels.resolve_from(_AHEAD * (settings.accurate_from - start))
            levels.follows_probes = False
        return levels
    sizes = StepSizes(start, stops, schedule.jumps, scheme, settings.tolerance)
    wanted = _AHEAD * (np.array([*outputs, settings.accurate_from or start]) - start)
    sizes.resolve_from(wanted[wanted > 0].min(initial=_FIRST_SHARE * sizes.duration))
    for _ in range(_MOST_ROUNDS):
        grid = sizes.grid()
        if not (is_lost := schedule.lost_between(grid.times) > _LOST).any():
            break
        sizes.shorten(grid, np.where(is_lost, 0.25, 1.0))
    return sizes


class StepControl:
    """The time `grid` of a run: as it is given, or as trial runs show it to be needed.

    Building it and every method are collective.

    Args:
        given: the grid of another run, to take as it is.
        saved: that of a run that is resumed, whose levels up to `level` stay.
    """

    def __init__(
        self,
        task: Task,
        given: TimeGrid | None = None,
        saved: TimeGrid | None = None,
        level: int = 0,
    ):
        settings, self._saved, self._level, self._rounds = task.settings, saved, level, 0
        self._sizes: StepSizes | Levels | None = None
        if earlier := given or saved:
            task.follow(earlier)
        if given is None and settings.is_automatic:
            if task.scheme.needs_equal_steps:
                raise InputError(EQUAL_STEPS)
            outputs = settings.outputs()
            coming = outputs[outputs > saved.times[level]] if saved else outputs
            if saved and saved.end == settings.end and (saved.levels_at(coming) >= 0).all():
                given = saved
            else:
                data = task.schedule, task.scheme, task.cuts, task.discretization.observed()
                self._sizes = task.comm.bcast(first_sizes(settings, *data))
        chosen = self._sizes.grid() if self._sizes else None
        self._own = given or chosen or settings.given_grid(task.scheme.formula, task.cuts)
        self.grid = given or self._after_saved()

    def _after_saved(self) -> TimeGrid:
        return self._own if self._saved is None else self._own.after(self._saved, self._level)

    def needs_trials(self, task: Task) -> bool:
        """Whether a run may still change the grid."""
        if isinstance(self._sizes, Levels):
            has_probes = bool(task.discretization.operators.gauges.shape[1])
            return self._sizes.follows_probes and has_probes and not self._level
        return self._sizes is not None

    def start_again(self) -> None:
        """Allow as many rounds again, for another problem that is to take the same steps."""
        self._rounds = 0

    def accept(self, plan: Plan) -> Plan | None:
        """The plan, if its steps hold the time tolerance. If not, `grid` now has shorter ones."""
        if self._sizes is None or not self.needs_trials(plan.task):
            return plan
        tried, self._rounds = self._own, self._rounds + 1
        if isinstance(self._sizes, Levels):
            if self._rounds == _MOST_ROUNDS or not _reads_earlier(self._sizes, plan):
                return plan
            self._own = self._sizes.grid()
            self.grid = self._after_saved()
            return None
        with plan.task.clock("estimate"):
            inspection, states = _trial_run(plan)
            errors = inspection.time_errors()
            if _refine(self._sizes, plan, inspection, errors, self._level):
                self._own = self._sizes.grid()
        del inspection
        free_dropped(plan.task.comm)
        if np.array_equal(self._own.times, tried.times) or self._rounds == _MOST_ROUNDS:
            return replace(plan, states=states, time_errors=errors)
        self.grid = self._after_saved()
        return None


def _reads_earlier(levels: Levels, plan: Plan) -> bool:
    """Add levels to an exact run if a probe moves before them, and return whether one does."""
    trial = Simulation(plan)
    trial.advance()
    with plan.task.clock("estimate"):
        errors = trial.inspection().time_errors(trial.history())
    return levels.resolve_from(_first_move(plan, errors, levels.tolerance))


@np.errstate(over="ignore", invalid="ignore")
def _trial_run(plan: Plan) -> tuple[Inspection, np.ndarray | None]:
    """What a run of the plan shows, and its states if there is room for them."""
    playback, steps = Playback(plan), plan.model.grid.steps
    run, states = playback.march(plan.states), plan.states
    is_kept = (steps + 1) * plan.space.size * len(plan.model.names) <= _NUMBERS_RECORDED
    new = np.zeros((steps + 1, *run.state.z.shape)) if states is None and is_kept else None
    for state in run.to(steps):
        playback.keep(state)
        progress.get()("Choosing the steps", state.level, steps)
        if new is not None:
            new[state.level] = state.z
    run.release()
    return Inspection(playback, run.model), states if new is None else new


def _refine(
    sizes: StepSizes, plan: Plan, inspection: Inspection, errors: list[TimeError], fixed: int
) -> bool:
    """Lower the bound on the steps where that is needed, and return whether it was."""
    grid, first = plan.model.grid, max(plan.first_probe_level, fixed + 1)
    start = int(np.searchsorted(grid.times - grid.start, sizes.resolved_from))
    is_earlier = not fixed and sizes.resolve_from(_first_move(plan, errors, sizes.tolerance))
    if is_earlier:
        # The start gets shorter steps anyway, and the next round shows whether they do.
        fixed, first = min(start, grid.steps - 1), min(max(first, start + 1), grid.steps)
    by_step = TRUSTED / TRUSTED_IN_OUTPUTS * np.array([one.by_level[1:] for one in errors])
    by_step[:, : first - 1] = 0
    checked, in_fields = inspection.time_model.checked - 1, [[one.in_fields] for one in errors]
    by_step[:, checked] = np.maximum(by_step[:, checked], in_fields)
    worst = by_step.max(axis=1)
    steering = np.argsort(-worst)[:_MOST_STEERING]
    failing = steering[worst[steering] > TRUSTED * sizes.tolerance]
    for k in failing:
        local = inspection.time_model.local_errors(k, errors[k], first)
        local[:fixed] = 0
        sizes.refine(grid, local, by_step[k])
    return is_earlier or bool(len(failing))


def _first_move(plan: Plan, errors: list[TimeError], tolerance: float) -> float:
    """How long after the start a probe has first moved by the tolerance, if ever.

    Histories are read between their levels, and on a logarithmic axis. So from then on, the steps
    are to stay a small share of the time elapsed.
    """
    grid, moves = plan.model.grid, np.max([one.probe_moves for one in errors], axis=0)
    if not (has_moved := moves > tolerance).any():
        return np.inf
    level, elapsed = int(has_moved.argmax()), grid.times - grid.start
    first = np.interp(tolerance, moves[level - 1 : level + 1], elapsed[level - 1 : level + 1])
    if level > 1 and abs(moves[1] / elapsed[1] * elapsed[level] / moves[level] - 1) < 0.1:
        return np.inf  # it drifts steadily from the start
    if level == 1:
        rates = np.max([one.probe_steps[2:4] for one in errors], axis=0) / grid.lengths[2:4]
        if abs(rates[0] - rates[1]) * grid.lengths[2] < tolerance:
            return np.inf  # it drifts steadily, or has jumped and settled at once
        # Near its cause, a probe moves as the root of the time, and further off it starts late.
        first = elapsed[1] * np.sqrt(tolerance / moves[1])
    wanted = plan.task.settings.accurate_from
    return float(first if wanted is None else max(first, _AHEAD * (wanted - grid.start)))
