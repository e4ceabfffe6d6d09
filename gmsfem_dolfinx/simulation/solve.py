"""Solve a problem in one call."""

from collections.abc import Sequence
from dataclasses import replace

from ..errors import InputError
from ..parallel.options import Options, options_of_call
from ..parallel.progress import showing_progress
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..problem.timeline import Moment
from ..stepping.linear import free_dropped
from ..stepping.schemes import TIME_TOLERANCE, Scheme
from .basis import Basis, build_basis
from .callback import Callback, call_back
from .grid_error import with_grid_errors
from .parametric.members import member_of
from .planning import Planner
from .settings import RunSettings
from .simulation import Simulation
from .solution import Solution, warn_of


def solve(
    problem: Problem,
    basis: Basis | None = None,
    *,
    end: Moment = None,
    step: float | None = None,
    growth: float | None = None,
    times: Sequence[Moment] | None = None,
    scheme: Scheme = "auto",
    tolerance: float = TIME_TOLERANCE,
    estimate: bool = True,
    accurate_from: Moment = None,
    compare_grid: bool = False,
    placement: str = "auto",
    petsc_options: Options = None,
    callback: Callback | None = None,
    every: int | None = None,
    output_times: Sequence[Moment] | None = None,
    progress: bool = False,
) -> Solution:
    """Solve on a multiscale basis. Collective.

    Args:
        basis: by default, the cheapest method that meets a tolerance of 2% is chosen.
        end: a time or a date. Leave it out for the steady state.
        step: the last one is shorter if need be. Leave it out to have the steps chosen.
        growth: each step is this many times the one before.
        times: the time levels, in place of `step`.
        scheme: "auto", "euler", "bdf2", "corrected", a `Corrected` or a `Split`.
        tolerance: the error that chosen steps hold. Also the splitting error that "corrected"
            holds, and that a `Split` is warned above.
        estimate: estimate the errors. A basis with a tolerance always estimates its own.
        accurate_from: from this time on, the basis's tolerance also holds against the energy of u
            at each time. By default that is the end or, with probes, a hundredth of it.
        compare_grid: solve again with each cell halved, to estimate the error of the grid.
        placement: where the coarse system lives: "whole" on every rank, "blocks" on different
            ranks, "rows" spread over all, or "auto".
        petsc_options: a dict or a string, with the prefixes `fine_`, `coarse_`, `split_`,
            `basis_` and `stability_`. An option with no prefix applies to all solvers of its kind.
        callback: called on every rank as `callback(t, u)` at each saved time.
        every: the steps between saved times. By default there are about 20 in a run.
        output_times: the saved times, in place of `every`. The steps land on them.
        progress: show how far the work has come.
    """
    settings = RunSettings.among(locals())
    basis = basis or build_basis(problem, method="auto")
    return _solve(problem, basis, [Scenario("")], settings, callback, progress, compare_grid)[""]


def solve_scenarios(
    problem: Problem,
    basis: Basis | None,
    scenarios: Sequence[Scenario],
    *,
    end: Moment = None,
    step: float | None = None,
    growth: float | None = None,
    times: Sequence[Moment] | None = None,
    scheme: Scheme = "auto",
    tolerance: float = TIME_TOLERANCE,
    estimate: bool = True,
    fields: bool = True,
    enrich: bool = True,
    accurate_from: Moment = None,
    compare_grid: bool = False,
    placement: str = "auto",
    petsc_options: Options = None,
    callback: Callback | None = None,
    every: int | None = None,
    output_times: Sequence[Moment] | None = None,
    progress: bool = False,
) -> dict[str, Solution]:
    """Step several scenarios together on one basis, and return their solutions by name.

    With `fields` off, only histories are computed. With `enrich` off, a basis with a tolerance is
    used as it is, and `estimate` can switch its check off. The callback gets a dict of Functions.
    Scenarios whose `parameters` differ are solved one medium after another; for many of those,
    `solve_ensemble` is quicker. Other arguments are as in `solve`. Collective.
    """
    settings = RunSettings.among(locals())
    media: dict[tuple, list[Scenario]] = {}
    for one in scenarios:
        media.setdefault(tuple(sorted(one.parameters.items())), []).append(
            replace(one, parameters={})
        )
    if len(media) > 1 and len({one.name for one in scenarios}) < len(scenarios):
        raise InputError("Give each scenario a name of its own.")
    solutions: dict[str, Solution] = {}
    for values, group in media.items() or [((), [])]:
        own = (
            member_of(group[0].name, dict(values), problem.parameters).problem(problem)
            if values
            else problem
        )
        start = basis.updated(own) if basis and values and not basis.ranges else basis
        start = start or build_basis(own, method="auto")
        solutions |= _solve(own, start, group, settings, callback, progress, compare_grid, fields)
    return {one.name: solutions[one.name] for one in scenarios}


def solve_fine(
    problem: Problem,
    *,
    end: Moment = None,
    step: float | None = None,
    growth: float | None = None,
    times: Sequence[Moment] | None = None,
    scheme: str = "auto",
    tolerance: float = TIME_TOLERANCE,
    estimate: bool = True,
    accurate_from: Moment = None,
    petsc_options: Options = None,
    callback: Callback | None = None,
    every: int | None = None,
    output_times: Sequence[Moment] | None = None,
    progress: bool = False,
) -> Solution:
    """Solve on the fine grid, with the arguments of `solve`. PETSc's prefix is `fine_`.

    The solution has no `estimate`, but a large error of the time steps gets a warning. Collective.
    """
    settings = RunSettings.among(locals())
    return _solve(problem, None, [Scenario("")], settings, callback, progress)[""]


def _solve(
    problem: Problem,
    basis: Basis | None,
    scenarios: Sequence[Scenario],
    settings: RunSettings,
    callback: Callback | None,
    progress: bool,
    compare_grid: bool = False,
    fields: bool = True,
) -> dict[str, Solution]:
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of (t, u).")
    if compare_grid and not (fields and settings.estimate):
        raise InputError("compare_grid adds to the estimate, so it needs estimate and fields on.")
    comm = problem.mesh.comm
    with showing_progress(comm, progress), options_of_call(comm, settings.options):
        plan = Planner(problem, basis, settings, scenarios).plan()
        simulation = Simulation(plan)
        if callback is not None:
            for level in plan.discrete.settings.saved_levels(simulation.grid).tolist():
                simulation.advance(level)
                call_back(callback, simulation, simulation.field())
        found = simulation.finish(settings.estimate, fields)
        solutions = dict(zip(simulation.names, found, strict=True))
        del simulation
        if compare_grid:
            solutions = with_grid_errors(problem, scenarios, plan, solutions)
    free_dropped(comm)
    warn_of(comm, solutions)
    return solutions
