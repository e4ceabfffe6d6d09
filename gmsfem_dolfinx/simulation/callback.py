"""Hand a run's field to the user's callback."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, RunError
from ..parallel.collective import together

if TYPE_CHECKING:
    from .simulation import Simulation

#: Gets the time, and u then: a Function or, with named scenarios, a dict of them.
type Callback = Callable[[float, Any], Any]


def call_back(callback: Callback, simulation: "Simulation", u: np.ndarray) -> None:
    """With the present field `u`. If the callback raises on one rank, all do. Collective."""
    functions = {
        name: simulation.space.function(u[:, k]) for k, name in enumerate(simulation.names)
    }
    own = None
    try:
        with together(simulation.comm):
            try:
                callback(
                    float(simulation.grid.times[simulation.level]), functions.get("", functions)
                )
            except Exception as error:
                own = error
                raise
    except (InputError, RunError):
        if own is None:
            raise
    if own is not None:
        raise own
