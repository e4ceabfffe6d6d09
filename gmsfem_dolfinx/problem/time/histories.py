"""Functions of time alone: their values, their breaks, and their means over steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ...errors import InputError
from ...expressions.expression import Expression
from ..coefficients import call
from ..conditions import Table

# An expression is integrated on at least so many pieces, by Gauss's rule of four points.
_PIECES = 4096
# A break this close to a level, as a share of the step, is meant to lie on it.
_ON_LEVEL = 1e-9


@dataclass(frozen=True)
class Gated:
    """A well's rate, times the table or expression that opens and shuts it."""

    name: str
    rate: Any
    gate: Table | Expression

    def at_times(self, times: np.ndarray) -> np.ndarray:
        rate, gate = (values_at(self.name, one, times.ravel()) for one in (self.rate, self.gate))
        return np.where(gate != 0, rate, 0.0).reshape(times.shape)


def values_at(name: str, history: Any, times: np.ndarray) -> np.ndarray:
    """Evaluate a normalized function of time alone."""
    if isinstance(history, Gated):
        return history.at_times(times)
    if isinstance(history, Expression):
        if history.variables - {"t"}:
            raise InputError(f"{name} may depend on t only.")
        return history.at_times(times)
    if isinstance(history, Table):
        return history(times)
    if callable(history) and not isinstance(history, ufl.core.expr.Expr):
        return np.array([call(name, history, float(t)).item() for t in times])
    if isinstance(history, float):
        return np.full(len(times), history)
    raise InputError(f"{name} must be a number, an expression, a Table or a callable.")


def breaks_of(value: Any, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The times within a run at which data bend or jump, and those at which they jump."""
    if isinstance(value, Gated):
        rate, gate = breaks_of(value.rate, start, end), breaks_of(value.gate, start, end)
        return np.union1d(rate[0], gate[0]), np.union1d(rate[1], gate[1])
    if isinstance(value, Table):
        changes = np.diff(value.values, prepend=value.values[0]) != 0
        is_jump = changes & (value.interpolation == "step")
        within = (value.times > start) & (value.times < end)
        return value.times[within], value.times[within & is_jump]
    if not isinstance(value, Expression):
        return np.empty(0), np.empty(0)
    times = value.switch_times(start, end)
    if value.variables - {"t"} or not len(times):
        return times, times[: None if value.has_jumps else 0]
    nudge = 1e-11 * (end - start) + 4 * np.spacing(abs(times))
    before, after, earlier = (value.at_times(times + k * nudge) for k in (-1, 1, -3))
    return times, times[abs(after - before) > 100 * abs(before - earlier) + 1e-7 * abs(before)]


def pieces_of(times: np.ndarray, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps between `times`, cut at `breaks`: each piece's start, its length and its step."""
    step = np.searchsorted(times, breaks) - 1
    slack = _ON_LEVEL * np.diff(times)[step] + 4 * np.spacing(abs(breaks))
    is_inside = np.minimum(breaks - times[step], times[step + 1] - breaks) > slack
    edges = np.union1d(times, breaks[is_inside])
    return edges[:-1], np.diff(edges), np.searchsorted(times, edges[:-1], side="right") - 1


def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on the interval from 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def step_means(history: Table | Expression | Gated, times: np.ndarray) -> np.ndarray:
    """The mean over each step between `times`. For a table it is exact."""
    start, end = float(times[0]), float(times[-1])
    breaks = breaks_of(history, start, end)[0]
    function: Callable[[np.ndarray], np.ndarray]
    if isinstance(history, Table):
        function, (points, weights) = history, gauss_rule(1)
    else:
        function, (points, weights) = history.at_times, gauss_rule(4)
        breaks = np.union1d(breaks, np.linspace(start, end, _PIECES + 1)[1:-1])
    starts, lengths, step = pieces_of(times, breaks)
    means = function(starts[:, None] + lengths[:, None] * points) @ weights
    return np.bincount(step, means * (lengths / np.bincount(step, lengths)[step]))
