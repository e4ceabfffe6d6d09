"""Tell the user when the basis, the steps or the grid spoil a result, and what to change."""

import math

import numpy as np

from ..accuracy.scales import BY_LEVEL, OUTPUTS, Assessment
from ..accuracy.wells import early_errors
from ..basis.methods import TRANSIENT, method_of
from ..model.fine import FineModel
from ..model.outputs import History
from ..readable import in_words, percent
from ..stepping.schemes import scheme_of
from ..stepping.time_error import TimeError
from ..tolerances import DEFAULT_TOLERANCE, POOR, PROBES_FROM, TIME_TOLERANCE
from .basis import Basis
from .inspection import Excursion
from .task import Plan

# In the order of `Errors.promised`.
_MEASURES = ("in energy", "in L2", "at the worst node", "", "in energy")
# The step that is named aims at this share of the tolerance, as errors fall at their full order
# only once they are small.
_AIM = 0.5
# So many steps after a jump, the error still falls at first order only.
_FIRST_STEPS = 4


def accuracy_warnings(
    plan: Plan, basis: Basis, found: Assessment, labels: list[str], scenario: int
) -> list[str]:
    """Warn of a scenario's error from the basis or from a split, and say what would lower it."""
    settings, warnings = basis.settings, []
    grid = plan.model.grid
    time_tolerance, first_level = plan.goal.time_tolerance, plan.goal.first_level
    errors = found.basis.promised(first_level)[:, scenario]
    if settings.tolerance is None:
        errors[OUTPUTS] = 0
    worst, where = errors.max(), _MEASURES[errors.argmax()]
    if errors.argmax() == OUTPUTS:
        where = f"in {in_words(labels[found.basis.outputs[:, scenario].argmax()])}"
    if errors.argmax() == BY_LEVEL and not grid.steady:
        level = first_level + found.basis.energy_by_level[first_level:, scenario].argmax()
        where += f" at t = {grid.times[level]:g}"
    if settings.tolerance is not None and worst > settings.tolerance:
        reason = "more did not help or did not fit in memory"
        remedy = 'Raise basis.tolerance, or set basis.method = "fine".'
        if basis.functions.local:
            remedy = f"{remedy[:-1]} and leave out the keys of local functions and any split."
        if not plan.task.enriches:
            reason, remedy = "the basis was used as stored", "A new run from the start enriches it."
        warnings.append(
            f"The tolerance of {settings.tolerance:.2g} was not met: the estimated error {where} "
            f"is {worst:.2g} with {basis.size} functions, and {reason}. {remedy}"
        )
    elif worst > POOR:
        remedy = "Set basis.tolerance = 0.02 in place of modes, or raise basis.modes and any split."
        if settings.tolerance is not None:
            remedy = "Lower basis.tolerance."
        elif method_of(settings) is not TRANSIENT:
            remedy = f'{remedy} basis.method = "transient" is more accurate too.'
        elif settings.end is None and not grid.steady:
            remedy = f"{remedy} Passing end= to build_basis helps too."
        warnings.append(f"The estimated error {where} is {worst:.0%}. {remedy}")
    if (splitting := splitting_error(found, scenario)) and splitting > time_tolerance:
        warnings.append(
            f"The splitting error is {splitting:.2g} at its worst level, over time.tolerance = "
            f'{time_tolerance:g}. Set time.scheme = "auto" or "corrected", or lower time.step.'
        )
    return warnings


def idle_tolerance_warnings(plan: Plan) -> list[str]:
    """Warn of a time tolerance that has no effect, since it is easily taken for the basis's."""
    settings, held = plan.task.settings, plan.goal.tolerance
    is_used = plan.scheme.needs_blocks or settings.is_automatic or plan.model.grid.is_exact
    if settings.tolerance is TIME_TOLERANCE or is_used:
        return []
    return [
        f"time.tolerance = {settings.tolerance:g} has no effect here: it bounds the error of "
        "a run with no step or with a split scheme, and this is neither. The error against the "
        f"fine solve is set by basis.tolerance, which is {held or 'not set'}. In Python, pass "
        f'solve the basis build_basis(problem, method="auto", tolerance={settings.tolerance:g}).'
    ]


def splitting_error(found: Assessment, scenario: int) -> float | None:
    """The largest distance from the unsplit run: in any norm at any level, or at the end."""
    if found.splitting is None:
        return None
    errors = found.splitting
    norms = errors.energy, errors.l2, errors.max, errors.energy_by_level[-1]
    return float(max(norm[scenario] for norm in norms))


def _tolerance(plan: Plan) -> float:
    return plan.goal.tolerance or DEFAULT_TOLERANCE


def _rounded_down(step: float) -> float:
    unit = 10.0 ** math.floor(math.log10(step))
    return max(size for size in (1, 2, 2.5, 4, 5, 8) if size * unit <= step * (1 + 1e-9)) * unit


