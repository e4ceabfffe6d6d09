"""Solve a problem in one call."""

from collections.abc import Sequence
from dataclasses import replace

from ..errors import InputError
from ..parallel.options import Options, options_of_call
from ..parallel.progress import showing_progress
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.linear import free_dropped
from ..stepping.schemes import TIME_TOLERANCE, Scheme
from .basis import Basis, build_basis
from .plan import make_plan
from .saving import Callback, call_back, saved_levels
from .settings import RunSettings
from .simulation import Simulation
from .solution import Solution, warn_of


def solve(
    problem: Problem,
    basis: Basis | None = None,
    *,
    end: float | None = None,
    step: float | None = None,
    scheme: Scheme = "auto",
    tolerance: float = TIME_TOLERANCE,
    estimate: bool = True,
    accurate_from: float | None = None,
    placement: str = "auto",
    petsc_options: Options = None,
    callback: Callback | None = None,
    every: int | None = None,
    progress: bool = False,
) -> Solution:
    """Solve on a multiscale basis. Collective.

    Args:
        basis: by default, the cheapest method that meets a tolerance of 2% is chosen.
        end, step: the last step is shorter if need be. Leave both out for the steady state.
        scheme: "auto", "euler", "bdf2", "corrected", a `Corrected` or a `Split`.
        tolerance: the splitting error that "corrected" holds, and that a `Split` is warned above.
        estimate: estimate the error. A basis with a tolerance always does.
        accurate_from: from this time on, the basis's tolerance also holds against the energy of u
            at each time. By default that is the end or, with probes, a hundredth of it.
        placement: where the coarse system lives: "whole" on every rank, "blocks" on different
            ranks, "rows" spread over all, or "auto".
        petsc_options: a dict or a string, with the prefixes `fine_`, `coarse_`, `split_`,
            `basis_` and `stability_`. An option with no prefix applies to all solvers of its kind.
        callback: called on every rank as `callback(t, u)` at each saved time.
        every: the steps between saved times. By default there are about 20 in a run.
        progress: show how far the work has come.
    """
    settings = RunSettings(
        end=end, step=step, scheme=scheme, tolerance=tolerance, accurate_from=accurate_from,
        placement=placement, petsc_options=petsc_options, every=every,
    )  # fmt: skip
    basis = basis or _automatic(problem, settings)
    return _solve(problem, basis, [Scenario("")], settings, callback, progress, estimate)[""]


def solve_scenarios(
    problem: Problem,
    basis: Basis | None,
    scenarios: Sequence[Scenario],
    *,
    end: float | None = None,
    step: float | None = None,
    scheme: Scheme = "auto",
    tolerance: float = TIME_TOLERANCE,
    estimate: bool = True,
    fields: bool = True,
    enrich: bool = True,
    accurate_from: float | None = None,
    placement: str = "auto",
    petsc_options: Options = None,
    callback: Callback | None = None,
    every: int | None = None,
    progress: bool = False,
) -> dict[str, Solution]:
    """Step several scenarios together on one basis, and return their solutions by name.

    With `fields` off, only histories are computed. With `enrich` off, a basis with a tolerance is
    used as it is, and `estimate` can switch its check off. The callback gets a dict of Functions.
    Other arguments are as in `solve`. Collective.
    """
    settings = RunSettings(
        end=end, step=step, scheme=scheme, tolerance=tolerance, accurate_from=accurate_from,
        placement=placement, petsc_options=petsc_options, every=every, enrich=enrich,
    )  # fmt: skip
    basis = basis or _automatic(problem, settings)
    return _solve(problem, basis, scenarios, settings, callback, progress, estimate, fields)


def solve_fine(
    problem: Problem,
    *,
    end: float | None = None,
    step: float | None = None,
    scheme: str = "euler",
    petsc_options: Options = None,
    callback: Callback | None = None,
    every: int | None = None,
    progress: bool = False,
) -> Solution:
    """Solve on the fine grid by "euler" or "bdf2"; PETSc's prefix is `fine_`. Collective."""
    settings = RunSettings(
        end=end, step=step, scheme=scheme, petsc_options=petsc_options, every=every
    )
    return _solve(problem, None, [Scenario("")], settings, callback, progress)[""]


def _automatic(problem: Problem, settings: RunSettings) -> Basis:
    return build_basis(problem, method="auto", end=settings.grid().end)


def _solve(
    problem: Problem,
    basis: Basis | None,
    scenarios: Sequence[Scenario],
    settings: RunSettings,
    callback: Callback | None,
    progress: bool,
    estimate: bool = True,
    fields: bool = True,
) -> dict[str, Solution]:
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of (t, u).")
    comm = problem.mesh.comm
    with showing_progress(comm, progress), options_of_call(comm, settings.options) as options:
        settings = replace(settings, petsc_options=options)
        simulation = Simulation(make_plan(problem, basis, settings, scenarios))
        if callback is not None:
            for level in saved_levels(simulation.grid, settings.every).tolist():
                simulation.advance(level)
                call_back(callback, simulation, simulation.field())
        solutions = dict(zip(simulation.names, simulation.finish(estimate, fields), strict=True))
    del simulation
    free_dropped(comm)
    warn_of(comm, solutions)
    return solutions
