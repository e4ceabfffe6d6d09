"""From stored numbers to physical values: gaps, threshold, label map, transform, scale, floor."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .tokens import to_number

_TRANSFORMS: dict[str, Any] = {"exp": np.exp, "exp10": partial(np.power, 10.0), "none": None}
# The ends of integer types, and the marker of SGeMS.
_USUAL = {-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, -9966699}
_NINES = re.compile(r"-?9{3,}(\.9+|\.25)?|-99(\.9+)?")
# Markers for no data, such as 1e20 and 1e30, are rounded when stored as single precision.
_HUGE = 0.99e20


def finite(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"`{key}` takes a finite number, not {value!r}.")
    return float(value)


def names_colours(values: Mapping[Any, float] | None) -> bool:
    return isinstance(values, Mapping) and any(str(key).startswith("#") for key in values)


@dataclass(frozen=True)
class Conversion:
    """The user's keys that change the numbers, in the order in which they act."""

    nodata: float | Sequence[float] | None = None
    threshold: float | None = None
    values: Mapping[Any, float] | None = None
    transform: str | None = None
    scale: float | None = None
    floor: float | None = None
    fill: float | None = None

    def labels(self) -> list[float]:
        """The stored numbers that `values` names."""
        is_direct = isinstance(self.values, Mapping) and self.threshold is None
        return [*map(_label, self.values or ())] if is_direct else []

    def of(self, array: np.ndarray, net_share: np.ndarray | float = 1.0) -> np.ndarray:
        """Apply `threshold` to `floor`, giving a new float64 array in C order with NaN for gaps."""
        if self.transform is not None and self.transform not in _TRANSFORMS:
            raise unknown("transform", self.transform, _TRANSFORMS)
        with np.errstate(invalid="ignore", over="ignore"):
            result = np.array(array, dtype=np.float64, order="C")
            np.copyto(result, np.nan, where=np.ma.getmask(array))
            if self.threshold is not None:
                is_above = result > finite("threshold", self.threshold)
                np.copyto(result, is_above, where=~np.isnan(result))
            if self.values is not None:
                _relabel(result, self.values, array.dtype == np.float32 and self.threshold is None)
            if function := _TRANSFORMS[self.transform or "none"]:
                result = function(result)
            result *= net_share
            if self.scale is not None:
                result *= finite("scale", self.scale)
            if self.floor is not None:
                np.maximum(result, finite("floor", self.floor), out=result)
        return result


def _label(key: Any) -> float:
    text = str(key).strip()
    label = int(text[1:], 16) if re.fullmatch("#[0-9a-fA-F]{6}", text) else to_number(text)
    if label is None or not math.isfinite(label):
        raise InputError(f'a label in `values` is a number or a colour "#rrggbb", not {key!r}.')
    return label


def _relabel(array: np.ndarray, values: Mapping[Any, float], single: bool) -> None:
    if not isinstance(values, Mapping) or not values:
        raise InputError("`values` maps labels to values, as in values = { 0 = 1.0, 1 = 1e4 }.")
    table = {_label(key): finite(f"values.{key}", value) for key, value in values.items()}
    if len(table) < len(values):
        raise InputError("`values` gives one label twice.")
    labels = np.array(sorted(table), dtype=np.float32 if single else np.float64)
    targets = np.array([table[label] for label in sorted(table)])
    flat = array.reshape(-1)
    # In pieces, so that the temporaries stay small beside a large scan.
    for start in range(0, flat.size, 2**22):
        piece = flat[start : start + 2**22]
        at = np.searchsorted(labels, piece).clip(max=len(labels) - 1)
        known = labels[at] == piece
        if (missing := np.unique(piece[~known & ~np.isnan(piece)])).size:
            raise _unmapped(missing, names_colours(values))
        np.copyto(piece, targets[at], where=known)


def _unmapped(missing: np.ndarray, colours: bool) -> InputError:
    names = [f"#{int(v):06x}" if colours and v.is_integer() else f"{v:.9g}" for v in missing[:8]]
    more = ", ... For grey levels, set `threshold`" if missing.size > 8 else ""
    return InputError(f"`values` has no entry for the label {', '.join(names)}{more}.")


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
