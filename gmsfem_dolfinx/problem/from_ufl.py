"""A UFL formula in the coordinates, as an `Expression` that can be evaluated at any point."""

from typing import Any

import dolfinx
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices

from ..expressions.expression import Expression
from ..expressions.tree import FUNCTIONS, ZERO, Node, number

_ROWS = {
    "Sum": ("sum", "+"),
    "Product": ("product", "*"),
    "Division": ("product", "/"),
    "Power": ("power", "**"),
    "AndCondition": ("and", "and"),
    "OrCondition": ("or", "or"),
    "LT": ("comparison", "<"),
    "LE": ("comparison", "<="),
    "GT": ("comparison", ">"),
    "GE": ("comparison", ">="),
    "EQ": ("comparison", "=="),
    "NE": ("comparison", "!="),
}
_RENAMED = {"Conditional": "where", "MinValue": "min", "MaxValue": "max", "Ln": "log"}


class _NoFormula(Exception):
    pass


def as_expression(value: Any) -> Expression | None:
    """Convert a formula, with its Constants as they are now. Give None if it holds a field."""
    try:
        return Expression(_node(expand_indices(expand_derivatives(value))))
    except (_NoFormula, ValueError, RecursionError):
        return None


def _node(value: Any, index: tuple[int, ...] = ()) -> Node:
    name = type(value).__name__
    if isinstance(value, classes.Indexed):
        return _node(value.ufl_operands[0], tuple(map(int, value.ufl_operands[1])))
    if isinstance(value, classes.SpatialCoordinate):
        return Node("xyz"[index[0]])
    if isinstance(value, dolfinx.fem.Constant):
        return number(float(value.value[index]))
    if isinstance(value, classes.ScalarValue | classes.Zero):
        return number(float(value))
    if name == "NotCondition":
        return Node("comparison", (_node(value.ufl_operands[0]), ZERO), ("==",))
    if name in _ROWS:
        return Node(_ROWS[name][0], tuple(map(_node, value.ufl_operands)), _ROWS[name][1:])
    if (function := _RENAMED.get(name, name.lower())) in FUNCTIONS:
        return Node(function, tuple(map(_node, value.ufl_operands)))
    raise _NoFormula
