"""Numbers that stand for "no data": those that are declared, and those that look like it."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError

# The ends of integer types, and the marker of SGeMS.
_USUAL = {-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, -9966699}
_NINES = re.compile(r"-?9{3,}(\.9+|\.25)?|-99(\.9+)?")
# Markers for no data, such as 1e20 and 1e30, are rounded when stored as single precision.
_HUGE = 0.99e20


def markers_of(given: Any) -> list[float]:
    """The `nodata` key as a list."""
    markers = list(given) if isinstance(given, list | tuple) else [given] * (given is not None)
    if not all(isinstance(one, Real) and not isinstance(one, bool) for one in markers):
        raise InputError(f"`nodata` is a number or a list of numbers, not {given!r}.")
    return markers


def matches(array: np.ndarray, markers: Iterable[float]) -> np.ndarray:
    """Where an array holds a marker. Files round large ones in many ways, such as 3.40282e38."""
    array, found = np.ma.getdata(array), np.zeros(array.shape, bool)
    for marker in map(float, markers):
        with np.errstate(over="ignore", invalid="ignore"):
            if np.isnan(marker):
                found |= np.isnan(array)
            elif _HUGE < abs(marker) < np.inf:
                found |= abs(array / np.float64(marker) - 1) < 1e-4
            else:
                found |= array == (marker if array.dtype.kind == "f" else np.float64(marker))
    return found


def masked(array: np.ndarray, markers: Iterable[float]) -> np.ndarray:
    """The array with its markers masked, or the plain array if it holds none."""
    missing = matches(array, markers) | np.ma.getmask(array)
    return np.ma.MaskedArray(array, missing) if missing.any() else np.ma.getdata(array)


def suspect(array: np.ndarray) -> str | None:
    """A warning if the lowest or the highest number looks like a marker that is not declared."""
    data = np.ma.compressed(array) if np.ma.isMaskedArray(array) else array
    if not data.size or data.dtype.itemsize == 1:
        return None
    for end in (np.fmin.reduce(data, axis=None), np.fmax.reduce(data, axis=None)):
        value, is_huge = float(end), _HUGE < abs(float(end)) < np.inf
        if not (is_huge or value in _USUAL or _NINES.fullmatch(f"{value:.7g}")):
            continue
        others = data[data != end].astype(float)
        nearest = np.fmin.reduce(abs(others - value), initial=np.inf)
        # A marker stands apart from the data. A negative one needs less room to be noticed.
        if others.size and nearest > abs(value) * (0.9999 if is_huge else 0.9 - 0.4 * (value < 0)):
            shown = f"{value:.{6 if is_huge else 10}g}"
            return (
                f"{data.size - others.size:,} of its cells hold {shown}, which looks like a marker "
                f"for no data, but is read as a value. Set nodata = {shown} if it is a marker, or "
                "nodata = [] if it is not."
            )
    return None
