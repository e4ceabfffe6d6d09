"""Named numbers in a problem, the coefficients that are built from them, and measured data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from ..errors import InputError, unknown
from ..expressions.parametric import check_name
from .conditions import Coefficient

#: A value for each of some parameters.
type Values = Mapping[str, float]


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


@dataclass(frozen=True)
class Parameter:
    """A number that expressions may use by its name.

    An ensemble's basis serves the whole `range`, and a fit stays within it. A range above zero is
    covered evenly in the logarithm.
    """

    value: float
    range: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not _is_finite(self.value):
            raise InputError(f"A parameter's value is a finite number, not {self.value!r}.")
        object.__setattr__(self, "value", float(self.value))
        if (ends := self.range) is not None:
            ends = tuple(ends) if hasattr(ends, "__len__") else ()
            if not (len(ends) == 2 and all(map(_is_finite, ends)) and ends[0] < ends[1]):
                raise InputError(f"A range is [low, high] with low below high, not {self.range}.")
            object.__setattr__(self, "range", tuple(map(float, ends)))


@dataclass(frozen=True)
class Scaled:
    """A field or a time table times `scale`: a number, an expression, or another field."""

    field: Coefficient
    scale: Coefficient


@dataclass(frozen=True)
class Zones:
    """A field of `labels`, and the number or expression that each label stands for.

    Labels that `values` leaves out get `otherwise`, or are an error if that is None.
    """

    labels: Coefficient
    values: Mapping[Any, Coefficient]
    otherwise: float | None = None


@dataclass(frozen=True)
class Observed:
    """What was measured: a `Table`, or a number for the steady state, with its standard error."""

    data: Any
    uncertainty: float | None = None


def checked(parameters: Any) -> dict[str, Parameter]:
    """A problem's `parameters`, each as a `Parameter`."""
    if not isinstance(parameters, Mapping):
        raise InputError("parameters must be a dict from names to numbers or Parameters.")
    for name in parameters:
        check_name(name)
    return {k: v if isinstance(v, Parameter) else Parameter(v) for k, v in parameters.items()}


def changed(parameters: Any, changes: Any) -> dict[str, Parameter]:
    """Give some parameters other values, in their old ranges. A `Parameter` replaces or adds."""
    result, new = checked(parameters), checked(changes)
    for name, one in new.items():
        if result and not isinstance(changes[name], Parameter):
            if name not in result:
                raise unknown("parameter", name, result)
            new[name] = replace(result[name], value=one.value)
    return result | new


def values_of(parameters: Any) -> dict[str, float]:
    return {name: one.value for name, one in checked(parameters).items()}


def sample_values(name: str, sample: Any, parameters: Any) -> dict[str, float]:
    """The values that a sample of this name gives to some of the `parameters`, checked."""
    try:
        if not isinstance(sample, Mapping) or (sample and not parameters):
            raise InputError(
                "A sample is a problem, or values for some of the problem's parameters."
            )
        values = changed(parameters, sample)
    except InputError as error:
        raise InputError(f"Sample {name}: {error}") from None
    return {key: values[key].value for key in sample}
