"""Solve the samples of an ensemble: on one basis where that is quicker, and else each alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra.linear import free_dropped
from ..basis.methods import AUTO, method_of
from ..basis.settings import BasisSettings, ParameterCoverage
from ..errors import InputError
from ..fem.discretization import discretize
from ..model.operators import Operators
from ..model.outputs import map_histories
from ..parallel.collective import warn
from ..parallel.environment import require_memory, single_threaded
from ..parallel.options import Options, options_of_call
from ..parallel.progress import Clock, showing_progress, without_progress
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
from .checking import Checks, with_estimate
from .ensemble import Ensemble
from .family import Family, SampleModels
from .growing import Grower, likely_ratio, shortfall, why_not_shared
from .members import Member, drawn, members_of, ranges_for
from .outcomes import SHARED, Keeper, Outcome, Outcomes
from .paces import Paces
from .residuals import residual_tests, signs_of_error
from .samples import Readings, states_of

# The copies of all histories that exist at once, and the bytes that one history takes besides.
_COPIES, _OVERHEAD = 4, 400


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
        estimate: find each sample's error, and solve it again alone if that is too large. Also
            check a given basis on fresh samples, and add what it lacks.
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
        own = values_of(problem.parameters)
        members = [replace(one, parameters=own | dict(one.parameters)) for one in members]
        self.members, known = members, basis.coverage if basis else None
        varied = [one for one in members if one.variant is None]
        self.ranges = known.ranges if known else ranges_for(varied, checked(problem.parameters))
        with self.clock("setup"), without_progress():
            # A basis's matrices and lifting belong to the values that it was grown with.
            discretization = discretize(problem)
            if home := known.home_among(problem.parameters) if known else {}:
                discretization = discretization.at(home)
            is_timed = settings.end is not None or settings.times is not None
            self._paces = Paces(discretization, self.ranges if is_timed and varied else {})
            samples = [one.parameters for one in varied]
            corners = self._paces.corners(samples) if self._paces.ranges else []
            self.family = Family(discretization, settings, corners)
            self._require_histories()
            if basis is None:
                self._resolved = resolved_for(wanted, self.family.discretization)
            else:
                self._resolved, start = basis.settings, self.family.grid.start
                self.wanted = replace(wanted, end=wanted.end and start + wanted.end)
                if basis.ranges or not method_of(wanted).is_local:
                    method = "auto" if basis.ranges else wanted.method
                    self.wanted = BasisSettings(method=method, tolerance=wanted.tolerance)
        self._tolerance = self._resolved.tolerance or DEFAULT_TOLERANCE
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

    def _require_histories(self) -> None:
        operators, levels = self.family.operators, len(self.family.grid.times)
        for name in operators.peaks:
            raise InputError(
                f"Samples have no fields, so probe {name!r} cannot take a largest or least value. "
                'Let it take the "mean", or put it at the point where a single run peaks.'
            )
        outputs = operators.probes, operators.labels, operators.wells, operators.gauged_wells
        each = (2 + sum(map(len, outputs))) * (8 * _COPIES * levels + _OVERHEAD)
        what = f"Keeping the histories of {len(self.members):,} samples at {levels:,} time levels"
        advice = "Take fewer samples, larger steps or fewer probes."
        require_memory(self.team, each * len(self.members), what, advice)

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
    def grow(self, is_final: bool = False) -> Basis:
        """Make `basis` one that serves the ranges, unless it `is_final`."""
        basis, home, settings = self.basis, self.family.discretization, self._resolved
        with self.clock("offline"):
            if basis is not None:
                require_fit(basis, home)
            if basis is None or not basis.coverage or (self.settings.estimate and not is_final):
                variety = (1 + len(self.ranges)) ** 1.5
                grower = Grower(self.family, settings, variety, basis.functions if basis else None)
                coverage = grower.cover(self.ranges, may_add=settings.tolerance is not None)
                self.basis = basis = Basis(home, grower.space, grower.settings, {}, coverage)
        assert basis.coverage is not None
        # A basis with a tolerance that falls short only sends more samples to be solved alone.
        mends = self.settings.estimate and basis.settings.tolerance
        (self.notes if mends else self.warnings).extend(shortfall(basis.coverage, basis.settings))
        return basis

    @single_threaded
    def solve(
        self,
        shares: bool,
        alone: Callable[[], Problem] | None = None,
        solve_member: Callable[[int, Problem], Solution] | None = None,
        keeper: Keeper | None = None,
    ) -> Ensemble:
        """Solve every member.

        Args:
            shares: put the `shared` members on the basis, which `grow` must have made.
            alone: makes the problem on one rank, if the team is to share out whole solves too.
            solve_member: solves a member alone, given its number and the ensemble's problem.
        """
        names = [one.name for one in self.members]
        self._outcomes = Outcomes(names, self.team, self.clock, keeper or Keeper())
        # The others are solved alone last, so a resumed run that has one of them is past this.
        if shares and all(one.method == SHARED for one in self._outcomes.found.values()):
            self._solve_shared(has_own_problem=bool(alone))
        self._solve_alone(alone, solve_member or self._own_solution)
        free_dropped(self.family.operators.comm)
        return self._ensemble()

    def _solve_shared(self, has_own_problem: bool) -> None:
        """Solve the `shared` members on the basis, and drop those that then miss the tolerance."""
        assert self.basis is not None
        family, estimates = self.family, self.settings.estimate
        samples = [one.parameters for one in self.members]
        checks = Checks(family, self.basis.functions, samples, self._outcomes, self._tolerance)
        with self.clock("offline"), without_progress():
            corner = np.random.default_rng(0).permutation(len(self.ranges)) % 2
            trials = [drawn(self.ranges, shares) for shares in (corner, 1 - corner)]
            tests = residual_tests(family) if estimates and family.is_summed(self.ranges) else None
            models = SampleModels(family, self.basis.functions, trials, tests)
            for values in (samples[k] for k in self.shared):
                if models.projection and not models.projection.is_surely_sound(values):
                    family.at(values)
        if models.reason:
            consequence = "So each sample is projected again, which is slower."
            self.notes.append(f"{models.reason} {consequence}")

        def solve(k: int) -> Outcome:
            model = models.at(values := samples[k])
            z = states_of(model, family.scheme, SAMPLE_SOLVE * self._tolerance)
            readings = Readings.of(model, z)
            readings = replace(readings, inflow=family.operators.by_label(readings.inflow))
            if not estimates:
                return Outcome(SHARED, readings)
            if not models.projection:
                return checks.estimated(k, Outcome(SHARED, readings))
            signs = signs_of_error(model, z, readings, models.projection.weakest(values))
            return Outcome(SHARED, readings, signs=signs)

        is_apart = bool(models.projection) or has_own_problem
        left = self._outcomes.unsolved(self.shared)
        self._outcomes.find(left, solve, is_apart, "Samples on the shared basis", "stepping")
        if not estimates:
            return
        # Fixed modes promise nothing, so no sample of theirs is solved again.
        is_held = self._resolved.tolerance is not None
        if (missed := checks.find_errors(self.shared, is_held, has_own_problem)) and is_held:
            self.notes.append(f"{missed} Each is solved again alone.")
        elif missed:
            self.warnings.append(f"{missed} Give basis.tolerance in place of modes.")
        if kept := [k for k in self.shared if k in self._outcomes.found]:
            checks.run_extremes(kept, self._paces, self._solution)

    def _solve_alone(
        self, alone: Callable[[], Problem] | None, solve_member: Callable[[int, Problem], Solution]
    ) -> None:
        numbers = self._outcomes.unsolved(range(len(self.members)))
        base = alone() if alone and numbers else self.problem

        def solve(k: int) -> Outcome:
            solution = solve_member(k, base)
            free_dropped(discretize(base).comm)
            return with_estimate(
                Outcome(solution.method, self.family.readings_of(solution)), solution
            )

        self._outcomes.find(numbers, solve, bool(alone), "Samples, each alone", "stepping")

    def _own_solution(self, k: int, base: Problem) -> Solution:
        member = self.members[k]
        problem = member.discretized(base)
        if member.variant and _outputs(problem.operators) != _outputs(self.family.operators):
            raise InputError("Its probes, wells and sides must be those of the ensemble's problem.")
        basis = basis_for(problem, self.wanted, self.settings.options)
        task = Task(problem, basis, self.settings, [member.scenario or Scenario("")])
        return Simulation(plan_run(task)).finish(self.settings.estimate)[0]

    def _solution(self, k: int) -> Solution:
        if self._outcomes.found[k].method != SHARED:
            return self._own_solution(k, self.problem)
        grid, settings = self.family.grid, replace(self.settings, enrich=False, estimate=True)
        if settings.is_automatic:
            settings = replace(settings, times=grid.times.tolist(), scheme=self.family.scheme)
        task = Task(self.members[k].discretized(self.problem), self.basis, settings)
        return solve_on(grid, task).finish()[0]

    def _ensemble(self) -> Ensemble:
        outcomes = [self._outcomes.found[k] for k in range(len(self.members))]
        methods, errors = [one.method for one in outcomes], [one.errors for one in outcomes]
        if SHARED in methods and not self.settings.estimate and self.basis:
            errors.append({k: v for k, v in self.basis.worst_errors.items() if k in NORMS})
        levels = slice(int(self.family.grid.steady), None)
        times = self.family.grid.times[levels]

        def stacked(*parts: Any) -> np.ndarray:
            return np.array([part[levels] if np.ndim(part) else part for part in parts])

        histories = map_histories(stacked, *(vars(one.readings) for one in outcomes))
        norms = dict.fromkeys(norm for one in errors for norm in one)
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
            methods=methods,
            _operators=self.family.operators,
            errors=np.array([one.error for one in outcomes]),
            basis=self.basis if SHARED in methods else None,
            estimate={norm: max(one.get(norm, 0.0) for one in errors) for norm in norms},
            seconds=self.clock.slowest(self.team),
            warnings=list(dict.fromkeys(self.warnings + self._outcomes.warnings())),
            notes=self.notes,
            _solve=self._solution,
            _comm=self.team,
        )


def _outputs(operators: Operators) -> list[list[str]]:
    names = operators.probes, operators.wells, operators.gauged_wells, operators.labels
    return [list(one) for one in names]
