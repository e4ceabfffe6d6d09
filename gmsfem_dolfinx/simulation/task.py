"""What a run is asked to do, and the plan by which it is done."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..accuracy.control import ErrorControl, Outcome
from ..accuracy.growth import Goal
from ..accuracy.scales import Assessment
from ..algebra.time_grid import Formula, TimeGrid, radau_points
from ..basis.methods import FINE, method_of
from ..basis.settings import ParameterCoverage
from ..errors import InputError
from ..fem.discretization import discretize
from ..model.discretization import Discretization
from ..model.fine import FineModel
from ..model.space import NO_BLOCKS, Space
from ..parallel.collective import together
from ..parallel.environment import single_threaded
from ..parallel.progress import Clock
from ..problem.conditions import Scenario
from ..problem.parameters import values_of
from ..problem.problem import Problem
from ..problem.time.schedule import Schedule
from ..stepping.march import require_own_formula
from ..stepping.schemes import AUTOMATIC, BDF2, EULER, Scheme, scheme_for, scheme_of
from ..stepping.steady_start import with_steady_starts
from ..stepping.time_error import TimeError, finer_parts
from ..stepping.timing import EQUAL_STEPS
from ..tolerances import DATA_SHARE, FIRST_STEPS, PROBES_FROM
from .basis import Basis, require_fit, require_same_unknowns
from .settings import RunSettings

# Exact integration takes the data as constants, lines or cubics.
_RULES = [radau_points(count) for count in (1, 2, 4)]


@dataclass(frozen=True)
class Plan:
    """All that is settled before the first step."""

    task: "Task"
    model: FineModel
    #: With any functions that were added to meet its tolerance. None for a plain fine solve.
    basis: Basis | None
    #: What the steps are taken in, placed to suit the scheme.
    space: Space
    scheme: Scheme
    goal: Goal
    notes: list[str]
    #: What was found on the way: the errors, and this rank's rows of the states of all levels.
    assessment: Assessment | None = None
    states: np.ndarray | None = None
    time_errors: list[TimeError] | None = None

    @property
    def method(self) -> str:
        return self.basis.method if self.basis else FINE.name

    @property
    def first_probe_level(self) -> int:
        """From here on, the error of the time scheme in the probes counts."""
        return 1 if self.task.settings.accurate_from is None else self.goal.first_level


class Task:
    """A run on a basis or, with None, on the fine grid. All of it is collective."""

    @single_threaded
    def __init__(
        self,
        problem: Problem | Discretization,
        basis: Basis | None,
        settings: RunSettings,
        scenarios: Sequence[Scenario] | None = None,
    ):
        self.discretization = discretization = discretize(problem)
        self.basis, self.comm = basis, discretization.comm
        self.scheme = scheme_of(settings.scheme, basis.settings.modes if basis else None)
        is_fine = basis is None or method_of(basis.settings).is_fine
        if is_fine and self.scheme.needs_blocks:
            raise InputError(NO_BLOCKS)
        #: Whether the basis is held to its tolerance.
        self.enriches = bool(basis and basis.settings.tolerance and settings.enrich and not is_fine)
        self.clock, self.warnings = Clock(**(basis.seconds if basis else {})), list[str]()
        with self.clock("setup"):
            operators = discretization.operators
            discretization.observed()  # Bad data should not have to wait for the run.
            if basis is not None and basis.coverage and basis.functions.operators is not operators:
                self.basis = self._for_sample(basis, basis.coverage)
            elif basis is not None:
                require_fit(basis, discretization)
            self.settings = settings = settings.on(discretization.timeline)
            scenarios = [Scenario("")] if scenarios is None else scenarios
            if any(one.parameters for one in scenarios):
                raise InputError(
                    "Scenarios with parameters cannot step together: use solve_scenarios."
                )
            self.starts_steady = [*map(discretization.starts_steady, scenarios)]
            self.scenarios = with_steady_starts(discretization, scenarios, settings.options)
            end = settings.start if settings.end is None else settings.end
            self.schedule = discretization.schedule(self.scenarios, end)
            self._is_open = self.scheme is AUTOMATIC and settings.is_automatic
            self.scheme, self.cuts = settled_scheme(
                self.scheme, settings, self.schedule, discretization
            )

    def follow(self, grid: TimeGrid) -> None:
        """If the scheme was left open, take that of another run's grid."""
        if self._is_open and grid.is_exact != bool(self.scheme.formula.points):
            own = self.settings, self.schedule, self.discretization
            self.scheme, self.cuts = settled_scheme(scheme_for(grid.formula), *own)

    def _for_sample(self, basis: Basis, coverage: ParameterCoverage) -> Basis:
        """A basis for many media, with the matrices of this one."""
        sample, values = self.discretization, values_of(self.discretization.parameters)
        require_fit(basis, sample.at(coverage.home_among(values)))
        require_same_unknowns(basis.functions.operators, sample.operators)
        if outside := coverage.outside(values):
            self.warnings.append(
                f"The sample lies outside the basis's range: {', '.join(outside)}. The worst error "
                "that the basis reports does not hold for it."
            )
        return Basis(sample, basis.functions.on(sample.operators), basis.settings, basis.seconds)

    def model(self, grid: TimeGrid) -> FineModel:
        """The fine model on a time grid, which must have the scheme's formula."""
        settings, finer = self.settings, None
        if self.scheme.needs_equal_steps and not grid.is_uniform:
            raise InputError(EQUAL_STEPS)
        if not grid.steady:
            require_own_formula(self.scheme, grid)
            if (settings.estimate or settings.is_automatic) and not grid.is_exact:
                finer = grid.finer(finer_parts(grid), self.schedule.jumps)
        with self.clock("setup"):
            return FineModel(self.discretization, grid, self.scenarios, settings.options, finer)

    def goal(self, grid: TimeGrid) -> Goal:
        settings, tolerance = self.settings, self.basis.settings.tolerance if self.basis else None
        is_held = tolerance is not None or settings.accurate_from is not None
        first_level, scheme = self.first_level(grid) if is_held else grid.steps, self.scheme
        scheme = AUTOMATIC if grid.steady else scheme
        return Goal(tolerance, first_level, scheme, settings.placement, settings.tolerance)

    def first_level(self, grid: TimeGrid) -> int:
        """From here on, a tolerance also holds against the energy at each level."""
        start = self.settings.accurate_from
        if start is None and self.discretization.operators.gauges.shape[1]:
            after_first_steps = grid.times[: FIRST_STEPS + 1][-1]
            start = max(grid.start + PROBES_FROM * grid.duration, after_first_steps)
        if start is None or grid.steady:
            return grid.steps
        elapsed = (start - grid.start) * (1 - 1e-9)
        return int(np.clip(np.searchsorted(grid.times - grid.start, elapsed), 1, grid.steps))

    def plan(
        self, control: ErrorControl, basis: Basis | None, outcome: Outcome | None, notes: list[str]
    ) -> Plan:
        """The plan for a basis that is ready, with the `outcome` of any growth."""
        model, goal = control.model, control.goal
        space = basis.space if basis else model.space
        if not space.size:
            raise InputError(
                "This basis has no functions yet. Solve with it, and use the result's."
            )
        scheme = goal.scheme.on(space)
        space = space.for_steps(model, scheme, goal.placement)
        assessment, states = (outcome.assessment, outcome.states) if outcome else (None, None)
        if model.grid.is_exact:
            states = None
        elif states is not None:
            rows = space.own(states.reshape(-1, states.shape[2]).T).T
            states = np.ascontiguousarray(rows).reshape(*states.shape[:2], rows.shape[1])
        return Plan(self, model, basis, space, scheme, goal, notes, assessment, states)


