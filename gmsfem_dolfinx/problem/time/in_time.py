"""Recognize data that depend on time: callables of t alone, and UFL expressions in a Constant."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.classes import Constant, Division, FormArgument, GeometricQuantity, Product, Sum
from ufl.corealg.traversal import traverse_unique_terminals

from ...expressions.separation import MAX_TERMS

_NAMES_OF_TIME = ("t", "time")


@dataclass(frozen=True)
class OfTime:
    """A function of time alone."""

    function: Callable[[float], Any]

    def __call__(self, t: float) -> Any:
        return self.function(t)


def arguments_of(function: Callable[..., Any]) -> tuple[list[str], int]:
    """The names of a callable's arguments, and how many of them it needs."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        return [], 0
    needed = [p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters.values()]
    return list(parameters), sum(needed)


def takes_time_alone(function: Callable[..., Any]) -> bool:
    """Whether a callable's one argument is named for time, and is not used as the points."""
    names, needed = arguments_of(function)
    if needed > 1 or not names or names[0] not in _NAMES_OF_TIME:
        return False
    try:
        with np.errstate(all="ignore"):
            return np.size(function(1.0)) == 1
    except Exception as error:
        return not isinstance(error, TypeError | IndexError | AttributeError)


def holds(expression: Any, time: Any) -> bool:
    return any(terminal is time for terminal in traverse_unique_terminals(expression))


def holds_zero_constant(value: Any) -> bool:
    """Whether a formula has a Constant that its author may have meant as the time."""
    return isinstance(value, ufl.core.operator.Operator) and any(
        isinstance(terminal, dolfinx.fem.Constant)
        and terminal.ufl_shape == ()
        and not terminal.value
        for terminal in traverse_unique_terminals(value)
    )


def _varies_in_space(expression: Any) -> bool:
    return any(
        isinstance(terminal, FormArgument | GeometricQuantity)
        or (isinstance(terminal, Constant) and terminal.ufl_shape != ())
        for terminal in traverse_unique_terminals(expression)
    )


class UflInTime:
    """A UFL expression in which the Constant `time` stands for t. That one is never changed."""

    def __init__(self, expression: Any, time: dolfinx.fem.Constant, mesh: dolfinx.mesh.Mesh):
        self._time = dolfinx.fem.Constant(mesh, 0.0)
        self._expression = ufl.replace(expression, {time: self._time})

    def at(self, t: float) -> Any:
        """The expression at one time, until this is called again."""
        self._time.value[...] = t
        return self._expression

    def of_time(self) -> OfTime | None:
        """The same function, if it is constant in space."""
        return None if _varies_in_space(self._expression) else self._of_time(self._expression)

    def separate(self) -> list[tuple[OfTime, Any]] | None:
        """Pairs (g of t alone, h of space alone) that add up to it, if its form shows them."""
        pairs = self._pairs(self._expression) if self._expression.ufl_shape == () else None
        return None if pairs is None else [(self._of_time(g), h) for g, h in pairs]

    def _of_time(self, expression: Any) -> OfTime:
        expression = ufl.as_ufl(expression)
        constants = [c for c in traverse_unique_terminals(expression) if isinstance(c, Constant)]
        values = {constant: float(constant) for constant in constants}

        def value(t: float) -> float:
            try:
                return float(expression((), values | {self._time: t}))
            except (ArithmeticError, ValueError):
                return np.nan

        return OfTime(value)

    def _pairs(self, node: Any) -> list[tuple[Any, Any]] | None:
        if not holds(node, self._time):
            return [(1.0, node)]
        if not _varies_in_space(node):
            return [(node, 1.0)]
        if not isinstance(node, Sum | Product | Division):
            return None
        left, right = map(self._pairs, node.ufl_operands)
        if left is None or right is None or len(left) * len(right) > MAX_TERMS:
            return None
        if isinstance(node, Sum):
            return left + right
        if isinstance(node, Product):
            return [(g * p, h * q) for g, h in left for p, q in right]
        return [(g / right[0][0], h / right[0][1]) for g, h in left] if len(right) == 1 else None
