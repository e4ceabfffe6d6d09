"""Find the times at which an expression jumps or bends."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from .tree import Node, evaluate

_STEPWISE = ("comparison", "and", "or", "floor", "ceil", "sign")
# The first look has so many times. A switch that flips and flips back between two of them is found
# only if another lies there, as with abs(t - 5) < 1e-6.
_SAMPLES = 2**16
_MOST_SWITCHES = 2_000_000


def _nodes(node: Node, variables: str = "t") -> Iterator[Node]:
    if not node.variables.isdisjoint(variables):
        yield node
        for operand in node.operands:
            yield from _nodes(operand, variables)


def has_jumps(tree: Node, variables: str) -> bool:
    """Whether any of the `variables` enters through a comparison, a rounding or a remainder."""
    return any(
        node.kind in (*_STEPWISE, "remainder")
        or (node.kind == "where" and not node.operands[0].variables.isdisjoint(variables))
        for node in _nodes(tree, variables)
    )


def _branches(node: Node, t: np.ndarray) -> list[np.ndarray]:
    """Numbers that stay the same for as long as this node is a smooth function of its operands."""
    values = [np.broadcast_to(evaluate(one, {"t": t}), t.shape) for one in node.operands]
    if node.kind == "comparison":
        return [left < right for left, right in zip(values, values[1:], strict=False)]
    if node.kind in ("floor", "ceil"):
        return [evaluate(node, {"t": t})]
    if node.kind in ("abs", "sign"):
        return [values[0] > 0]
    if node.kind in ("min", "max"):
        return [np.argmin(values, axis=0), np.argmax(values, axis=0)]
    return [np.floor(values[0] / divisor) for divisor in values[1:]]


def switch_times(tree: Node, start: float, end: float) -> np.ndarray:
    """Where, between two times, a part of the expression that is in t alone changes its branch."""
    kinds = ("comparison", "floor", "ceil", "sign", "abs", "min", "max", "remainder")
    switches = {n.text: n for n in _nodes(tree) if n.kind in kinds and n.variables == {"t"}}

    @np.errstate(all="ignore")
    def branches(t: np.ndarray) -> np.ndarray:
        found = [one for node in switches.values() for one in _branches(node, t)]
        return np.nan_to_num(np.array(found, float))

    samples, found = _SAMPLES, np.empty(0)
    while switches:
        # Uneven, so that no period can hide between them.
        uneven = np.arange(1, samples) + 0.4 * np.sin(np.arange(1, samples) ** 2.0)
        t = start + (end - start) * np.concatenate([[0], uneven / samples, [1]])
        low, high, seen = t[:-1], t[1:], branches(t)
        below, above = seen[:, :-1], seen[:, 1:]
        for _ in range(50):
            differ = (below != above).any(axis=0)
            low, high, below, above = low[differ], high[differ], below[:, differ], above[:, differ]
            if len(low) > _MOST_SWITCHES:
                raise InputError(
                    f"{tree.text[:80]!r} jumps over {_MOST_SWITCHES:,} times in the run."
                )
            middle = (low + high) / 2
            seen = branches(middle)
            low, high = np.append(low, middle), np.append(middle, high)
            below, above = np.hstack([below, seen]), np.hstack([seen, above])
        differ = (below != above).any(axis=0)
        # Of two neighboring numbers, the rounder one is the time that was meant.
        found = np.unique(np.where(np.round(low, 10) == low, low, high)[differ])
        if 8 * len(found) < samples:
            break
        samples = 16 * len(found)
    return found[(found > start) & (found < end)]
