"""Solve a problem in one call."""

from collections.abc import Sequence

from ..parallel.options import Options
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.grid import TimeGrid
from ..stepping.linear import free_dropped
from ..stepping.schemes import Scheme
from .basis import Basis, build_basis
from .run import Run
from .solution import Solution


def solve(
    problem: Problem,
    basis: Basis | None = None,
    *,
    end: float | None = None,
    step: float | None = None,
    scheme: Scheme = "auto",
    tolerance: float = 1e-3,
    estimate: bool = True,
    accurate_from: float | None = None,
    placement: str = "auto",
    petsc_options: Options = None,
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
    """
    return solve_scenarios(
        problem, basis, [Scenario("")], end=end, step=step, scheme=scheme, tolerance=tolerance,
        estimate=estimate, accurate_from=accurate_from, placement=placement,
        petsc_options=petsc_options,
    )[""]  # fmt: skip


def solve_scenarios(
    problem: Problem,
    basis: Basis | None,
    scenarios: Sequence[Scenario],
    *,
    end: float | None = None,
    step: float | None = None,
    scheme: Scheme = "auto",
    tolerance: float = 1e-3,
    estimate: bool = True,
    fields: bool = True,
    enrich: bool = True,
    accurate_from: float | None = None,
    placement: str = "auto",
    petsc_options: Options = None,
) -> dict[str, Solution]:
    """Step several scenarios together on one basis, and return their solutions by name.

    With `fields` off, only histories are computed. With `enrich` off, a basis with a tolerance is
    used as it is, and `estimate` can switch its check off. Other arguments are as in `solve`.
    Collective.
    """
    if basis is None:
        basis = build_basis(problem, method="auto", end=TimeGrid(end, step).end)
    run = Run(
        problem, basis, end=end, step=step, scheme=scheme, tolerance=tolerance,
        scenarios=scenarios, accurate_from=accurate_from, placement=placement, enrich=enrich,
        petsc_options=petsc_options,
    )  # fmt: skip
    solutions = run.finish(estimate, fields)
    del run
    free_dropped(problem.mesh.comm)
    return {s.name: result for s, result in zip(scenarios, solutions, strict=True)}


def solve_fine(
    problem: Problem,
    *,
    end: float | None = None,
    step: float | None = None,
    scheme: str = "euler",
    petsc_options: Options = None,
) -> Solution:
    """Solve on the fine grid by "euler" or "bdf2"; PETSc's prefix is `fine_`. Collective."""
    run = Run(problem, None, end=end, step=step, scheme=scheme, petsc_options=petsc_options)
    solution = run.finish()[0]
    del run
    free_dropped(problem.mesh.comm)
    return solution