def settled_scheme(
    scheme: Scheme, settings: RunSettings, schedule: Schedule, discretization: Discretization
) -> tuple[Scheme, np.ndarray]:
    """The scheme that suits the data, and the levels that exact integration needs. Collective."""
    is_open, none = scheme is AUTOMATIC and settings.is_automatic, np.empty(0)
    if is_open and discretization.is_monotone:
        return EULER, none  # Only this keeps u in range to rounding.
    if not (is_open or scheme.formula.points) or settings.end is None:
        return scheme, none
    with together(discretization.comm):
        pieces = schedule.pieces(_RULES, DATA_SHARE * settings.tolerance)
    if not isinstance(pieces := discretization.comm.bcast(pieces), str):
        return scheme_for(Formula(points=pieces[0])), pieces[1][1:-1]
    if is_open:
        return BDF2, none
    raise InputError(f'This run cannot be integrated exactly, as {pieces}. Use scheme = "bdf2".')


def data_warnings(
    discretization: Discretization, schedule: Schedule, settings: RunSettings, grid: TimeGrid
) -> list[str]:
    """Where the grid, the data or the output times may not be what the user meant."""
    found = discretization.warnings()
    if grid.steady:
        return found + schedule.steady_warnings()
    found += schedule.warnings(None if grid.is_exact else grid.times)
    if left_out := len(settings.output_times or ()) - len(settings.outputs()):
        found.append(
            f"{left_out} of output.times lie outside the run, from t = {grid.start:g} to "
            f"{grid.end:g}, and get no field."
        )
    return found
