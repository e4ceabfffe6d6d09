"""Tell the user when a result is poor or dear, and which setting to change."""

from ..stepping.grid import TimeGrid
from .basis import Basis
from .solution import Estimate

_POOR = 0.10
# One pass over the patches costs about as much as this many fine steps, by dimension.
_STEPS_PER_PASS = {2: 150, 3: 80}
# And setting up the fine solver, this many.
_FINE_SETUP = {2: 70, 3: 10}


def accuracy_warnings(
    estimate: Estimate, basis: Basis, grid: TimeGrid, time_tolerance: float, enriched: bool
) -> list[str]:
    settings, found = basis.settings, []
    time, worst = max(estimate.history.items(), key=lambda entry: entry[1])
    if settings.tolerance is not None and worst > settings.tolerance:
        reason, remedy = "more would not pay", "Raise basis.tolerance, or solve on the fine grid."
        if not enriched:
            reason, remedy = "the basis was used as stored", "Run afresh to have it enriched."
        elif estimate.basis <= settings.tolerance:
            remedy = "It is met at the end; set time.accurate_from to a later time."
        elif not settings.boundary_nodes:
            remedy = "Set basis.boundary_nodes = true."
        found.append(
            f"The tolerance of {settings.tolerance:.2g} was not met: the estimated error is "
            f"{worst:.2g}{'' if grid.steady else f' at t = {time:g}'} with {basis.size} functions, "
            f"and {reason}. {remedy}"
        )
    elif estimate.basis > _POOR:
        remedy = "Set basis.tolerance = 0.02 in place of modes, or raise basis.modes."
        if settings.tolerance is not None:
            remedy = "Lower basis.tolerance."
        elif settings.method == "gmsfem":
            remedy = f'{remedy} basis.method = "transient" is more accurate too.'
        elif settings.end is None and not grid.steady:
            remedy = f"{remedy} Passing end= to build_basis helps too."
        found.append(f"The estimated error in energy is {estimate.basis:.0%}. {remedy}")
    if estimate.splitting is not None and estimate.splitting > time_tolerance:
        found.append(
            f"The splitting error is {estimate.splitting:.2g}, over time.tolerance = "
            f'{time_tolerance:g}. Set time.scheme = "auto" or "corrected", or lower time.step.'
        )
    return found


def cost_notes(basis: Basis, steps: int, passes: int) -> list[str]:
    """A note if a count of the work says that the fine grid was the cheaper way to this answer."""
    space = basis._spaces.space
    dim = space.geometry.dim
    # A coarse unknown couples to all of its neighbors' modes.
    step_cost = basis.size * basis.size / (basis.counts > 0).sum() / space.size
    ours = passes * (_STEPS_PER_PASS[dim] + steps * step_cost)
    if ours <= steps + _FINE_SETUP[dim]:
        return []
    is_local = basis.settings.snapshots == "local"
    return [
        f"For a single run of {steps} step{'s' * (steps > 1)} at this tolerance, the fine solve is "
        "likely to be cheaper. A basis pays off over more steps or scenarios, or when it is stored."
        + (' basis.snapshots = "global" is quicker to build.' if is_local and steps > 1 else "")
    ]
