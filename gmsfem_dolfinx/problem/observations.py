"""A problem's measured data as one vector, and the same vector from a run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .conditions import Table
from .parameters import Observed
from .problem import Problem
from .structure import structure_of


@dataclass(frozen=True)
class Series:
    """What was measured at one probe or well."""

    name: str
    #: "probe", or a well's "pressure" or "rate": whichever it is not held at.
    kind: str
    #: None for a single number, which belongs to the end of the run.
    times: np.ndarray | None
    values: np.ndarray
    uncertainty: float | None

    @property
    def label(self) -> str:
        return f"{self.kind}:{self.name}"

    def points(self, end: float) -> tuple[np.ndarray, np.ndarray]:
        return np.array([end]) if self.times is None else self.times, self.values

    def history(self, run: Any) -> np.ndarray:
        """The same quantity at every level of a run, which is a `Solution` or `Readings`."""
        return run.probes[self.name] if self.kind == "probe" else run.wells[self.name][self.kind]

    def predicted(self, run: Any, times: np.ndarray) -> np.ndarray:
        """The run's values at the times of the data, interpolated linearly between its `times`."""
        history = self.history(run)
        # A well has no rate or pressure before its first step.
        first = int(self.kind != "probe")
        if self.times is None:
            return history[-1:]
        return np.interp(self.times, times[first:], history[first:])


def series_of(problem: Problem) -> list[Series]:
    """Check what the problem has `observed`, and give one series for each name. Collective."""
    if not problem.observed:
        return []
    sampler, wells, found = structure_of(problem).sampler, {w.name: w for w in problem.wells}, []
    for name, given in problem.observed.items():
        given = given if isinstance(given, Observed) else Observed(given)
        if name not in problem.probes and name not in wells:
            raise unknown("probe or well among the observed", name, [*problem.probes, *wells])
        if name in problem.probes:
            kind = "probe"
        elif wells[name].radius is None:
            raise InputError(f"Well {name!r} is observed, but has no pressure without a radius.")
        else:
            kind = "pressure" if wells[name].pressure is None else "rate"
        if given.uncertainty is not None and not 0 < given.uncertainty < np.inf:
            raise InputError(f"The uncertainty of {name!r} must be positive and finite.")
        data = sampler.normalized(given.data)
        if isinstance(data, Table):
            found.append(Series(name, kind, data.times, data.values, given.uncertainty))
        elif isinstance(data, float) and np.isfinite(data):
            found.append(Series(name, kind, None, np.array([data]), given.uncertainty))
        else:
            raise InputError(f"What is observed at {name!r} must be a time table or a number.")
    return found
