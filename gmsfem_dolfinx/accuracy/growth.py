"""The one loop that grows a basis. A run, an ensemble and a fit all take it.

An estimator finds the error of a space on a model, and shapes that would lower it. A method turns
those into functions. For a run the model is always the same. For an ensemble it is a fresh sample
in each round, and for a fit one near the present optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ..basis.krylov.functions import Lack
from ..basis.methods import BasisMethod
from ..model.fine import FineModel
from ..stepping.schemes import Scheme
from ..tolerances import TIME_TOLERANCE


@dataclass(frozen=True)
class Goal:
    """What a run asks of a basis, and how it steps on one."""

    tolerance: float | None
    #: From this level on, the tolerance also holds against the energy at each level.
    first_level: int
    scheme: Scheme
    placement: str = "auto"
    time_tolerance: float = TIME_TOLERANCE


@dataclass(frozen=True)
class Finding:
    """What an estimator has found out about a space."""

    #: The space, with the matrices of the model that it was tried on.
    space: Any
    #: The figure that is held to the tolerance. It is infinite while it is not known.
    error: float
    #: Gives what would lower it, or None if more functions would not help or not fit. That takes
    #: fine solves, so it is called only if the error is too large.
    lack: Callable[[], Lack | None] = lambda: None
    #: The errors in detail.
    details: Any = None


class Estimator(Protocol):
    def estimate(self, model: FineModel, space: Any) -> Finding:
        """It may use what it has learnt from the spaces of earlier rounds. Collective."""


def grow[S](
    models: FineModel | Callable[[S, int], FineModel],
    space: S,
    method: BasisMethod,
    estimator: Estimator,
    tolerance: float,
    rounds: int,
    passes: int = 1,
) -> tuple[S, list[Any]]:
    """Add functions until the space meets the tolerance on so many models in a row. Collective.

    The result is the last space, and the details of the models that it has passed on. Those are
    fewer than `passes` if the `rounds` ran out, or if nothing more would help.

    Args:
        models: the one model, or what gives the next from the space and the number of its passes.
    """
    passed: list[Any] = []
    for _ in range(rounds):
        model = models(space, len(passed)) if callable(models) else models
        found = estimator.estimate(model, space)
        if found.error <= tolerance:
            passed.append(found.details)
            if len(passed) == passes:
                break
        elif (lack := found.lack()) is not None:
            space, passed = method.propose(found.space, lack), []
        else:
            break
        # A finding holds on to a fine solver, and the next one makes its own.
        found = lack = None  # type: ignore[assignment]
    return space, passed
