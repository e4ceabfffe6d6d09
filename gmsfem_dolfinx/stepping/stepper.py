"""The state of a march, and the interface of what moves it on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class State(NamedTuple):
    """All that a march needs to go on from a level. Nothing changes these arrays."""

    level: int
    z: np.ndarray
    #: The increment that led to z, and the stepper's `memory` then.
    last: np.ndarray
    memory: Mapping[str, Any] = {}
    #: Under exact integration: the mean of z over the step, and then its derivative at the end.
    within: tuple[np.ndarray, ...] = ()

    @property
    def rows(self) -> np.ndarray:
        """All that `TimeGrid.course` takes apart again."""
        return np.vstack([self.z, *self.within]) if self.within else self.z


class Stepper:
    """Takes the steps of one scheme on one model. Every method is collective."""

    #: What a step hands on to later ones. A stepper replaces it, and never changes it in place.
    memory: Mapping[str, Any] = {}
    #: That of the `State` that the last step led to.
    within: tuple[np.ndarray, ...] = ()

    def __call__(self, level: int, z: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The increment that leads from z to `level`, given the `last` one."""
        raise NotImplementedError

    def watch(self, state: State, watched: int) -> None:
        """Raise if the run has gone wrong since the level that was last `watched`."""
