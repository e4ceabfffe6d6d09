"""Write a coefficient as Σ g_q(parameters) · h_q, with fields h_q that use no parameter.

Matrices and loads are linear in the coefficients, so each h_q has to be projected only once.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from ..expressions.expression import Expression
from ..expressions.parametric import by_parameters, parameters_in
from ..expressions.tree import ONE, Node
from .conditions import Coefficient, Condition, Leakage
from .earlier import is_steady
from .parameters import Scaled, Zones

type Term = tuple[Node, Coefficient]


class NotAffine(Exception):
    """No such sum is seen. The argument names the data, for a note to the user."""


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str) and not is_steady(value):
        yield value
    elif isinstance(value, Scaled | Zones | Leakage | Condition.__value__) and is_dataclass(value):
        yield from _texts([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping | list | tuple):
        for one in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(one)


def used_in(value: Any, names: Collection[str]) -> set[str]:
    """The parameters that a coefficient, a condition or a list of them depends on."""
    return {name for text in _texts(value) for name in parameters_in(text, names)}


def terms_of(label: str, value: Coefficient, names: Collection[str]) -> list[Term]:
    """Split a coefficient into its pairs (g, h). A list stands for the components of κ."""
    if not used_in(value, names):
        return [(ONE, value)]
    if isinstance(value, str):
        if (pairs := by_parameters(value, names)) is None:
            raise NotAffine(label)
        return [(g, Expression(h)) for g, h in pairs]
    if isinstance(value, Scaled):
        return _products(label, value.field, value.scale, names, Scaled)
    if isinstance(value, Zones):
        if used_in(value.labels, names):
            raise NotAffine(label)
        parts = _grouped(label, value.values, names)
        found: list[Term] = [(g, Zones(value.labels, part, 0.0)) for g, part in parts]
        rest = Zones(value.labels, dict.fromkeys(value.values, 0.0), value.otherwise)
        return found + [(ONE, rest)] * bool(value.otherwise)
    if isinstance(value, Mapping):
        return [(g, dict.fromkeys(value, 0.0) | part) for g, part in _grouped(label, value, names)]
    zeros = [[0.0] * len(one) if isinstance(one, list | tuple) else 0.0 for one in value]
    parts = _grouped(label, dict(enumerate(value)), names)
    return [(g, [part.get(k, zero) for k, zero in enumerate(zeros)]) for g, part in parts]


def load_terms(label: str, value: Coefficient, names: Collection[str]) -> list[Term]:
    """Split a load into its pairs (g, h). A list stands for a sum of products in t and x."""
    if not isinstance(value, list | tuple):
        return terms_of(label, value, names)
    return [term for pair in value for term in _products(label, *pair, names, lambda *h: [h])]  # type: ignore[call-arg]


def _products(
    label: str, first: Coefficient, second: Coefficient, names: Collection[str], joined: Callable
) -> list[Term]:
    return [
        (g if k == ONE else k if g == ONE else Node("product", (g, k), ("*",)), joined(h, j))
        for g, h in terms_of(label, first, names)
        for k, j in terms_of(label, second, names)
    ]


def _grouped(
    label: str, parts: Mapping[Any, Coefficient], names: Collection[str]
) -> list[tuple[Node, dict[Any, Coefficient]]]:
    """For each g, the h of those parts that have a term with it."""
    groups: dict[tuple[Node, int], dict[Any, Coefficient]] = {}
    for key, value in parts.items():
        for g, h in terms_of(label, value, names):
            repeats = sum(key in group for (other, _), group in groups.items() if other == g)
            groups.setdefault((g, repeats), {})[key] = h
    return [(g, group) for (g, _), group in groups.items()]
