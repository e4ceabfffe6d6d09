"""`initial = "steady"`: start from the steady state of the data at the start."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..algebra.linear import free_dropped
from ..algebra.time_grid import TimeGrid
from ..errors import InputError
from ..model.discretization import Discretization
from ..model.fine import FineModel
from ..parallel.options import Options
from ..problem.conditions import Scenario
from .march import march
from .schemes import EULER


def with_steady_starts(
    discretization: Discretization, scenarios: Sequence[Scenario], options: Options
) -> list[Scenario]:
    """The scenarios, with such a state solved for on the fine grid where one is wanted. Collective.

    A basis would leave an error in it, which the run would then show as a drift.
    """
    wanted = [k for k, one in enumerate(scenarios) if discretization.starts_steady(one)]
    scenarios = list(scenarios)
    if not wanted:
        return scenarios
    grid = TimeGrid.steady_state(discretization.timeline.start)
    try:
        from_zero = [replace(scenarios[k], initial=0.0) for k in wanted]
        model = FineModel(discretization, grid, from_zero, options)
        if model.floating is not None:
            raise InputError("A closed part has no level. Give one of its sides a value.")
    except InputError as error:
        raise InputError(f'For initial = "steady": {error}') from error
    z = march(model.project(model.space, model.lifting), EULER)[1]
    u = model.lifting.known_at(1) + z.T + np.outer(model.operators.active, model.forcing.offset)
    for k, column in zip(wanted, u.T, strict=True):
        scenarios[k] = replace(scenarios[k], initial=discretization.field(column))
    del model
    free_dropped(discretization.comm)
    return scenarios
