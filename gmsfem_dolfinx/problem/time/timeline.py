"""When a run starts, and which date each of its times is."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError, unknown

#: A year is Julian: 365.25 days.
SECONDS_IN = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86_400,
    "week": 604_800,
    "year": 31_557_600,
}
_SECOND = np.timedelta64(1, "s")

#: A number on the problem's clock, or a date.
type Moment = Any


def is_date(value: Any) -> bool:
    return isinstance(value, date | np.datetime64)


def as_date(value: Any) -> np.datetime64:
    """A date with a time zone is taken in UTC."""
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(value, "us")


@dataclass(frozen=True)
class Timeline:
    start: float = 0.0
    #: The date of t = 0, and the unit of t. Without an origin there are no dates.
    origin: np.datetime64 | None = None
    unit: str | None = None

    @classmethod
    def of(cls, start: Moment, unit: str | None, earlier: "Timeline | None") -> "Timeline":
        """Combine a problem's `start` and `time_unit` with the end of any `earlier` run."""
        if unit is not None and unit not in SECONDS_IN:
            raise unknown("unit of time", unit, SECONDS_IN)
        earlier = earlier or cls()
        if unit and earlier.unit and unit != earlier.unit:
            raise InputError(
                f"time.unit is {unit!r}, but the result that the run starts from has "
                f"{earlier.unit!r}."
            )
        unit = unit or earlier.unit
        if not is_date(start):
            if not (start is None or (isinstance(start, Real) and np.isfinite(float(start)))):
                raise InputError(f"time.start must be a finite number or a date; got {start!r}.")
            return cls(earlier.start if start is None else float(start), earlier.origin, unit)
        if unit is None:
            raise InputError(
                'time.start is a date, so time.unit must say what t counts, as in unit = "day". '
                "In Python that is Problem(time_unit=)."
            )
        own = cls(0.0, as_date(start), unit)
        if earlier.origin is None:
            return own
        return cls(own.number(earlier.origin, "") + earlier.start, own.origin, unit)

    def number(self, moment: Moment, what: str) -> float:
        """The value of t at a moment."""
        if is_date(moment):
            return float(self.numbers(np.array([as_date(moment)]), what)[0])
        if not isinstance(moment, Real):
            raise InputError(f"{what} must be a number or a date; got {moment!r}.")
        return float(moment)

    def numbers(self, dates: np.ndarray, what: str) -> np.ndarray:
        if self.origin is None or self.unit is None:
            raise InputError(
                f"{what} holds a date, so time.start must be a date too, with time.unit. In "
                "Python those are Problem(start=, time_unit=)."
            )
        return (dates - self.origin) / _SECOND / SECONDS_IN[self.unit]

    def dates(self, times: np.ndarray) -> np.ndarray | None:
        """The dates of these times, to the millisecond, or None if there is no origin."""
        if self.origin is None or self.unit is None:
            return None
        milliseconds = np.rint(np.asarray(times) * SECONDS_IN[self.unit] * 1000)
        return self.origin.astype("M8[ms]") + milliseconds.astype("m8[ms]")

    def attributes(self) -> dict[str, str]:
        """What a file needs to give its times their dates."""
        known = {"origin": self.origin, "unit": self.unit}
        return {name: str(value) for name, value in known.items() if value is not None}

    @classmethod
    def from_attributes(cls, attributes: Any) -> "Timeline":
        origin = attributes.get("origin")
        return cls(0.0, np.datetime64(origin, "us") if origin else None, attributes.get("unit"))
