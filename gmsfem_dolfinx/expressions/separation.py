"""Write an expression as Σ g_k(t) h_k(x), so that its load is projected once and not each step."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from .intervals import bounds
from .tree import ONE, ZERO, Node, evaluate

# With more terms, it is cheaper to evaluate the whole expression at every level.
MAX_TERMS = 32
_MAX_POWER = 4  # multiplying out higher powers of a sum loses digits to cancellation
_MAX_SIZE = 200_000  # nodes in all terms; multiplying out copies subtrees
_MAX_EXPONENT = 50.0  # with both factors below exp(50), one that underflows hides nothing
_ANYWHERE = dict.fromkeys("xyz", (-math.inf, math.inf)) | {"t": (0.0, math.inf)}

type _Factors = tuple[tuple[str, Node], ...]  # ("*" or "/", factor)


class _Inseparable(Exception):
    pass


@dataclass(frozen=True)
class _Term:
    """A product. Constants go with `space`, so that 2 sin(t) and sin(t) have the same `time`."""

    time: _Factors = ()
    space: _Factors = ()


def separate(node: Node) -> list[tuple[Node, Node]] | None:
    """Pairs (g, h) whose products add up to `node` for t ≥ 0, or None if none are found."""
    try:
        return [(_join(term.time), _join(term.space)) for term in _terms(node)]
    except _Inseparable:
        return None


def _terms(node: Node) -> list[_Term]:
    if "t" not in node.variables:
        return [_Term(space=_factor(node))]
    if node.kind == "negative":
        return _negate(_terms(node.operands[0]))
    if node.kind == "product":
        product = [_Term()]
        for symbol, operand in zip(("*", *node.operators), node.operands, strict=True):
            factor = _terms(operand)
            product = _multiply(product, factor if symbol == "*" else _reciprocal(factor))
        return product
    if node.variables == {"t"}:
        return [_Term(time=_factor(node))]
    match node.kind, node.operands:
        case "sum", operands:
            return _merge(
                term
                for symbol, operand in zip(("+", *node.operators), operands, strict=True)
                for term in (_terms(operand) if symbol == "+" else _negate(_terms(operand)))
            )
        case ("exp", (exponent,)) | ("power", (Node("number", value=math.e), exponent)):
            return _exponential(_terms(exponent))
        case "power", (base, exponent) if not exponent.variables:
            return _power(_terms(base), exponent)
        case "where", (condition, if_true, if_false):
            return _select(condition, _terms(if_true), _terms(if_false))
        case "and", _:
            return _select(node, [_Term()], _terms(ZERO))
    raise _Inseparable


def _factor(node: Node) -> _Factors:
    return () if node == ONE else (("*", node),)


def _join(factors: _Factors) -> Node:
    if not factors or factors[0][0] == "/":
        factors = (("*", ONE), *factors)
    symbols, operands = zip(*factors, strict=True)
    return Node("product", operands, symbols[1:]) if symbols[1:] else operands[0]


def _add(operands: list[Node]) -> Node:
    if len(operands) < 2:
        return operands[0] if operands else ZERO
    return Node("sum", tuple(operands), ("+",) * (len(operands) - 1))


def _all_of(conditions: list[Node]) -> Node:
    if len(conditions) == 1:
        return conditions[0]
    return Node("and", tuple(conditions), ("and",) * (len(conditions) - 1))


def _merge(terms: Iterable[_Term]) -> list[_Term]:
    """Add up the terms that have the same factors in time, in whatever order."""
    groups: dict[tuple[tuple[str, str], ...], list[_Term]] = {}
    size = 0
    for term in terms:
        size += sum(factor.size for _, factor in term.time + term.space)
        if size > _MAX_SIZE:
            raise _Inseparable
        key = tuple(sorted((symbol, factor.text) for symbol, factor in term.time))
        groups.setdefault(key, []).append(term)
        if len(groups) > MAX_TERMS:
            raise _Inseparable
    return [
        _Term(group[0].time, _factor(_add([_join(term.space) for term in group])))
        if len(group) > 1
        else group[0]
        for group in groups.values()
    ]


def _negate(terms: list[_Term]) -> list[_Term]:
    return [_Term(term.time, _factor(Node("negative", (_join(term.space),)))) for term in terms]


def _multiply(left: list[_Term], right: list[_Term]) -> list[_Term]:
    return _merge(_Term(a.time + b.time, a.space + b.space) for a in left for b in right)


def _reciprocal(terms: list[_Term]) -> list[_Term]:
    if len(terms) > 1:
        raise _Inseparable

    def flip(factors: _Factors) -> _Factors:
        return tuple(("/" if symbol == "*" else "*", factor) for symbol, factor in factors)

    return [_Term(flip(terms[0].time), flip(terms[0].space))]


def _power(terms: list[_Term], exponent: Node) -> list[_Term]:
    value = float(evaluate(exponent, {}))
    if not value.is_integer() or abs(value) > _MAX_POWER:
        raise _Inseparable
    result = [_Term()]
    for _ in range(int(abs(value))):
        result = _multiply(result, terms if value > 0 else _reciprocal(terms))
    return result


def _select(condition: Node, if_true: list[_Term], if_false: list[_Term]) -> list[_Term]:
    """The terms of where(condition, ...).

    The condition goes into the factors as a `where` and not as a product with 0 or 1, because it
    often guards against a division by zero.
    """
    in_time = condition.variables == {"t"}
    if "t" in condition.variables and not in_time:
        if condition.kind != "and":
            raise _Inseparable
        times = [part for part in condition.operands if part.variables == {"t"}]
        places = [part for part in condition.operands if "t" not in part.variables]
        if len(times) + len(places) < len(condition.operands):
            raise _Inseparable
        return _select(_all_of(times), _select(_all_of(places), if_true, if_false), if_false)

    def guard(term: _Term, holds: bool) -> _Term:
        value = _join(term.time if in_time else term.space)
        branches = (value, ZERO) if holds else (ZERO, value)
        guarded = _factor(Node("where", (condition, *branches)))
        return _Term(guarded, term.space) if in_time else _Term(term.time, guarded)

    zero = _terms(ZERO)
    guarded = [guard(term, True) for term in if_true if if_true != zero]
    guarded += [guard(term, False) for term in if_false if if_false != zero]
    return _merge(guarded) or zero


def _exponential(terms: list[_Term]) -> list[_Term]:
    """exp(a(t) + b(x)) as exp(a) exp(b), if neither factor can overflow on any domain."""
    if any(term.time and _join(term.space).variables for term in terms):
        raise _Inseparable
    in_time = _add([_join(term.time + term.space) for term in terms if term.time])
    in_space = _add([_join(term.space) for term in terms if not term.time])
    if not all(bounds(part, _ANYWHERE)[1] <= _MAX_EXPONENT for part in (in_time, in_space)):
        raise _Inseparable
    time, space = (_factor(Node("exp", (part,))) for part in (in_time, in_space))
    return [_Term(time, space)]
