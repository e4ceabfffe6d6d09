"""Arithmetic in x, y, z and t, written as text."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .intervals import bounds
from .jumps import has_jumps, switch_times
from .parser import parse
from .separation import separate
from .tree import Node, evaluate, number

# A run asks for the same times again for each of its grids.
_switch_times = lru_cache(64)(switch_times)


class Expression:
    """A formula such as ``"sin(pi*t) * exp(-x/100)"``.

    It may hold numbers, x, y, z, t, pi and e; ``+ - * / %`` and ``**`` or ``^``; comparisons and
    ``and``, ``or``, ``not``, which give 0 or 1; and the functions in `tree.FUNCTIONS`.
    The limits on its size are in `parser`. All arithmetic is in float64. Overflow and
    undefined results give inf and NaN without a warning, so callers check what they get.
    """

    def __init__(self, text: str | Node) -> None:
        self._tree = text if isinstance(text, Node) else parse(text)
        self.text = text.text if isinstance(text, Node) else text

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    @property
    def variables(self) -> frozenset[str]:
        """Those of "x", "y", "z" and "t" that appear."""
        return self._tree.variables

    def __call__(self, x: ArrayLike, t: float = 0.0) -> np.ndarray:
        """The n values at points `x` of shape (3, n), as `Function.interpolate` passes them."""
        points = np.asarray(x, dtype=np.float64)
        if points.ndim != 2 or len(points) != 3:
            raise InputError(f"Points must have the shape (3, n), not {points.shape}.")
        values = evaluate(self._tree, dict(zip("xyzt", [*points, t], strict=True)))
        return np.full(points.shape[1], values)

    def at_times(self, times: ArrayLike) -> np.ndarray:
        """The values at `times` of an expression in t alone."""
        if others := sorted(self.variables - {"t"}):
            raise InputError(f"{self.text!r} may depend on t only, not on {', '.join(others)}.")
        return np.full(np.shape(times), evaluate(self._tree, {"t": times}))

    @cached_property
    def has_jumps(self) -> bool:
        """Whether its form lets it jump in time."""
        return has_jumps(self._tree, "t")

    @cached_property
    def has_jumps_in_space(self) -> bool:
        return has_jumps(self._tree, "xyz")

    def bounds(self, lower: np.ndarray, upper: np.ndarray, t: float = 0.0) -> np.ndarray:
        """A row of lower and one of upper bounds, on the boxes between these rows of corners."""
        box = dict(zip("xyz", zip(lower.T, upper.T, strict=True), strict=False))
        found = bounds(self._tree, box | {"t": (np.float64(t),) * 2})
        return np.array([np.broadcast_to(end, len(lower)) for end in found], float)

    def switch_times(self, start: float, end: float) -> np.ndarray:
        """The times between two others at which it may jump or bend."""
        return _switch_times(self._tree, start, end)

    def times(self, factor: float) -> "Expression":
        return Expression(Node("product", (number(factor), self._tree), ("*",)))

    def separate(self) -> list[tuple["Expression", "Expression"]] | None:
        """Pairs (g in t alone, h in space alone) with self = Σ g h for t ≥ 0.

        None if no such form with at most `separation.MAX_TERMS` pairs is found.
        """
        if "t" not in self.variables:
            return [(Expression("1"), self)]
        pairs = separate(self._tree)
        if pairs is None:
            return None
        return [(Expression(g), Expression(h)) for g, h in pairs]
