"""The levels at which a run hands out its field, to a file or to the user's callback."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, RunError
from ..parallel.collective import together
from ..stepping.grid import TimeGrid

if TYPE_CHECKING:
    from .simulation import Simulation

#: Gets the time, and u then: a Function or, with named scenarios, a dict of them.
type Callback = Callable[[float, Any], Any]

_DEFAULT_FRAMES = 20


def check_every(every: int | None) -> None:
    if every is not None and not (isinstance(every, Integral) and every >= 0):
        raise InputError(f"every must be a number of steps, or 0 for no fields; got {every!r}.")


def saved_levels(grid: TimeGrid, every: int | None) -> np.ndarray:
    """The first level, each `every` steps from there, and the last. With 0 there are none."""
    if every == 0:
        return np.empty(0, int)
    if grid.steady:
        return np.array([1])
    every = every or math.ceil(grid.steps / _DEFAULT_FRAMES)
    return np.append(np.arange(0, grid.steps, every), grid.steps)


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
