"""Boundary conditions, wells, time tables and scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .timeline import as_date, is_date

#: A number, an expression, an array, a DOLFINx Function, a UFL expression or a callable.
type Coefficient = Any

BOX_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


@dataclass(frozen=True)
class Dirichlet:
    """u = value on a side."""

    value: Coefficient = 0.0


@dataclass(frozen=True)
class Flux:
    """κ ∂u/∂n = value on a side: positive values flow inward."""

    value: Coefficient = 0.0


@dataclass(frozen=True)
class Robin:
    """κ ∂u/∂n = transfer · (ambient − u) on a side."""

    transfer: Coefficient
    ambient: Coefficient = 0.0


type Condition = Dirichlet | Flux | Robin


class Table:
    """A function of time through given points, constant before the first and after the last.

    With `interpolation="step"` a value holds from its time until the next one's. The times may be
    dates, which a problem with a date for its start turns into numbers.
    """

    def __init__(
        self, times: Sequence[Any], values: Sequence[float], interpolation: str = "linear"
    ):
        self.dates: np.ndarray | None = None
        if np.ndim(times) == 1 and any(map(is_date, times)):
            if not all(map(is_date, times)):
                raise InputError("The times of a time table must be all numbers or all dates.")
            self.dates = np.array([as_date(one) for one in times])
            times = (self.dates - self.dates[0]) / np.timedelta64(1, "s")
        self.times, self.values = np.array(times, float), np.array(values, float)
        self.interpolation = interpolation
        if interpolation not in ("linear", "step"):
            raise unknown("interpolation", interpolation, ("linear", "step"))
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not self.times.size:
            raise InputError("A time table needs as many values as times, and at least one.")
        if not (np.isfinite(self.times).all() and np.isfinite(self.values).all()):
            raise InputError("A time table must hold finite numbers.")
        if (np.diff(self.times) <= 0).any():
            raise InputError("The times of a time table must increase.")

    def __call__(self, t: Any) -> Any:
        if self.dates is not None:
            raise InputError("This table has dates, so only a problem with a date can evaluate it.")
        if self.interpolation == "linear":
            return np.interp(t, self.times, self.values)
        # An implicit step that ends on a change of rate still belongs to the old rate.
        slack = 1e-12 * np.minimum(np.abs(t), np.ptp(self.times)) + 4 * np.spacing(np.abs(t))
        row = np.searchsorted(self.times, t - slack) - 1
        return self.values[np.maximum(row, 0)]


@dataclass(frozen=True)
class Well:
    """A point source at `at`, or a line source from `at` to `to`. A positive `rate` injects.

    `rate` is a number, an expression in t, a `Table` or a callable of t. A line shares it out by
    "length" or, as a well bore does, by "kappa" times length.
    """

    name: str
    at: Sequence[float]
    rate: Any
    to: Sequence[float] | None = None
    share: str = "length"


@dataclass(frozen=True)
class Scenario:
    """A variant of a problem that one basis can serve. What it leaves out stays as it is."""

    name: str
    source: Coefficient = None
    initial: Coefficient = None
    rates: Mapping[str, Any] = field(default_factory=dict)