def time_warnings(plan: Plan, found: TimeError) -> list[str]:
    """Warn of a large error of the time steps, and name a step that would do.

    The error is taken to fall with the step to the scheme's order, which is 1 after a jump.
    """
    grid, settings, first = plan.model.grid, plan.task.settings, plan.first_probe_level
    if (error := found.worst(first)) <= (
        settings.tolerance if settings.is_automatic else _tolerance(plan)
    ):
        return []
    if grid.is_exact:
        return [
            f"The integration in time may be off by {error:.2g}, as the data are not polynomials "
            'between these levels. Raise time.tolerance, or set time.scheme = "bdf2".'
        ]
    level = grid.steps
    where = "the range of u, " + ("in a saved field" if settings.is_automatic else "at the end")
    if error > found.in_fields:
        level = first + int(found.by_level[first:].argmax())
        label = found.labels[(found.in_outputs * found.counts * found.weights)[level].argmax()]
        where = f"the movement of {in_words(label)}, at t = {grid.times[level]:g}"
    message = f"The estimated error of the time steps is {error:.2g} of {where}."
    if settings.is_automatic:
        return [
            f"{message} Shorter steps did not bring it down to time.tolerance = "
            f"{settings.tolerance:g}. Raise that, or move any probe off a jump in the data."
        ]

    after_jump = grid.levels_after(np.append(grid.start, plan.task.schedule.jumps))
    is_early = ((level >= after_jump) & (level < after_jump + _FIRST_STEPS)).any()
    order = 1 if is_early or len(after_jump) > 1 else plan.scheme.order
    shrink = (_AIM * _tolerance(plan) / error) ** (1 / order)
    # The step before a level may have been cut short to land on it.
    step = shrink * grid.lengths[max(level - 2, 0) : level + 1].max()
    equal = ", with no growth," if (settings.growth or 1) > 1 else ""
    remedy = f"A step of {_rounded_down(step):g}{equal} would do"
    # A probe that slows down from its first step on has done its fast part within that step.
    early = after_jump[(after_jump >= first) & (after_jump < grid.steps)]
    steps = found.probe_steps
    slows_down = steps[early] > 1.2 * steps[early + 1]
    if (slows_down & (found.by_level[early] > _tolerance(plan))).any():
        shorter = _rounded_down(step / 4)
        remedy = f"A probe changes faster than one step, so a step of {shorter:g}{equal} may do"
    keys = "time.times" if settings.step is None else "time.step" + " and growth" * bool(equal)
    chosen = "" if plan.scheme.needs_blocks else f"; or leave out {keys} to have them chosen"
    return [f"{message} {remedy}{chosen}."]


def sudden_flow_notes(plan: Plan, errors: list[TimeError]) -> list[str]:
    """Say so if a flow is far off at the first levels after a jump, which no step can mend."""
    wrong = np.max([one.in_outputs * ~one.counts for one in errors], axis=0)
    if not (wrong > _tolerance(plan)).any():
        return []
    label, times = errors[0].labels[wrong.max(axis=0).argmax()], plan.model.grid.times
    off = np.flatnonzero(wrong.max(axis=1) > _tolerance(plan))
    return [
        f"Right after the start or a jump in the data, {in_words(label)} changes faster than any "
        f"step can follow. At {len(off):,} such level(s), the last at t = {times[off[-1]]:g}, it "
        f"is off by up to {percent(wrong.max())} of its movement."
    ]


def floating_note(model: FineModel) -> list[str]:
    if model.floating is None:
        return []
    level = f"u is {model.forcing.offset[0]:g} at one node of each"
    if model.grid.steady:
        level = "each keeps the mean of its initial state"
    return [f"Nothing fixes the level of u in {model.floating.count} closed part(s); {level}."]


def early_well_remarks(plan: Plan, history: History, scenario: int) -> tuple[list[str], list[str]]:
    """The warning, or else the note, on wells whose cells are too large for some of the times.

    Chosen steps nearly always begin that early. So they get a warning only if it lasts for a fair
    part of the run, or if it touches a time that was asked for.
    """
    grid, settings, lags = plan.model.grid, plan.task.settings, plan.model.operators.well_lags
    errors = early_errors(plan.model, history, scenario, plan.task.starts_steady[scenario])
    if not (
        off := {
            name: one > _tolerance(plan)
            for name, one in errors.items()
            if one.max() > _tolerance(plan)
        }
    ):
        return [], []
    lasts = {name: lags[name].time * lags[name].share / _tolerance(plan) for name in off}
    is_read, long = np.arange(grid.steps + 1) >= plan.first_probe_level, np.inf
    if settings.is_automatic and settings.accurate_from is None:
        measured = [one.times for one in plan.task.discretization.observed() if one.name in off]
        asked = np.hstack(
            [settings.outputs(), grid.times[-1], *(t for t in measured if t is not None)]
        )
        is_read = np.isin(np.arange(grid.steps + 1), np.searchsorted(grid.times, asked))
        long = PROBES_FROM * grid.duration
    read = [name for name in off if off[name][is_read].any() or lasts[name] > long]
    name, others = max(read or off, key=lasts.__getitem__), len(read or off) - 1
    what = "rate" if plan.model.forcing.well_data[name].is_held else "pressure"
    message = (
        f"The cell of well {name!r} is too large to give its {what} at early times: for up to "
        f"{lasts[name]:.2g} after the start or a change of rate, last at "
        f"t = {grid.times[off[name]][-1]:g}. Refine the grid, or read it at later times only."
    ) + f" The same holds for {others:,} more well(s)." * bool(others)
    return ([message], []) if read else ([], [message])


def range_warnings(plan: Plan, found: Excursion) -> list[str]:
    if found.share <= _tolerance(plan):
        return []
    remedy = "Set equation.monotone = true to keep it in range."
    if scheme_of(plan.task.settings.scheme).order > 1:
        remedy = 'Set equation.monotone = true and time.scheme = "euler" to keep it in range.'
    if plan.task.discretization.is_monotone:
        remedy = (
            'monotone keeps u in range only with time.scheme = "euler", a basis with a tolerance, '
            "and cells that are boxes or have no obtuse angle."
        )
    when = "" if plan.model.grid.steady else f" at t = {found.time:g}"
    where = f" at probe {found.probe}" * bool(found.probe)
    side = "below" if found.value < found.bound else "above"
    return [
        f"u reaches {found.value:.6g}{where}{when}, although its data allow nothing {side} "
        f"{found.bound:.6g}. Finite elements overshoot at a sharp front. {remedy}"
    ]
