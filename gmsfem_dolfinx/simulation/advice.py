"""Tell the user when the basis, the steps or the grid spoil a result, and what to change."""

import math

import numpy as np

from ..accuracy.scales import BY_LEVEL, INFLOW, Assessment
from ..basis.methods import TRANSIENT, method_of
from ..model.fine import FineModel
from ..stepping.schemes import scheme_of
from ..stepping.time_error import TimeError
from ..tolerances import DEFAULT_TOLERANCE, POOR, TIME_TOLERANCE
from .basis import Basis
from .inspection import Excursion
from .task import Plan

# In the order of `Errors.promised`.
_MEASURES = ("in energy", "in L2", "at the worst node", "in the inflows", "in energy")
# The step that is named aims at this share of the tolerance, as errors fall at their full order
# only once they are small.
_AIM = 0.5
# So many steps after a jump, the error still falls at first order only.
_FIRST_STEPS = 4


def accuracy_warnings(plan: Plan, basis: Basis, found: Assessment, scenario: int) -> list[str]:
    """Warn of a scenario's error from the basis or from a split, and say what would lower it."""
    settings, warnings = basis.settings, []
    grid = plan.model.grid
    time_tolerance, first_level = plan.goal.time_tolerance, plan.goal.first_level
    errors = found.basis.promised(first_level)[:, scenario]
    if settings.tolerance is None:
        errors[INFLOW] = 0
    worst, where = errors.max(), _MEASURES[errors.argmax()]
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
    if settings.tolerance is TIME_TOLERANCE or plan.scheme.needs_blocks or settings.is_automatic:
        return []
    return [
        f"time.tolerance = {settings.tolerance:g} has no effect here: it bounds the error of "
        "automatic steps or of a split scheme, and this run has neither. The error against the "
        f"fine solve is set by basis.tolerance, which is {held or 'not set'}. In Python, pass "
        f'solve the basis build_basis(problem, method="auto", tolerance={settings.tolerance:g}).'
    ]


def floating_note(model: FineModel) -> list[str]:
    if model.floating is None:
        return []
    level = f"u is {model.forcing.offset[0]:g} at one node of each"
    if model.grid.steady:
        level = "each keeps the mean of its initial state"
    return [f"Nothing fixes the level of u in {model.floating.count} closed part(s); {level}."]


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
    error, wells = found.worst(first), " or a well" * bool(plan.model.operators.gauged_wells)
    if error <= (settings.tolerance if settings.is_automatic else _tolerance(plan)):
        return []
    level = grid.steps
    where = "in a saved field" if settings.is_automatic else "at the end"
    if error > found.in_fields:
        level = first + int(found.in_probes[first:].argmax())
        where = f"in a probe{wells} at t = {grid.times[level]:g}"
    message = f"The estimated error of the time steps is {error:.2g} of the range of u, {where}."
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
    if (slows_down & (found.in_probes[early] > _tolerance(plan))).any():
        shorter = _rounded_down(step / 4)
        remedy = f"A probe changes faster than one step, so a step of {shorter:g}{equal} may do"
    keys = "time.times" if settings.step is None else "time.step" + " and growth" * bool(equal)
    chosen = "" if plan.scheme.needs_blocks else f"; or leave out {keys} to have them chosen"
    return [f"{message} {remedy}{chosen}."]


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
    side = "below" if found.value < found.bound else "above"
    return [
        f"u reaches {found.value:.6g}{when}, although its data allow nothing {side} "
        f"{found.bound:.6g}. Finite elements overshoot at a sharp front. {remedy}"
    ]
