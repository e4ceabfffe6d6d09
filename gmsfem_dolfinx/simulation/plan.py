"""Settle how a run is done, before its first step: the basis, the method and the time scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..accuracy.estimate import Assessment
from ..coarse.space import CoarseSpace
from ..errors import InputError
from ..fine.space import fine_space
from ..parallel.clock import Clock
from ..parallel.threads import single_threaded
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.grid import TimeGrid
from ..stepping.schemes import Scheme, check_scheme
from .advice import floating_note, idle_tolerance_warnings
from .basis import Basis
from .choice import choose
from .control import ErrorControl, Outcome
from .discrete import DiscreteProblem
from .settings import RunSettings
from .systems import choose_scheme

# Probes are read as histories, so a tolerance then holds from this part of the run on; but not
# in the first steps, where the time scheme's own error is far larger.
_PROBES_FROM, _FIRST_STEPS = 0.01, 5


@dataclass(frozen=True)
class Plan:
    discrete: DiscreteProblem
    #: With any functions that were added to meet its tolerance. None for a plain fine solve.
    basis: Basis | None
    scheme: Scheme
    #: From this level on, the tolerance also holds against the energy at each level.
    first_level: int
    clock: Clock
    notes: list[str]
    warnings: list[str]
    #: Whether the basis was held to its tolerance, and the errors and states found on the way.
    is_enriched: bool = False
    assessment: Assessment | None = None
    states: np.ndarray | None = None

    @property
    def coarse(self) -> CoarseSpace | None:
        """None if the run takes its steps on the fine grid."""
        return None if self.basis is None or self.method == "fine" else self.basis.space

    @property
    def method(self) -> str:
        return self.basis.method if self.basis else "fine"


@single_threaded
def make_plan(
    problem: Problem,
    basis: Basis | None,
    settings: RunSettings,
    scenarios: Sequence[Scenario] | None = None,
) -> Plan:
    """For a run on a basis or, with None, on the fine grid. Collective."""
    scheme = check_scheme(settings.scheme, basis.settings.modes if basis else None)
    is_fine = basis is None or basis.settings.method == "fine"
    if is_fine and not isinstance(scheme, str):
        raise InputError('The fine grid has no blocks: its schemes are "euler" and "bdf2".')
    clock, grid = Clock(**(basis.seconds if basis else {})), settings.grid()
    with clock("setup"):
        space = fine_space(problem)
        scenarios = [Scenario("")] if scenarios is None else scenarios
        discrete = DiscreteProblem(problem, space, grid, scenarios, settings)
        if basis is not None:
            basis.space.check_fits(space)

    tolerance = basis.settings.tolerance if basis else None
    first_level = _first_level(grid, settings, problem) if tolerance else grid.steps
    is_enriched = settings.enrich and not is_fine and tolerance is not None
    notes: list[str] = []
    assessment = states = None
    if basis is not None and is_enriched:
        with clock("offline"):
            control = ErrorControl(discrete, first_level, tolerance)
            outcome = _meet_tolerance(control, basis.space, scheme, notes)
        basis = basis if outcome.basis is basis.space else Basis(outcome.basis)
        assessment, states = outcome.assessment, outcome.states
    if basis is not None and not basis.size and basis.method != "fine":
        raise InputError("This basis has no functions yet. Solve with it, and use the result's.")

    scheme = "auto" if grid.steady else scheme
    if basis is None or basis.method == "fine":
        scheme = "bdf2" if scheme == "bdf2" else "euler"
    else:
        scheme = choose_scheme(scheme, basis.space)
    notes += floating_note(discrete)
    warnings = discrete.forcing.warnings + idle_tolerance_warnings(settings, scheme, basis)
    return Plan(
        discrete, basis, scheme, first_level, clock, notes, warnings,
        is_enriched, assessment, states,
    )  # fmt: skip


def _first_level(grid: TimeGrid, settings: RunSettings, problem: Problem) -> int:
    start = settings.accurate_from
    if start is None and problem.probes:
        start = max(_PROBES_FROM * grid.times[-1], grid.times[: _FIRST_STEPS + 1][-1])
    if start is None or grid.steady:
        return grid.steps
    return int(np.clip(np.searchsorted(grid.times, start * (1 - 1e-9)), 1, grid.steps))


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
