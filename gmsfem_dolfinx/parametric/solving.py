"""Solve the samples of an ensemble: on one basis where that is quicker, and else each alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra.linear import free_dropped
from ..basis.methods import AUTO, method_of
from ..basis.settings import BasisSettings, ParameterCoverage
from ..errors import InputError, RunError
from ..fem.discretization import discretize
from ..model.operators import Operators
from ..model.outputs import map_histories
from ..parallel.collective import together, warn
from ..parallel.environment import single_threaded
from ..parallel.options import Options, options_of_call
from ..parallel.progress import Clock, progress, showing_progress, without_progress
from ..problem.conditions import Scenario
from ..problem.parameters import checked, values_of
from ..problem.problem import Problem
from ..problem.time.timeline import Moment
from ..readable import NORMS
from ..simulation.basis import Basis, basis_for, require_fit, resolved_for
from ..simulation.settings import RunSettings
from ..simulation.simulation import Simulation
from ..simulation.solution import Solution
from ..simulation.solve import plan_run, solve_on
from ..simulation.task import Task
from ..stepping.schemes import Scheme
from ..tolerances import DEFAULT_TOLERANCE, SAMPLE_SOLVE, TIME_TOLERANCE
from .ensemble import Ensemble
from .family import Family, SampleModels
from .growing import Grower, likely_ratio, shortfall, why_not_shared
from .members import Member, drawn, members_of, ranges_for
from .samples import Readings

_MOST_WARNINGS = 5


def solve_ensemble(
    problem: Problem,
    samples: Any,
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
    seed: int = 0,
    comm: MPI.Comm | None = None,
    petsc_options: Options = None,
    progress: bool = False,
) -> Ensemble:
    """Solve many samples of a problem, and keep their histories. Collective.

    Args:
        samples: how many to draw from the parameters' ranges, with this `seed`. Or a table with a
            column of values for each parameter, or a list of dicts of values, of
            scenarios, or of whole problems.
        basis: that of an earlier ensemble, or one from `build_basis` to grow from. By default, one
            is grown if that is quicker than solving each sample alone.
        estimate: check a given basis on fresh samples, and add what it lacks.
        comm: if every rank has the whole problem, on `MPI.COMM_SELF`, the ranks that share out the
            samples. Otherwise only the samples on a shared basis are shared out.

    Other arguments are as in `solve`.
    """
    settings, own = RunSettings.among(locals()), discretize(problem).comm
    if (team := comm or own).size != own.size != 1:
        raise InputError("With `comm`, the problem's mesh must be on MPI.COMM_SELF.")
    members = members_of(samples, checked(problem.parameters), seed)
    wanted = basis.settings if basis else BasisSettings(method="auto")
    alone = (lambda: problem) if own.size < team.size else None
    with showing_progress(team, progress), options_of_call(team, settings.options):
        run = EnsembleRun(problem, members, wanted, basis, settings, team)
        if shares := run.pays():
            run.grow()
        ensemble = run.solve(shares, alone)
    warn(team, *ensemble.warnings)
    return ensemble


class EnsembleRun:
    """Solves the members of one ensemble. Building it and every method are collective.

    Args:
        wanted: the settings of the basis, as the user gives them.
        team: the ranks that share out the samples.
    """

    @single_threaded
    def __init__(
        self,
        problem: Problem,
        members: Sequence[Member],
        wanted: BasisSettings,
        basis: Basis | None,
        settings: RunSettings,
        team: MPI.Comm,
    ):
        self.problem, self.basis, self.settings = problem, basis, settings
        self.team, self.wanted, self.clock = team, wanted, Clock()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._errors: list[dict[str, float]] = []
        self._found: dict[int, tuple[str, Readings]] = {}
        with self.clock("setup"), without_progress():
            # A basis's matrices and lifting belong to the values that it was grown with.
            known = basis.coverage if basis else None
            home = known.home_among(problem.parameters) if known else {}
            discretization = discretize(problem)
            self.family = Family(discretization.at(home) if home else discretization, settings)
            if basis is None:
                self._resolved = resolved_for(wanted, self.family.discretization)
            else:
                self._resolved, start = basis.settings, self.family.grid.start
                self.wanted = replace(wanted, end=wanted.end and start + wanted.end)
                if basis.ranges or not method_of(wanted).is_local:
                    method = "auto" if basis.ranges else wanted.method
                    self.wanted = BasisSettings(method=method, tolerance=wanted.tolerance)
        own = values_of(problem.parameters)
        members = [replace(one, parameters=own | dict(one.parameters)) for one in members]
        self.members = members
        varied = [one for one in members if one.variant is None]
        self.ranges = known.ranges if known else ranges_for(varied, checked(problem.parameters))
        covered = known or ParameterCoverage(own, dict(self.ranges), {}, 0)
        outside = [covered.outside(one.parameters) for one in members]
        #: The members that one basis could serve.
        self.shared = [
            k for k, one in enumerate(members) if not (one.variant or one.scenario or outside[k])
        ]
        if strays := [k for k, one in enumerate(members) if outside[k] and not one.variant]:
            self.warnings.append(
                f"Sample {members[strays[0]].name} lies outside the range: {outside[strays[0]][0]}."
                f" Each such sample, {len(strays):,} in all, is solved alone."
            )

    @single_threaded
    def pays(self, is_stored: bool = False) -> bool:
        """Whether the `shared` members should use one basis.

        They do if that is likely to be quicker, or if the user names or stores a basis.
        """
        method, count = method_of(self._resolved), len(self.shared)
        if not (count and self.ranges) or method.is_fine:
            return False
        if reason := why_not_shared(self.family):
            self.notes.append(f"Each sample is solved alone, as {reason}.")
            return False
        if method is not AUTO or is_stored or (self.basis and self.basis.ranges):
            return True
        ratio = likely_ratio(self.family, self._resolved, self.ranges, count)
        self.notes.append(
            f"For {count:,} samples, one basis is likely to take {ratio:.2g} times as long as "
            f"solving each alone, so {'they share one' if ratio < 1 else 'each is solved alone'}."
        )
        return ratio < 1

    @single_threaded
    def grow(self) -> Basis:
        """Make `basis` one that serves the ranges."""
        basis, home, settings = self.basis, self.family.discretization, self._resolved
        with self.clock("offline"):
            if basis is not None:
                require_fit(basis, home)
            if basis is None or not basis.coverage or self.settings.estimate:
                variety = (1 + len(self.ranges)) ** 1.5
                grower = Grower(self.family, settings, variety, basis.functions if basis else None)
                coverage = grower.cover(self.ranges, may_add=settings.tolerance is not None)
                self.basis = basis = Basis(home, grower.space, grower.settings, {}, coverage)
        assert basis.coverage is not None
        self._errors.append(basis.coverage.errors)
        self.warnings += shortfall(basis.coverage, basis.settings)
        return basis

    @single_threaded
    def solve(
        self,
        shares: bool,
        alone: Callable[[], Problem] | None = None,
        solve_member: Callable[[int, Problem], Solution] | None = None,
    ) -> Ensemble:
        """Solve every member.

        Args:
            shares: put the `shared` members on the basis, which `grow` must have made.
            alone: makes the problem on one rank, if the team is to share out whole solves too.
            solve_member: solves a member alone, given its number and the ensemble's problem.
        """
        if shares:
            self._solve_shared(has_own_problem=bool(alone))
        self._solve_alone(alone, solve_member or self._own_solution)
        if shares and self.settings.estimate:
            with self.clock("estimate"), without_progress():
                self._check(self._most_extreme())
        free_dropped(self.family.operators.comm)
        return self._ensemble()

    def _solve_shared(self, has_own_problem: bool) -> None:
        assert self.basis is not None
        family, samples = self.family, [self.members[k].parameters for k in self.shared]
        with self.clock("offline"), without_progress():
            corner = np.random.default_rng(0).permutation(len(self.ranges)) % 2
            trials = [drawn(self.ranges, shares) for shares in (corner, 1 - corner)]
            models = SampleModels(family, self.basis.functions, trials)
            for values in samples:
                if models.projection and not models.projection.is_surely_sound(values):
                    family.at(values)
        if models.reason:
            consequence = "So each sample is projected again, which is slower."
            self.notes.append(f"{models.reason} {consequence}")
        accuracy = SAMPLE_SOLVE * (self._resolved.tolerance or DEFAULT_TOLERANCE)

        def solve(k: int) -> Readings:
            readings = models.readings(models.at(self.members[k].parameters), accuracy)
            return replace(readings, inflow=family.operators.by_label(readings.inflow))

        is_apart = bool(models.projection) or has_own_problem
        found = self._each(self.shared, solve, is_apart, "Samples on the shared basis")
        self._found |= {k: ("shared", readings) for k, readings in found.items()}

    def _solve_alone(
        self, alone: Callable[[], Problem] | None, solve_member: Callable[[int, Problem], Solution]
    ) -> None:
        numbers = [k for k in range(len(self.members)) if k not in self._found]
        base = alone() if alone and numbers else self.problem

        def solve(k: int) -> tuple[str, Readings, _Remarks]:
            solution = solve_member(k, base)
            free_dropped(discretize(base).comm)
            return solution.method, self._readings(solution), _remarks(self.members[k], solution)

        found = self._each(numbers, solve, bool(alone), "Samples, each alone")
        self._found |= {k: (method, readings) for k, (method, readings, _) in found.items()}
        self._take_remarks([remarks for *_, remarks in found.values()])

    def _each[T](
        self, numbers: list[int], solve: Callable[[int], T], is_apart: bool, stage: str
    ) -> dict[int, T]:
        """With `is_apart`, each rank solves a share of the members, and gets all results."""
        team, report, found = self.team, progress.get(), {}
        mine = numbers[team.rank :: team.size] if is_apart else numbers
        with self.clock("stepping"), without_progress(), together(team):
            for done, k in enumerate(mine, 1):
                try:
                    found[k] = solve(k)
                except (InputError, RunError) as error:
                    raise type(error)(f"Sample {self.members[k].name}: {error}") from error
                report(stage, done * len(numbers) // len(mine), len(numbers))
        for part in team.allgather(found) if is_apart else ():
            found |= part
        return dict(sorted(found.items()))

    def _own_solution(self, k: int, base: Problem) -> Solution:
        member = self.members[k]
        problem = member.discretized(base)
        if member.variant and _outputs(problem.operators) != _outputs(self.family.operators):
            raise InputError("Its probes, wells and sides must be those of the ensemble's problem.")
        basis = basis_for(problem, self.wanted, self.settings.options)
        task = Task(problem, basis, self.settings, [member.scenario or Scenario("")])
        return Simulation(plan_run(task)).finish(self.settings.estimate)[0]

    def _solution(self, k: int) -> Solution:
        if self._found[k][0] != "shared":
            return self._own_solution(k, self.problem)
        grid, settings = self.family.grid, replace(self.settings, enrich=False, estimate=True)
        if settings.is_automatic:
            settings = replace(settings, times=grid.times.tolist(), scheme=self.family.scheme)
        task = Task(self.members[k].discretized(self.problem), self.basis, settings)
        return solve_on(grid, task).finish()[0]

    def _readings(self, solution: Solution) -> Readings:
        """A sample whose steps were chosen has levels of its own, and is interpolated."""
        times = self.family.grid.times

        def on_levels(histories: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.interp(times, solution.times, one) for name, one in histories.items()}

        return Readings(
            on_levels(solution.probes),
            {name: on_levels(well) for name, well in solution.wells.items()},
            self.family.operators.by_label(on_levels(solution.inflow)),
            **on_levels({"stored": solution.stored, "source": solution.source}),
            l2_norm=solution.l2_norm,
            energy_norm=solution.energy_norm,
        )

    def _check(self, k: int) -> None:
        """Solve a shared member again, step by step and with all the checks of a single run."""
        solution, tolerance = self._solution(k), self._resolved.tolerance or DEFAULT_TOLERANCE
        self._take_remarks([_remarks(self.members[k], solution)])
        if not (distance := self._found[k][1].distance(self._readings(solution))) <= tolerance:
            self.warnings.append(
                f"The histories of sample {self.members[k].name} differ by {distance:.2g} from "
                'those of a whole run on the same basis. Set basis.method = "fine".'
            )

    def _most_extreme(self) -> int:
        """The shared member whose end state is least like the others'."""
        readings = [self._found[k][1] for k in self.shared]
        probes = [[values[-1] for values in one.probes.values()] for one in readings]
        ends = np.column_stack([[[one.l2_norm, one.energy_norm] for one in readings], probes])
        distances = abs(ends - np.median(ends, axis=0)) / (1e-300 + abs(ends).max(axis=0))
        return self.shared[int(np.round(distances.max(axis=1), 6).argmax())]

    def _take_remarks(self, remarks: list["_Remarks"]) -> None:
        self._errors += [errors for _, errors, _ in remarks]
        by_text: dict[str, list[str]] = {}
        for name, _, warnings in remarks:
            for text in warnings:
                by_text.setdefault(text, []).append(name)
        for text, names in list(by_text.items())[:_MOST_WARNINGS]:
            others = f" and {len(names) - 1:,} more" * (len(names) > 1)
            self.warnings.append(f"Sample {names[0]}{others}: {text}")
        if len(by_text) > _MOST_WARNINGS:
            more = len(by_text) - _MOST_WARNINGS
            self.warnings.append(f"The samples have {more:,} more warnings.")

    def _ensemble(self) -> Ensemble:
        methods, readings = zip(*(self._found[k] for k in range(len(self.members))), strict=True)
        levels = slice(int(self.family.grid.steady), None)
        times = self.family.grid.times[levels]

        def stacked(*parts: Any) -> np.ndarray:
            return np.array([part[levels] if np.ndim(part) else part for part in parts])

        histories = map_histories(stacked, *map(vars, readings))
        norms = dict.fromkeys(n for errors in self._errors for n in errors if n != "inflow")
        return Ensemble(
            names=[one.name for one in self.members],
            parameters={
                name: np.array([one.parameters[name] for one in self.members])
                for name in self.problem.parameters
            },
            times=times,
            dates=self.family.discretization.timeline.dates(times),
            **histories,
            scheme="steady" if self.family.grid.steady else self.family.scheme.name,
            methods=list(methods),
            basis=self.basis if "shared" in methods else None,
            estimate={norm: max(one.get(norm, 0.0) for one in self._errors) for norm in norms},
            seconds=self.clock.slowest(self.team),
            warnings=list(dict.fromkeys(self.warnings)),
            notes=self.notes,
            _solve=self._solution,
            _comm=self.team,
        )


#: A member's name, its estimated errors and its warnings.
type _Remarks = tuple[str, dict[str, float], list[str]]


def _remarks(member: Member, solution: Solution) -> _Remarks:
    found = {norm: getattr(solution.estimate, norm, None) for norm in (*NORMS, "time")}
    return member.name, {k: v for k, v in found.items() if v is not None}, solution.warnings


def _outputs(operators: Operators) -> list[list[str]]:
    names = operators.probes, operators.wells, operators.gauged_wells, operators.labels
    return [list(one) for one in names]
