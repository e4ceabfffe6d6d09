"""Bounds on an expression over boxes, by interval arithmetic. They hold, but may be wide."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from .tree import FUNCTIONS, VARIABLES, Node, evaluate

#: The lowest and the highest value, as numbers or as arrays with an entry per box.
type Interval = tuple[Any, Any]


def bounds(node: Node, box: Mapping[str, Interval]) -> Interval:
    """Bound `node` for variables within `box`. Where nothing is known, the bounds are infinite."""
    with np.errstate(all="ignore"):
        low, high = _unguarded(node, box)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _unguarded(node: Node, box: Mapping[str, Interval]) -> Interval:
    kind = node.kind
    if not node.variables:
        return (evaluate(node, {}),) * 2
    if kind in VARIABLES:
        return box[kind]
    parts = [bounds(operand, box) for operand in node.operands]
    if kind == "negative":
        return -parts[0][1], -parts[0][0]
    if kind == "comparison":
        holds = map(_compare, parts, node.operators, parts[1:])
        return reduce(lambda a, b: _combine(a, "and", b), holds)
    if node.operators:
        result = parts[0]
        for symbol, part in zip(node.operators, parts[1:], strict=True):
            result = _combine(result, symbol, part)
        return result
    return _function(kind, parts)


def _function(name: str, parts: list[Interval]) -> Interval:
    function = FUNCTIONS[name][0]
    if name == "where":
        (always, ever), yes, no = _truth(parts[0]), parts[1], parts[2]
        either = np.minimum(yes[0], no[0]), np.maximum(yes[1], no[1])
        low, high = (np.where(always, yes[k], np.where(ever, either[k], no[k])) for k in (0, 1))
        return low, high
    if name in ("abs", "hypot", "cosh"):
        parts = [*map(_magnitude, parts)]
    if name in ("sin", "cos"):
        return _sine(*(end + np.pi / 2 * (name == "cos") for end in parts[0]))
    low, high = (function(*(part[end] for part in parts)) for end in (0, 1))
    if name == "tan":
        return _unless((low > high) | ~(parts[0][1] - parts[0][0] < np.pi), (low, high))
    if name.endswith("tan2"):
        corners = [function(y, x) for y in parts[0] for x in parts[1]]
        is_cut = (parts[0][0] <= 0) & (parts[0][1] >= 0) & (parts[1][0] <= 0)
        return _hull([np.where(is_cut, end, c) for c in corners for end in (-np.pi, np.pi)])
    # All the others are monotone.
    return (high, low) if name in ("erfc", "acos", "arccos") else (low, high)


def _combine(left: Interval, symbol: str, right: Interval) -> Interval:
    (a, b), (c, d) = left, right
    if symbol == "+":
        return a + c, b + d
    if symbol == "-":
        return a - d, b - c
    if symbol == "*":
        return _hull([np.where((p == 0) | (q == 0), 0, p * q) for p in left for q in right])
    if symbol == "/":
        return _combine(left, "*", _unless((c <= 0) & (d >= 0), (1 / d, 1 / c)))
    if symbol == "**":
        is_whole = (c == d) & (c % 1 == 0)
        is_even = is_whole & (c % 2 == 0)
        bases = [np.where(is_even, *ends) for ends in zip(_magnitude(left), left, strict=True)]
        is_safe = (bases[0] >= 0) | (is_whole & ((c > 0) | (b < 0)))
        return _unless(~is_safe, _hull([p**q for p in bases for q in right]))
    if symbol == "%":
        is_one_turn = (c == d) & (np.floor(a / c) == np.floor(b / c))
        low = np.where(is_one_turn, a % c, np.minimum(c, 0))
        high = np.where(is_one_turn, b % c, np.maximum(d, 0))
        return low, high
    join = np.minimum if symbol == "and" else np.maximum
    low, high = map(join, _truth(left), _truth(right))
    return low, high


def _compare(left: Interval, symbol: str, right: Interval) -> Interval:
    (a, b), (c, d) = (right, left) if symbol[0] == ">" else (left, right)
    if symbol in ("==", "!="):
        same, may = (a == d) & (b == c), (a <= d) & (c <= b)
        return (1.0 * same, 1.0 * may) if symbol == "==" else (1.0 - may, 1.0 - same)
    less = np.less_equal if symbol[-1] == "=" else np.less
    return 1.0 * less(b, c), 1.0 * less(a, d)


def _truth(value: Interval) -> Interval:
    return _compare(value, "!=", (0.0, 0.0))


def _magnitude(value: Interval) -> Interval:
    low, high = value
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _sine(start: Any, end: Any) -> Interval:
    def reaches(angle: float) -> Any:
        return np.ceil((start - angle) / (2 * np.pi)) <= (end - angle) / (2 * np.pi)

    low, high = _hull([np.sin(start), np.sin(end)])
    return np.where(reaches(-np.pi / 2), -1.0, low), np.where(reaches(np.pi / 2), 1.0, high)


def _hull(values: list[Any]) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _unless(is_unknown: Any, value: Interval) -> Interval:
    return np.where(is_unknown, -np.inf, value[0]), np.where(is_unknown, np.inf, value[1])
