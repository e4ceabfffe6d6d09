"""The sizes of u and of its flows that errors are measured against, kept above rounding."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..parallel.collective import reduce_array
from ..tolerances import FAINT, NOISE, STILL, TRICKLE
from .operators import Operators


def range_of(low: np.ndarray, high: np.ndarray, offset: Any = 0.0) -> np.ndarray:
    """The range of u from the extremes of u less its `offset`, kept above their rounding."""
    return np.maximum(high - low, 100 * noise_of(np.maximum(-low, high), offset))


def noise_of(largest: np.ndarray, offset: Any) -> np.ndarray:
    """The rounding in a field whose values less the `offset` are at most so large."""
    return NOISE * largest + 1e-14 * abs(offset) + 1e-150


def value_scales(
    spread: np.ndarray, change: np.ndarray, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scale of a field's error, and the least scale of a probe's.

    Args:
        spread: the range of u.
        change: the lowest and the highest change of u since the start.
    """
    still = np.maximum(STILL * spread, rounding)
    own = np.maximum(change[1], 0) - np.minimum(change[0], 0)
    furthest = np.maximum(abs(change).max(axis=0), still)
    return np.minimum(spread, np.maximum(own, still)), np.maximum(FAINT * furthest, rounding)


def trickle_of(energy: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The least scale of a flow, from the energy norm and the range of u or of its change."""
    return TRICKLE * energy * (energy / spread) + 1e-300


@dataclass(frozen=True)
class Sizes:
    """What some fields of a run have shown, per scenario. Methods that take one are collective."""

    operators: Operators
    #: The fine vector u₀ less the `offset`, or None for a steady state.
    start: np.ndarray | None
    offset: np.ndarray
    #: The rows (−lowest, highest) of u less the offset, and of its change since the start.
    extremes: np.ndarray
    changes: np.ndarray

    def with_field(self, u: np.ndarray) -> "Sizes":
        """`u` is a fine vector less the offset."""
        operators, signs = self.operators, [[-1], [1]]
        change = u if self.start is None else u - self.start
        extremes = np.maximum(self.extremes, operators.extremes(u) * signs)
        changes = np.maximum(self.changes, operators.extremes(change) * signs)
        return replace(self, extremes=extremes, changes=changes)

    def with_values(self, values: np.ndarray) -> "Sizes":
        """With values of u that are indexed [level, probe, scenario]."""
        found = (
            [(sign * one).max(axis=(0, 1), initial=-np.inf) for sign in (-1, 1)]
            for one in (values - self.offset, values - values[:1])
        )
        extremes, changes = map(np.maximum, (self.extremes, self.changes), found)
        return replace(self, extremes=extremes, changes=changes)

    def range(self) -> np.ndarray:
        """That of u."""
        return range_of(-self.extremes[0], self.extremes[1], self.offset)

    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The scale of a field's error, and the least scale of a probe's."""
        if self.start is None:
            return self.range(), self.range()
        rounding = 100 * noise_of(self.extremes.max(axis=0), self.offset)
        return value_scales(self.range(), self.changes * [[-1], [1]], rounding)

    def trickle(self, u: np.ndarray) -> np.ndarray:
        """The least scale of a flow, from the field of most energy."""
        operators, fields = self.operators, [u] if self.start is None else [u, u - self.start]
        squares = [np.einsum("ns,ns->s", one, operators.energy_product(one)) for one in fields]
        norms = np.sqrt(abs(reduce_array(operators.comm, np.array(squares))))
        rounding = noise_of(self.extremes.max(axis=0), self.offset) * operators.roughness
        energy = np.maximum(np.clip(norms[-1], STILL * norms[0], norms[0]), rounding)
        return trickle_of(energy, self.scales()[0])
