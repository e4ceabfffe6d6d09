"""Expressions that use named parameters: their values, and their form Σ g(parameters) · h."""

import keyword
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from ..errors import InputError
from .parser import parse
from .separation import separate
from .tree import CONSTANTS, FUNCTIONS, ONE, VARIABLES, Node, number


def check_name(name: object) -> None:
    if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
        raise InputError(
            f"A parameter's name is made of letters, digits and _, as in k_sand; not {name!r}."
        )
    if name in (*VARIABLES, *CONSTANTS, *FUNCTIONS) or keyword.iskeyword(name):
        raise InputError(f"{name!r} has a meaning in expressions. Give the parameter another name.")


def _with_leaves(node: Node, changed: Callable[[Node], Node]) -> Node:
    if not node.operands:
        return changed(node)
    return replace(node, operands=tuple(_with_leaves(one, changed) for one in node.operands))


def with_values(text: str, values: Mapping[str, float]) -> Node:
    """The tree of `text`, with a number in place of each parameter."""
    tree = parse(text, values)
    if tree.variables <= set(VARIABLES):
        return tree
    return _with_leaves(tree, lambda leaf: number(values[leaf.name]) if leaf.name else leaf)


def parameters_in(text: str, names: Collection[str]) -> frozenset[str]:
    return parse(text, names).variables - set(VARIABLES)


def by_parameters(text: str, names: Collection[str]) -> list[tuple[Node, Node]] | None:
    """Pairs (g in the parameters, h in x, y, z and t) with text = Σ g h, if any are seen."""
    if (tree := parse(text, names)).variables <= set(VARIABLES):
        return [(ONE, tree)]

    # `separate` parts t from all else. So the parameters pose as t, and t as a coordinate.
    def disguised(leaf: Node) -> Node:
        if leaf.name:
            return Node("t", name=leaf.name)
        return Node("x", name="t") if leaf.kind == "t" else leaf

    def revealed(leaf: Node) -> Node:
        if leaf.name == "t":
            return Node("t")
        return Node("parameter", name=leaf.name) if leaf.name else leaf

    pairs = separate(_with_leaves(tree, disguised))
    return pairs and [(_with_leaves(g, revealed), _with_leaves(h, revealed)) for g, h in pairs]
