"""The tree behind an expression, and its value on arrays."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

CONSTANTS = {"pi": math.pi, "e": math.e}
VARIABLES = ("x", "y", "z", "t")


def _elementwise(function: Callable[[float], float]) -> Callable[..., Any]:
    return np.vectorize(function, otypes=[np.float64])


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("abs", "sqrt", "exp", "log", "log10", "floor", "ceil", "sign", *_TRIGONOMETRIC)

#: name -> (function, number of arguments); None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    "where": (np.where, 3),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "hypot": (lambda *values: reduce(np.hypot, values), None),
    **{name: (getattr(np, name), 1) for name in _PLAIN},
    **{
        prefix + name: (getattr(np, "arc" + name), 1)
        for prefix in ("a", "arc")
        for name in _TRIGONOMETRIC
    },
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "erf": (_elementwise(math.erf), 1),
    "erfc": (_elementwise(math.erfc), 1),
}

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "**": np.power,
    "and": np.logical_and,
    "or": np.logical_or,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


@dataclass(frozen=True)
class Node:
    """A number, a variable, a function of `operands`, or a row of them joined by `operators`.

    `kind` is "number", "parameter", a variable's or function's name, "negative", or the kind of
    row: "sum", "product", "remainder", "power", "comparison", "and", "or". Rows are flat, so that a
    long sum costs no recursion depth.
    """

    kind: str
    operands: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()
    value: float = 0.0
    #: Of a parameter.
    name: str = ""

    @cached_property
    def variables(self) -> frozenset[str]:
        if self.kind in (*VARIABLES, "parameter"):
            return frozenset([self.name if self.kind == "parameter" else self.kind])
        return frozenset().union(*(operand.variables for operand in self.operands))

    @cached_property
    def size(self) -> int:
        """The number of nodes that an evaluation visits."""
        return 1 + sum(operand.size for operand in self.operands)

    @cached_property
    def text(self) -> str:
        if self.kind == "number":
            return repr(self.value).removesuffix(".0").replace("inf", "1e999")
        if self.name or self.kind in VARIABLES:
            return self.name or self.kind
        if self.kind in FUNCTIONS:
            return f"{self.kind}({', '.join(operand.text for operand in self.operands)})"
        first, *rest = (
            f"({operand.text})" if operand.operators or operand.kind == "negative" else operand.text
            for operand in self.operands
        )
        if self.kind == "negative":
            return f"-{first}"
        return first + "".join(f" {a} {b}" for a, b in zip(self.operators, rest, strict=True))


def number(value: float) -> Node:
    return Node("number", value=value)


ZERO, ONE = number(0.0), number(1.0)


def evaluate(node: Node, variables: Mapping[str, Any]) -> np.ndarray:
    """The value in float64. Overflow and undefined results give inf and NaN, silently."""
    with np.errstate(all="ignore"):
        return _walk(node, variables)


def _walk(node: Node, variables: Mapping[str, Any]) -> np.ndarray:
    # A generator, so that a sum of hundreds of terms holds two arrays and not hundreds.
    values = (_walk(operand, variables) for operand in node.operands)
    result: Any
    if node.kind == "number":
        result = node.value
    elif node.name or node.kind in VARIABLES:
        result = variables[node.name or node.kind]
    elif node.kind in FUNCTIONS:
        result = FUNCTIONS[node.kind][0](*values)
    elif node.kind == "negative":
        result = -next(values)
    elif node.kind == "comparison":
        result, left = True, next(values)
        for symbol, right in zip(node.operators, values, strict=True):
            result, left = result & _OPERATORS[symbol](left, right), right
    else:
        result = next(values)
        for symbol, right in zip(node.operators, values, strict=True):
            result = _OPERATORS[symbol](result, right)
    return np.asarray(result, dtype=np.float64)
