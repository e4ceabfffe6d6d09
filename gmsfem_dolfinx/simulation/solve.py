"""Solve a problem. `run` shows the stages of any solve: choose, grow, march and record."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from ..accuracy.control import ErrorControl
from ..algebra.linear import free_dropped
from ..algebra.time_grid import TimeGrid
from ..basis.methods import AUTO, FINE, method_of
from ..basis.settings import BasisSettings
from ..errors import InputError
from ..fem.discretization import discretize
from ..model.discretization import Discretization
from ..parallel.collective import warn
from ..parallel.environment import single_threaded
from ..parallel.options import Options, options_of_call
from ..parallel.progress import showing_progress
from ..problem.conditions import Scenario
from ..problem.parameters import sample_values
from ..problem.problem import Problem
from ..problem.time.timeline import Moment
from ..stepping.schemes import Scheme
from ..tolerances import DEFAULT_TOLERANCE, TIME_TOLERANCE
from .basis import Basis, basis_for, build_basis
from .choice import choose, grow_basis
from .compare import grid_errors
from .settings import RunSettings
from .simulation import Callback, Simulation
from .solution import Solution, named_warnings
from .step_control import StepControl
from .task import Plan, Task


def solve(
    problem: Problem,
    basis: Basis | None = None,
    *,
    end: Moment = None,
    step: float | None = None,
    growth: float | None = None,
    times: Sequence[Moment] | None = None,
    scheme: Scheme | str = "auto",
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
        step: the last one is shorter if need be. Without it, the run is integrated exactly if its
            data allow that, and else the steps are chosen.
        growth: each step is this many times the one before.
        times: the time levels, in place of `step`.
        scheme: "auto", "exact", "euler", "bdf2", "corrected", a `Corrected` or a `Split`.
        tolerance: the error in time of a run with no `step`. Also the splitting error that
            "corrected" holds, and that a `Split` is warned above.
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
    return run(problem, basis, [Scenario("")], settings, callback, progress, compare_grid)[""]


def run(
    problem: Problem | Discretization,
    basis: Basis | None,
    scenarios: Sequence[Scenario],
    settings: RunSettings,
    callback: Callback | None,
    progress: bool,
    compare_grid: bool = False,
    fields: bool = True,
) -> dict[str, Solution]:
    """The solution of each scenario. Collective."""
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of (t, u).")
    if compare_grid and not (fields and settings.estimate):
        raise InputError("compare_grid adds to the estimate, so it needs estimate and fields on.")
    comm = discretize(problem).comm
    with showing_progress(comm, progress), options_of_call(comm, settings.options):
        # Choose and grow.
        plan = plan_run(Task(problem, basis, settings, scenarios))
        # March.
        simulation = Simulation(plan)
        for level in plan.task.settings.saved_levels(simulation.grid).tolist() if callback else ():
            simulation.advance(level)
            simulation.call_back(callback, simulation.field())
        simulation.advance()
        # Record.
        finished = simulation.finish(settings.estimate, fields)
        solutions = dict(zip(simulation.names, finished, strict=True))
        del simulation
        if compare_grid:
            solutions = with_grid_errors(scenarios, plan, solutions)
    free_dropped(comm)
    warn(comm, *named_warnings(solutions))
    return solutions


@single_threaded
def plan_run(task: Task, steps: StepControl | None = None) -> Plan:
    """Choose a method and grow its basis. Collective.

    If the steps are not given, a trial run may ask for shorter ones. The basis then grows on.
    """
    steps, basis, notes = steps or StepControl(task), task.basis, list[str]()
    model = task.model(steps.grid)
    while True:
        control, outcome = ErrorControl(model, task.goal(steps.grid)), None
        if basis is not None and task.enriches:
            with task.clock("offline"):
                choice = choose(task, control, basis)
                basis, outcome, reasons = grow_basis(control, basis, choice)
            # Once "auto" has taken local functions it is not asked again, and its reason stands.
            notes = reasons or notes
        if plan := steps.accept(task.plan(control, basis, outcome, notes)):
            model.release_solver()
            return plan
        model = task.model(steps.grid)
        control.model.release_solver(heir=model)


def solve_on(grid: TimeGrid, task: Task) -> Simulation:
    """A run that takes the steps of another. Collective."""
    return Simulation(plan_run(task, StepControl(task, given=grid)))


@single_threaded
def with_grid_errors(
    scenarios: Sequence[Scenario], plan: Plan, solutions: Mapping[str, Solution]
) -> dict[str, Solution]:
    """The solutions, with the grid's error from a second solve on a finer one. Collective."""
    task, is_fine = plan.task, bool(plan.basis and method_of(plan.basis.settings).is_fine)
    # With the same steps, their error cancels. The bases are to add little to the difference.
    settings = replace(task.settings, scheme=plan.scheme.unsplit, enrich=True, estimate=False)
    method = FINE if is_fine else AUTO
    wanted = BasisSettings(method=method.name, tolerance=DEFAULT_TOLERANCE / 10)

    def solved(on: Discretization, scenarios: Sequence[Scenario]) -> list[Solution]:
        basis = basis_for(on, wanted, settings.options)
        return solve_on(plan.model.grid, Task(on, basis, settings, scenarios)).finish(False)

    with task.clock("grid"):
        is_reduced = plan.space.is_reduced
        own = solved(task.discretization, scenarios) if is_reduced else [*solutions.values()]
        finer, finer_scenarios = task.discretization.halved(scenarios)
        pairs = zip(own, solved(finer, finer_scenarios), strict=True)
        errors = [grid_errors(plan.model, one, finer, other) for one, other in pairs]
        free_dropped(finer.comm)
    seconds, judged = {"grid": task.comm.allreduce(task.clock.seconds["grid"], MPI.MAX)}, {}
    for (name, one), parts in zip(solutions.items(), errors, strict=True):
        worst = max((error for part in parts.values() for error in part.values()), default=None)
        assert one.estimate is not None
        estimate = replace(one.estimate, grid=worst, grid_parts=parts)
        judged[name] = replace(one, estimate=estimate, seconds=one.seconds | seconds)
    return judged


def solve_scenarios(
    problem: Problem,
    basis: Basis | None,
    scenarios: Sequence[Scenario],
    *,
    end: Moment = None,
    step: float | None = None,
    growth: float | None = None,
    times: Sequence[Moment] | None = None,
    scheme: Scheme | str = "auto",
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
        medium = tuple(sorted(one.parameters.items()))
        media.setdefault(medium, []).append(replace(one, parameters={}))
    if len(media) > 1 and len({one.name for one in scenarios}) < len(scenarios):
        raise InputError("Give each scenario a name of its own.")
    solutions: dict[str, Solution] = {}
    for values, group in media.items() or [((), [])]:
        own: Any = problem
        if values:
            checked = sample_values(group[0].name, dict(values), problem.parameters)
            own = discretize(problem).at(checked)
        start = basis.updated(own) if basis and values and not basis.ranges else basis
        start = start or build_basis(own, method="auto")
        solutions |= run(own, start, group, settings, callback, progress, compare_grid, fields)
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
    return run(problem, None, [Scenario("")], settings, callback, progress)[""]
