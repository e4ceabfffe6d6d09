"""The times of a netCDF variable that holds a series of maps, such as monthly recharge."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..compressed import unpacked
from ..contents import find_name
from ..formats import find_format
from ..headings import unit_of_time
from ..limits import reading
from ..sheets.dates import read_dates
from ..sheets.time_column import Times
from .dimensions import dimension_role
from .netcdf import read_variables
from .variables import Variable

_SECONDS_IN = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400}
_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")


def starts_of_periods(path: Path, name: str | None) -> tuple[Times, str] | None:
    """When each map begins to hold, and the `axes` that read them all. None if it is no series."""
    with reading(path):
        if find_format(path, None, None) != "hdf5":
            return None
        with unpacked(path) as plain:
            variables = read_variables(plain)
            fields = [key for key, one in variables.items() if len(one.shape) > 2]
            fields = fields if name is None else [find_name(name, variables)]
            if len(fields) != 1 or len((field := variables[fields[0]]).shape) != 3:
                return None
            roles = [dimension_role(one, variables) for one in field.dimensions]
            if "t" not in roles or field.shape[k := roles.index("t")] == 1:
                return None
            clock = variables.get(field.dimensions[k])
            if clock is None or not (
                clock.text("units") or field.dimensions[k].lower() in ("t", "time")
            ):
                return None
            free = iter([axis for axis in "yx" if axis not in roles])
            axes = "".join("z" if role == "t" else role or next(free) for role in roles)
            return _times(clock, variables.get(clock.text("bounds"))), axes


def _times(clock: Variable, bounds: Variable | None) -> Times:
    numbers = bounds.unpacked(bounds.load()).min(axis=1) if bounds else clock.unpacked(clock.load())
    unit, _, origin = clock.text("units").partition(" since ")
    if not (np.diff(numbers) > 0).all():
        raise InputError("its times must increase.")
    if not origin:
        return Times(numbers, unit_of_time(f"time ({unit})"))
    seconds = _SECONDS_IN.get(unit_of_time(f"time ({unit})") or "")
    if seconds is None or clock.text("calendar").lower() not in _CALENDARS:
        raise InputError(
            f"its times count {unit} in the calendar {clock.text('calendar') or 'standard'!r}. "
            "Only seconds to days in the standard calendar are read."
        )
    # As in "2000-1-1 0:0:0".
    origin = re.sub(r"(?<=:)(\d)(?!\d)", r"0\1", origin.strip())
    dates = read_dates({1: origin}, "ymd")[0][0] + np.rint(numbers * seconds).astype("m8[s]")
    months = dates.astype("M8[M]")
    if not bounds and (np.diff(months) == np.timedelta64(1, "M")).all():
        # A month's mean is dated on its first day, in its middle or at its end.
        dates = months.astype("M8[us]")
    return Times(dates)
