"""Tell the user when the time steps or the elements spoil a result, and what to change."""

import math

import numpy as np

from ..accuracy.time_error import TimeError
from ..basis.settings import DEFAULT_TOLERANCE
from .inspection import Excursion
from .plan import Plan

# The step that is named aims at this share of the tolerance, as errors fall at their full order
# only once they are small.
_AIM = 0.5
# So many steps after a jump, the error still falls at first order only.
_FIRST_STEPS = 4


def _tolerance(plan: Plan) -> float:
    return (plan.basis and plan.basis.settings.tolerance) or DEFAULT_TOLERANCE


def _rounded_down(step: float) -> float:
    unit = 10.0 ** math.floor(math.log10(step))
    return max(size for size in (1, 2, 2.5, 4, 5, 8) if size * unit <= step * (1 + 1e-9)) * unit


def time_warnings(plan: Plan, found: TimeError) -> list[str]:
    """Warn of a large error of the time steps, and name a step that would do.

    The error is taken to fall with the step to the scheme's order, which is 1 after a jump.
    """
    discrete, first = plan.discrete, plan.first_probe_level
    grid, settings, error = discrete.grid, discrete.settings, found.worst(first)
    if error <= (settings.tolerance if settings.is_automatic else _tolerance(plan)):
        return []
    level = grid.steps
    where = "in a saved field" if settings.is_automatic else "at the end"
    if error > found.in_fields:
        level = first + int(found.in_probes[first:].argmax())
        where = (
            f"in a probe{' or a well' * bool(discrete.space.bores)} at t = {grid.times[level]:g}"
        )
    message = f"The estimated error of the time steps is {error:.2g} of the range of u, {where}."
    if settings.is_automatic:
        return [
            f"{message} Shorter steps did not bring it down to time.tolerance = "
            f"{settings.tolerance:g}. Raise that, or move any probe off a jump in the data."
        ]

    after_jump = grid.levels_after(np.append(grid.start, discrete.schedule.jumps))
    is_early = ((level >= after_jump) & (level < after_jump + _FIRST_STEPS)).any()
    order = 1 if is_early or len(after_jump) > 1 else grid.order
    shrink = (_AIM * _tolerance(plan) / error) ** (1 / order)
    # The step before a level may have been cut short to land on it.
    step = shrink * grid.lengths[max(level - 2, 0) : level + 1].max()
    equal = ", with no growth," if (settings.growth or 1) > 1 else ""
    remedy = f"A step of {_rounded_down(step):g}{equal} would do"
    # A probe that slows down from its first step on has done its fast part within that step.
    early = after_jump[(after_jump >= first) & (after_jump < grid.steps)]
    steps = found.probe_steps
    if (
        (steps[early] > 1.2 * steps[early + 1]) & (found.in_probes[early] > _tolerance(plan))
    ).any():
        remedy = (
            f"A probe changes faster than one step, so a step of "
            f"{_rounded_down(step / 4):g}{equal} may do"
        )
    keys = "time.times" if settings.step is None else "time.step" + " and growth" * bool(equal)
    chosen = (
        "" if not isinstance(plan.scheme, str) else f"; or leave out {keys} to have them chosen"
    )
    return [f"{message} {remedy}{chosen}."]


def range_warnings(plan: Plan, found: Excursion) -> list[str]:
    if found.share <= _tolerance(plan):
        return []
    remedy = "Set equation.monotone = true to keep it in range."
    if plan.discrete.settings.scheme == "bdf2":
        remedy = 'Set equation.monotone = true and time.scheme = "euler" to keep it in range.'
    if plan.discrete.space.assembler.monotone:
        remedy = (
            'monotone keeps u in range only with time.scheme = "euler", a basis with a tolerance, '
            "and cells that are boxes or have no obtuse angle."
        )
    when = "" if plan.discrete.grid.steady else f" at t = {found.time:g}"
    side = "below" if found.value < found.bound else "above"
    return [
        f"u reaches {found.value:.6g}{when}, although its data allow nothing {side} "
        f"{found.bound:.6g}. Finite elements overshoot at a sharp front. {remedy}"
    ]
