"""Settle how a run is done, before its first step: its steps, its basis and its scheme."""

from collections.abc import Sequence

import numpy as np

from ..coarse.space import CoarseSpace
from ..errors import InputError
from ..fine.space import fine_space
from ..parallel.clock import Clock
from ..parallel.threads import single_threaded
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..problem.schedule import Schedule
from ..stepping.grid import TimeGrid
from ..stepping.schemes import Scheme, Split, check_scheme
from ..stepping.timing import EQUAL_STEPS
from .advice import floating_note
from .basis import Basis
from .choice import choose
from .control import ErrorControl, Outcome
from .discrete import DiscreteProblem
from .observations import series_of
from .plan import Plan
from .settings import RunSettings
from .steady_start import with_steady_starts
from .step_control import first_sizes, plan_with_steps
from .systems import choose_layout, choose_scheme
from .updating import require_same_nodes

# Probes are read as histories, so a tolerance then holds from this part of the run on; but not
# in the first steps, where the time scheme's own error is far larger.
_PROBES_FROM, _FIRST_STEPS = 0.01, 5


class Planner:
    """For runs on a basis or, with None, on the fine grid. Every method is collective."""

    @single_threaded
    def __init__(
        self,
        problem: Problem,
        basis: Basis | None,
        settings: RunSettings,
        scenarios: Sequence[Scenario] | None = None,
    ):
        self.problem, self.basis = problem, basis
        self.scheme = check_scheme(settings.scheme, basis.settings.modes if basis else None)
        self._is_fine = basis is None or basis.settings.method == "fine"
        if self._is_fine and not isinstance(self.scheme, str):
            raise InputError('The fine grid has no blocks: its schemes are "euler" and "bdf2".')
        self.clock = Clock(**(basis.seconds if basis else {}))
        with self.clock("setup"):
            self.space = space = fine_space(problem)
            series_of(problem)  # Bad data should not have to wait for the run.
            self._warnings: list[str] = []
            if basis is not None and basis.space.served and basis.space.fine is not space:
                self.basis = Basis(self._for_sample(basis.space))
            elif basis is not None:
                basis.space.check_fits(space)
            self.settings = settings = settings.on(space.sampler.timeline)
            if settings.is_automatic and self.scheme == "auto":
                # No scheme of second order keeps u in range.
                self.scheme = "euler" if problem.monotone else "bdf2"
            scenarios = [Scenario("")] if scenarios is None else scenarios
            if any(one.parameters for one in scenarios):
                raise InputError(
                    "Scenarios with parameters cannot step together: use solve_scenarios."
                )
            self.scenarios = with_steady_starts(problem, space, scenarios, settings.options)
            end = settings.start if settings.end is None else settings.end
            self.schedule = Schedule(problem, space.sampler, self.scenarios, end)
        self._order = 2 if self.scheme == "bdf2" else 1

    def grid(self) -> TimeGrid:
        """The given steps, or those that a trial run shows to be needed."""
        if self.settings.is_automatic:
            return self.plan().discrete.grid
        return self.settings.given_grid(self._order)

    def _for_sample(self, basis: CoarseSpace) -> CoarseSpace:
        """A basis for many media, with the matrices of this one."""
        assert basis.served is not None
        values = self.space.sampler.parameters
        home = basis.served.home_among(values)
        basis.check_fits(fine_space(self.problem.replace(parameters=home)))
        require_same_nodes(basis.fine, self.space)
        if outside := basis.served.outside(values):
            self._warnings.append(
                f"The sample lies outside the basis's range: {', '.join(outside)}. The worst error "
                "that the basis reports does not hold for it."
            )
        return basis.on(self.space)

    @single_threaded
    def plan(self, saved: TimeGrid | None = None, level: int = 0) -> Plan:
        """A run that is resumed keeps the `saved` grid's levels up to `level`."""

        def plan_on(grid: TimeGrid, before: Plan | None) -> Plan:
            return self.plan_on(grid if saved is None else grid.after(saved, level), before)

        settings = self.settings
        if not settings.is_automatic:
            return plan_on(settings.given_grid(self._order), None)
        if isinstance(self.scheme, Split):
            raise InputError(EQUAL_STEPS)
        if saved is not None and saved.end == settings.end:
            outputs = settings.outputs()
            if (saved.levels_at(outputs[outputs > saved.times[level]]) >= 0).all():
                return self.plan_on(saved)
        sizes = first_sizes(settings, self.schedule, self._order)
        sizes = self.space.comm.bcast(sizes)
        return plan_with_steps(sizes, plan_on, level)

    @single_threaded
    def plan_on(self, grid: TimeGrid, before: Plan | None = None) -> Plan:
        """On a given grid, and with the functions that the plan `before` has gained."""
        basis, scheme, settings = before.basis if before else self.basis, self.scheme, self.settings
        if isinstance(scheme, Split) and not grid.is_uniform:
            raise InputError(EQUAL_STEPS)
        with self.clock("setup"):
            discrete = DiscreteProblem(
                self.problem, self.space, grid, self.scenarios, settings, self.schedule
            )
        tolerance, first_level = basis.settings.tolerance if basis else None, grid.steps
        if tolerance is not None or settings.accurate_from is not None:
            first_level = self.first_level(grid)
        is_enriched = settings.enrich and not self._is_fine and tolerance is not None
        notes: list[str] = []
        assessment = states = None
        if basis is not None and is_enriched:
            with self.clock("offline"):
                control = ErrorControl(discrete, first_level, tolerance)
                outcome = _meet_tolerance(control, basis.space, scheme, notes)
            basis = basis if outcome.basis is basis.space else Basis(outcome.basis)
            assessment, states = outcome.assessment, outcome.states
        if basis is not None and not basis.size and basis.method != "fine":
            raise InputError(
                "This basis has no functions yet. Solve with it, and use the result's."
            )

        scheme = "auto" if grid.steady else scheme
        if basis is None or basis.method == "fine":
            scheme = "bdf2" if scheme == "bdf2" else "euler"
        else:
            scheme = choose_scheme(scheme, basis.space)
            if states is not None:
                states = states[:, :, choose_layout(basis.space, scheme, settings.placement).rows]
        # Once "auto" has taken local functions it is not asked again, and its reason still stands.
        notes = notes + floating_note(discrete) if notes or not before else before.notes
        return Plan(
            discrete,
            basis,
            scheme,
            first_level,
            self.clock,
            notes,
            is_enriched,
            assessment,
            states,
            warnings=self._warnings,
        )

    def first_level(self, grid: TimeGrid) -> int:
        """From here on, a tolerance also holds against the energy at each level."""
        start = self.settings.accurate_from
        if start is None and self.space.gauges:
            start = max(
                grid.start + _PROBES_FROM * grid.duration, grid.times[: _FIRST_STEPS + 1][-1]
            )
        if start is None or grid.steady:
            return grid.steps
        elapsed = (start - grid.start) * (1 - 1e-9)
        return int(np.clip(np.searchsorted(grid.times - grid.start, elapsed), 1, grid.steps))


def _meet_tolerance(
    control: ErrorControl, basis: CoarseSpace, scheme: Scheme, notes: list[str]
) -> Outcome:
    if basis.settings.method == "auto":
        outcome, note = choose(control, basis, scheme)
        notes.append(note)
    elif basis.settings.is_local:
        outcome = control.enrich_local(basis, scheme)
    else:
        outcome = control.grow_global(basis)
        if not isinstance(scheme, str):
            outcome = Outcome(outcome.basis, control.assess(outcome.basis, scheme))
    control.release()
    return outcome
