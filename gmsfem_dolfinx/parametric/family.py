"""All the models that one problem gives as its parameters vary, on one time grid."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..accuracy.control import ErrorControl
from ..accuracy.growth import Goal
from ..basis.methods import AUTO
from ..basis.settings import BasisSettings
from ..basis.space import CoarseSpace
from ..errors import InputError
from ..model.discretization import Discretization
from ..model.fine import FineModel
from ..model.model import Model
from ..model.space import FineGrid
from ..problem.affine import NotAffine
from ..problem.conditions import Scenario
from ..problem.parameters import Values
from ..simulation.basis import basis_for, require_same_unknowns
from ..simulation.settings import RunSettings
from ..simulation.solution import Solution
from ..simulation.solve import plan_run
from ..simulation.step_control import StepControl
from ..simulation.task import Task, settled_scheme
from ..stepping.march import require_own_formula
from ..stepping.schemes import AUTOMATIC, BDF2, EULER
from ..stepping.steady_start import with_steady_starts
from .projection import Projection
from .samples import Readings, states_of

# A sum of terms stands for the problem if it gives the same histories, up to this share of them.
_SAME = 1e-6


def in_words(values: Values) -> str:
    words = [f"{name} = {value:.6g}" for name, value in values.items()]
    return ", ".join(words[:5]) + ", ..." * (len(words) > 5)


def _times_are_fixed(task: Task, others: Sequence[Values]) -> bool:
    """Whether the data are polynomials on the same pieces, whatever the parameters. Collective.

    A parameter may set the time of a jump, or a frequency. So some values are tried that have
    nothing in common with the present ones.
    """
    discretization, moved = task.discretization, {}
    for k, (name, one) in enumerate(discretization.parameters.items()):
        ends = one.range or (1.5 * one.value or 1.0,) * 2
        moved[name] = one.value + (ends[bool(one.value < np.mean(ends))] - one.value) / (
            np.e + k / 7
        )
    for values in (moved, *others):
        try:
            other = discretization.at(values)
            schedule = other.schedule([Scenario("")], task.schedule.end)
            scheme, cuts = settled_scheme(task.scheme, task.settings, schedule, other)
        except InputError:
            return False
        if scheme.formula.points > task.scheme.formula.points or not np.isin(cuts, task.cuts).all():
            return False
    return True


class Family:
    """A problem and its time grid, from which `at` makes any sample. Methods are collective."""

    def __init__(
        self, discretization: Discretization, settings: RunSettings, others: Sequence[Values] = ()
    ):
        """Steps that are to be chosen suit the parameters' own values, and the `others`."""
        #: A basis that leaves the choice of its method open.
        self.open_basis = basis_for(discretization, BasisSettings(method=AUTO.name), None)
        task = Task(discretization, self.open_basis, settings)
        if task.scheme.formula.points and not _times_are_fixed(task, others):
            if settings.scheme != AUTOMATIC.name:
                raise InputError('The parameters change the data\'s times, so use scheme = "bdf2".')
            task = Task(discretization, self.open_basis, settings := replace(settings, scheme=BDF2))
        self.discretization, self.operators = discretization, discretization.operators
        self.options = settings.options
        steps = StepControl(task)
        if steps.needs_trials(task):
            plan_run(task, steps)
            for values in others:
                try:
                    other = discretization.at(values)
                    own = Task(
                        other, basis_for(other, BasisSettings(method=AUTO.name), None), settings
                    )
                except InputError:
                    continue  # If a sample has this fault, its own solve names it.
                steps.start_again()
                plan_run(own, steps)
        self.grid = steps.grid
        self.needs_blocks, self.first_level = task.scheme.needs_blocks, task.first_level(self.grid)
        fine_grid = FineGrid(self.operators)
        self.scheme = EULER if self.grid.steady else task.scheme.unsplit.on(fine_grid)
        if not self.grid.steady:
            require_own_formula(self.scheme, self.grid)
        #: The model with the parameters' own values.
        self.home = FineModel(discretization, self.grid, task.scenarios, self.options)

    def control(
        self, tolerance: float | None = None, model: FineModel | None = None
    ) -> ErrorControl:
        """For a model of the family, or else for the one at home."""
        return ErrorControl(model or self.home, Goal(tolerance, self.first_level, self.scheme))

    def is_summed(self, names: Iterable[str]) -> bool:
        """Whether the problem has the form of a sum of fixed terms in these parameters."""
        try:
            self.discretization.expansion([*names], self.grid.sampled)
        except NotAffine:
            return False
        return True

    def at(self, values: Values) -> FineModel:
        try:
            sample = self.discretization.at(values)
            require_same_unknowns(self.operators, sample.operators)
            scenarios = with_steady_starts(sample, [Scenario("")], self.options)
            offset = self.home.forcing.offset
            return FineModel(sample, self.grid, scenarios, self.options, offset=offset)
        except InputError as error:
            raise InputError(f"With {in_words(values)}: {error}") from error

    def readings_of(self, solution: Solution) -> Readings:
        """A sample whose steps were chosen has levels of its own, and is interpolated."""
        times = self.grid.times

        def on_levels(histories: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: np.interp(times, solution.times, one) for name, one in histories.items()}

        return Readings(
            on_levels(solution.probes),
            {name: on_levels(well) for name, well in solution.wells.items()},
            self.operators.by_label(on_levels(solution.inflow)),
            **on_levels({"stored": solution.stored, "source": solution.source}),
            l2_norm=solution.l2_norm,
            energy_norm=solution.energy_norm,
        )


class SampleModels:
    """The small model of any sample of a family, on one basis. Building it is collective.

    It is a sum of fixed terms if that agrees with a new projection at the `trials`. Only then does
    it have the `tests` of `Projection`.
    """

    def __init__(
        self,
        family: Family,
        space: CoarseSpace,
        trials: Sequence[Values],
        tests: np.ndarray | None = None,
    ):
        self.family, self.space = family, space.on(family.operators)
        #: The sum of terms, if that serves, and else why each sample has to be projected again.
        self.projection: Projection | None = None
        self.reason = ""
        try:
            expansion = family.discretization.expansion([*trials[0]], family.grid.sampled)
            projection = Projection(family.home, self.space, expansion, tests)
            for values in trials:
                summed = self.readings(projection(values), 1e-2 * _SAME)
                projected = self.readings(self.at(values), 1e-2 * _SAME)
                if not summed.distance(projected) <= _SAME:
                    raise NotAffine("the wells or the loads")
            self.projection = projection
        except NotAffine as error:
            self.reason = f"The parameters enter {error} in a way that is no sum of fixed terms."

    def at(self, values: Values) -> Model:
        """With a `projection` this is quick, and not collective."""
        if self.projection:
            return self.projection(values)
        fine = self.family.at(values)
        return Projection(fine, self.space.on(fine.operators))({})

    def readings(self, model: Model, accuracy: float) -> Readings:
        return Readings.of(model, states_of(model, self.family.scheme, accuracy))
