"""Tell the user when a result is poor, and which setting to change."""

from ..accuracy.estimate import Assessment
from ..accuracy.norms import INFLOW, THEN
from ..coarse.space import CoarseSpace
from ..stepping.schemes import TIME_TOLERANCE, Scheme
from .basis import Basis
from .discrete import DiscreteProblem
from .settings import RunSettings

# A basis without a tolerance warns above this error. It is high, as fixed modes promise nothing.
_POOR = 0.10
# In the order of `Errors.promised`.
_MEASURES = ("in energy", "in L2", "at the worst node", "in the inflows", "in energy")


def accuracy_warnings(
    found: Assessment,
    scenario: int,
    basis: CoarseSpace,
    discrete: DiscreteProblem,
    first_level: int,
    enriched: bool,
) -> list[str]:
    """Warn of a scenario's error from the basis or from a split, and say what would lower it."""
    settings, warnings = basis.settings, []
    grid, time_tolerance = discrete.grid, discrete.settings.tolerance
    errors = found.basis.promised(first_level)[:, scenario]
    if settings.tolerance is None:
        errors[INFLOW] = 0
    worst, where = errors.max(), _MEASURES[errors.argmax()]
    if errors.argmax() == THEN and not grid.steady:
        level = first_level + found.basis.then[first_level:, scenario].argmax()
        where += f" at t = {grid.times[level]:g}"
    if settings.tolerance is not None and worst > settings.tolerance:
        reason = "more did not help or did not fit in memory"
        remedy = 'Raise basis.tolerance, or set basis.method = "fine".'
        if settings.is_local:
            remedy = f"{remedy[:-1]} and leave out the keys of local functions and any split."
        if not enriched:
            reason, remedy = "the basis was used as stored", "A new run from the start enriches it."
        warnings.append(
            f"The tolerance of {settings.tolerance:.2g} was not met: the estimated error {where} "
            f"is {worst:.2g} with {basis.size} functions, and {reason}. {remedy}"
        )
    elif worst > _POOR:
        remedy = "Set basis.tolerance = 0.02 in place of modes, or raise basis.modes and any split."
        if settings.tolerance is not None:
            remedy = "Lower basis.tolerance."
        elif settings.method == "gmsfem":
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


def idle_tolerance_warnings(
    settings: RunSettings, scheme: Scheme, basis: Basis | None
) -> list[str]:
    """Warn of a time tolerance that has no effect, since it is easily taken for the basis's."""
    if settings.tolerance is TIME_TOLERANCE or not isinstance(scheme, str) or settings.is_automatic:
        return []
    held = basis.settings.tolerance if basis else None
    return [
        f"time.tolerance = {settings.tolerance:g} has no effect here: it bounds the error of "
        "automatic steps or of a split scheme, and this run has neither. The error against the "
        f"fine solve is set by basis.tolerance, which is {held or 'not set'}. In Python, pass "
        f'solve the basis build_basis(problem, method="auto", tolerance={settings.tolerance:g}).'
    ]


def floating_note(discrete: DiscreteProblem) -> list[str]:
    if discrete.floating is None:
        return []
    level = f"u is {discrete.forcing.offset[0]:g} at one node of each"
    if discrete.grid.steady:
        level = "each keeps the mean of its initial state"
    return [f"Nothing fixes the level of u in {discrete.floating.count} closed part(s); {level}."]


def splitting_error(found: Assessment, scenario: int) -> float | None:
    """The largest distance from the unsplit run: in any norm at any level, or at the end."""
    if found.splitting is None:
        return None
    errors = found.splitting
    return float(max(e[scenario] for e in (errors.energy, errors.l2, errors.max, errors.then[-1])))
