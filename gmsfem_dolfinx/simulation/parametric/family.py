"""All the problems that one problem gives as its parameters vary, on one time grid."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from ...basis.functions import Functions
from ...basis.global_functions import GlobalFunctions
from ...basis.settings import BasisSettings
from ...errors import InputError
from ...fine.space import fine_space
from ...problem.affine import NotAffine
from ...problem.conditions import Scenario
from ...problem.parameters import Values
from ...problem.problem import Problem
from ..basis import basis_for
from ..control import ErrorControl
from ..discrete import DiscreteProblem
from ..planning import Planner
from ..settings import RunSettings
from ..steady_start import with_steady_starts
from ..updating import require_same_nodes
from .marching import Marcher
from .projection import Projection
from .system import System

# A sum of terms stands for the problem if it gives the same histories, up to this share of them.
_SAME = 1e-6


def in_words(values: Values) -> str:
    words = [f"{name} = {value:.6g}" for name, value in values.items()]
    return ", ".join(words[:5]) + ", ..." * (len(words) > 5)


class Family:
    """A problem and its time grid, from which `at` makes any sample. Methods are collective."""

    def __init__(self, problem: Problem, settings: RunSettings):
        """Steps that are to be chosen are those of the problem with its parameters' own values."""
        planner = Planner(problem, basis_for(problem, BasisSettings(method="auto"), None), settings)
        self.problem, self.grid, self.space = problem, planner.grid(), planner.space
        # The error of the steps is judged apart, on whole runs.
        self.settings = replace(
            planner.settings, estimate=False, end=None, step=None, growth=None, output_times=None
        )
        self.scheme = "bdf2" if self.grid.order == 2 else "euler"
        self.first_level = planner.first_level(self.grid)
        self._is_summed: dict[tuple[str, ...], bool] = {}
        #: The problem with its parameters' own values.
        self.home = DiscreteProblem(
            problem, self.space, self.grid, planner.scenarios, self.settings, planner.schedule
        )

    def control(self, tolerance: float | None = None) -> ErrorControl:
        return ErrorControl(self.home, self.first_level, tolerance)

    def is_summed(self, names: Iterable[str]) -> bool:
        """Whether the problem has the form of a sum of fixed terms in these parameters."""
        if (key := tuple(names)) not in self._is_summed:
            try:
                Projection(self.home, Functions(None, GlobalFunctions.none(self.space)), key)
                self._is_summed[key] = True
            except NotAffine:
                self._is_summed[key] = False
        return self._is_summed[key]

    def at(self, values: Values) -> DiscreteProblem:
        try:
            problem = self.problem.replace(parameters=values)
            space = fine_space(problem)
            require_same_nodes(self.space, space)
            scenarios = with_steady_starts(problem, space, [Scenario("")], self.settings.options)
            offset = self.home.forcing.offset
            return DiscreteProblem(
                problem, space, self.grid, scenarios, self.settings, None, offset
            )
        except InputError as error:
            raise InputError(f"With {in_words(values)}: {error}") from error


@dataclass(frozen=True)
class Model:
    """The small system of any sample of a family, on one basis."""

    system: Callable[[Values], System]
    #: The sum of terms, if that serves. `system` is then quick, and not collective.
    projection: Projection | None
    #: Why each sample has to be projected again.
    reason: str = ""


def model_of(family: Family, functions: Functions, trials: Sequence[Values]) -> Model:
    """The model on these functions. Collective.

    It is a sum of fixed terms if that agrees with a new projection at the `trials`.
    """

    def projected_again(values: Values) -> System:
        discrete = family.at(values)
        return Projection(discrete, functions.on(discrete.space))({})

    try:
        projection, march = Projection(family.home, functions, [*trials[0]]), Marcher(1e-2 * _SAME)
        for values in trials:
            systems = projection(values), projected_again(values)
            summed, projected = (system.readings(march(system)) for system in systems)
            if not summed.distance(projected) <= _SAME:
                raise NotAffine("the wells or the loads")
    except NotAffine as error:
        reason = f"The parameters enter {error} in a way that is no sum of fixed terms."
        return Model(projected_again, None, reason)
    return Model(projection, projection)
