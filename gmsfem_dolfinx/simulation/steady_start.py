"""`initial = "steady"`: start from the steady state of the data at the start."""

from collections.abc import Sequence
from dataclasses import replace

from ..errors import InputError
from ..fine.space import FineSpace
from ..parallel.options import Options
from ..problem.conditions import Scenario
from ..problem.earlier import is_steady
from ..problem.problem import Problem
from ..stepping.linear import free_dropped
from .discrete import DiscreteProblem
from .playback import Playback
from .settings import RunSettings


def with_steady_starts(
    problem: Problem, space: FineSpace, scenarios: Sequence[Scenario], options: Options
) -> list[Scenario]:
    """The scenarios, with such a state solved for on the fine grid where one is wanted. Collective.

    A basis would leave an error in it, which the run would then show as a drift.
    """
    starts = (problem.initial if one.initial is None else one.initial for one in scenarios)
    wanted = [k for k, start in enumerate(starts) if is_steady(start)]
    scenarios = list(scenarios)
    if not wanted:
        return scenarios
    settings = RunSettings(petsc_options=options).on(space.sampler.timeline)
    chosen = [replace(scenarios[k], initial=0.0) for k in wanted]
    try:
        discrete = DiscreteProblem(problem, space, settings.given_grid(), chosen, settings)
        if discrete.floating is not None:
            raise InputError("A closed part has no level. Give one of its sides a value.")
    except InputError as error:
        raise InputError(f'For initial = "steady": {error}') from error
    for k, u in zip(wanted, Playback(discrete, None, "euler").at_level(1).T, strict=True):
        scenarios[k] = replace(scenarios[k], initial=space.function(u))
    del discrete
    free_dropped(space.comm)
    return scenarios
