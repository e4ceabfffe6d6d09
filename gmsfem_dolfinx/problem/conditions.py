"""Boundary conditions, wells, time tables and scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .time.timeline import as_date, is_date

#: A number, an expression, an array, a DOLFINx Function, a UFL expression or a callable.
type Coefficient = Any

BOX_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
#: The name of the leakage among the inflows.
LEAKAGE = "leakage"


@dataclass(frozen=True)
class _Placed:
    #: A field. If it is given, the condition holds on the cells where the field is not zero. A flux
    #: or a transfer then counts per volume.
    where: Coefficient = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Dirichlet(_Placed):
    """u = value on a side."""

    value: Coefficient = 0.0


@dataclass(frozen=True)
class Flux(_Placed):
    """κ ∂u/∂n = value on a side: positive values flow inward."""

    value: Coefficient = 0.0


@dataclass(frozen=True)
class Robin(_Placed):
    """κ ∂u/∂n = transfer · (ambient − u) on a side."""

    transfer: Coefficient
    ambient: Coefficient = 0.0


type Condition = Dirichlet | Flux | Robin


@dataclass(frozen=True)
class Region:
    """A probe of the cells `where` a field is not zero, or of a `side`.

    It takes the "mean" of u there, or its "max" or "min".
    """

    where: Coefficient = None
    side: str | int | None = None
    take: str = "mean"

    def __post_init__(self) -> None:
        if (self.where is None) == (self.side is None):
            raise InputError("A region is given by either `where` or `side`.")
        if self.take not in ("mean", "max", "min"):
            raise unknown("take", self.take, ("mean", "max", "min"))


@dataclass(frozen=True)
class Leakage:
    """Adds conductance · (level − u) to the source."""

    conductance: Coefficient
    level: Coefficient = 0.0


class _Leaking(Robin):
    """A `Leakage`, as the condition on all cells that it amounts to."""


def all_conditions(
    boundary: Mapping[str | int, Condition], leakage: Leakage | None
) -> dict[str | int, Condition]:
    if leakage is None:
        return dict(boundary)
    return {**boundary, LEAKAGE: _Leaking(leakage.conductance, leakage.level, where=1.0)}


def name_of(what: str, label: Any, condition: Condition) -> str:
    """What to call a condition's value, flux, transfer or ambient value in a message."""
    if isinstance(condition, _Leaking):
        return f"{'conductance' if what == 'transfer' else 'level'} of the leakage"
    return f"{what} on side {label}"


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

    With a `radius`, the well has one pressure, and each cell takes what that drives into it. Such a
    well may have a `skin`, which is a number or an expression of parameters. It may be held at a
    `pressure` in place of a rate. `open` is 1 while the well flows and 0 while it is shut. It and
    `pressure` are given like `rate`.
    """

    name: str
    at: Sequence[float]
    rate: Any = None
    to: Sequence[float] | None = None
    share: str = "length"
    _: KW_ONLY
    radius: float | None = None
    skin: float | str = 0.0
    pressure: Any = None
    open: Any = 1.0


def check_well(well: Well) -> None:
    """Refuse keys that do not go together."""
    label = f"Well {well.name!r}"
    if well.share not in ("length", "kappa"):
        raise unknown("share", well.share, ("length", "kappa"))
    if (well.rate is None) == (well.pressure is None):
        raise InputError(f"{label} needs either a rate or a pressure.")
    if well.radius is None and (well.pressure is not None or well.skin):
        given = "skin" if well.skin else "pressure"
        raise InputError(f"{label} has a {given}, so it needs a radius.")
    if well.radius is not None and not (isinstance(well.radius, Real) and 0 < well.radius < np.inf):  # type: ignore[operator]
        raise InputError(f"{label} needs a positive number for its radius; got {well.radius}.")
    is_skin_valid = isinstance(well.skin, Real) and -20 <= well.skin < np.inf  # type: ignore[operator]
    if not (is_skin_valid or isinstance(well.skin, str)):
        raise InputError(f"{label} needs a finite skin of -20 or more; got {well.skin}.")
    if isinstance(gate := well.open, Table) and (
        not np.isin(gate.values, (0, 1)).all()
        or (gate.interpolation != "step" and np.ptp(gate.values))
    ):
        raise InputError(
            f'{label} is open or shut, so the table needs 1 and 0, and interpolation = "step".'
        )


@dataclass(frozen=True)
class Scenario:
    """A variant of a problem that one basis can serve. What it leaves out stays as it is."""

    name: str
    source: Coefficient = None
    initial: Coefficient = None
    rates: Mapping[str, Any] = field(default_factory=dict)
    #: Other values for some of the problem's parameters, which may change the medium.
    parameters: Mapping[str, float] = field(default_factory=dict)
