"""Relative errors, and the scales of the solution that they are divided by."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.operators import Operators
from ..tolerances import DECAYED, NODE_FLOOR, NOISE, TRICKLE

#: The rows of `Errors.promised` that are no norm of the whole run.
INFLOW, BY_LEVEL = 3, 4


@dataclass(frozen=True)
class Scales:
    """What errors are divided by, per scenario. None of them is zero."""

    #: The largest energy norm and L2 norm after the start, and the range of u over all that time.
    energy: np.ndarray
    l2: np.ndarray
    range: np.ndarray
    #: Indexed [level, scenario]: the energy norm then, or its peak where u has decayed.
    energy_by_level: np.ndarray

    @classmethod
    def of(
        cls,
        operators: Operators,
        l2: np.ndarray,
        energy: np.ndarray,
        bounds: np.ndarray,
        offset: np.ndarray,
        start: np.ndarray,
    ) -> "Scales":
        """The scales of a solution, kept above its rounding. Collective.

        Args:
            l2, energy: the norms of u, indexed [level, scenario].
            bounds: the lowest and the highest value of u less its `offset`.
            start: the largest absolute value of the initial state, less the offset.
        """
        noise = noise_of(np.maximum(abs(bounds).max(axis=0), start), offset)
        peak = np.maximum(energy.max(axis=0), noise * operators.roughness)
        volume = operators.comm.allreduce(operators.l2_product.sums.sum())
        is_alive = energy > np.maximum(0.9 * DECAYED * peak, noise * operators.roughness)
        largest_l2 = np.maximum(l2.max(axis=0), 100 * noise * np.sqrt(volume))
        spread = np.maximum(range_of(bounds[0], bounds[1], offset), DECAYED * start)
        return cls(peak, largest_l2, spread, np.where(is_alive, energy, peak))

    def inflow(self, largest: np.ndarray) -> np.ndarray:
        """The scale of the inflows, from the `largest` of the run."""
        return np.maximum(largest, TRICKLE * self.energy * (self.energy / self.range) + 1e-300)


@dataclass(frozen=True)
class Errors:
    """Relative errors per scenario, each at its worst level."""

    energy: np.ndarray
    l2: np.ndarray
    max: np.ndarray
    #: Against the largest inflow of the run.
    inflow: np.ndarray
    #: Indexed [level, scenario]: in energy, against the value then.
    energy_by_level: np.ndarray

    @classmethod
    def relative(
        cls,
        scales: Scales,
        energy: np.ndarray,
        l2: np.ndarray,
        worst: np.ndarray,
        inflow: np.ndarray,
    ) -> "Errors":
        """From the error's norms by level and scenario, and its worst node; `inflow` is kept."""
        norms = energy.max(axis=0) / scales.energy, l2.max(axis=0) / scales.l2
        return cls(*norms, worst / scales.range, inflow, energy / scales.energy_by_level)

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    def times(self, energy: float, nodal: float) -> "Errors":
        """These errors, with those of energy and inflow times `energy`, and `max` times `nodal`.

        The L2 error takes the larger factor.
        """
        l2 = self.l2 * max(energy, nodal)
        by_level = energy * self.energy_by_level
        return Errors(energy * self.energy, l2, nodal * self.max, energy * self.inflow, by_level)

    def guarded(self) -> "Errors":
        """These errors, with the worst node's raised to at least a share of that in energy.

        Where they stand in for an unknown error, the worst node's can be low by chance.
        """
        return replace(self, max=np.maximum(self.max, NODE_FLOOR * self.energy))

    def at_least(self, floor: float) -> "Errors":
        return Errors(*(np.maximum(values, floor) for values in vars(self).values()))

    def promised(self, first_level: int) -> np.ndarray:
        """All that a tolerance bounds, indexed [measure, scenario], in the order of the fields."""
        then = self.energy_by_level[first_level:].max(axis=0)
        return np.array([self.energy, self.l2, self.max, self.inflow, then])


@dataclass(frozen=True)
class Assessment:
    """The errors of a run against the fine solution, per scenario."""

    total: Errors
    #: Those of the unsplit run on the same basis, and the distance from that if the run is split.
    basis: Errors
    splitting: Errors | None
    #: Fine vectors: the basis's error at the end time, and each unknown's worst share of u's range.
    final_error: np.ndarray
    worst_error: np.ndarray

    @classmethod
    def exact(cls, levels: int, unknowns: int, scenarios: int) -> "Assessment":
        """The assessment of the fine solve itself, which has no error."""
        zero = np.zeros(scenarios)
        errors = Errors(zero, zero, zero, zero, np.zeros((levels, scenarios)))
        nothing = np.broadcast_to(0.0, (unknowns, scenarios))
        return cls(errors, errors, None, nothing, nothing)


def range_of(low: np.ndarray, high: np.ndarray, offset: Any = 0.0) -> np.ndarray:
    """The range of u from the extremes of u less its `offset`, kept above their rounding."""
    return np.maximum(high - low, 100 * noise_of(np.maximum(-low, high), offset))


def noise_of(largest: np.ndarray, offset: Any) -> np.ndarray:
    """The rounding in a field whose values less the `offset` are at most so large."""
    return NOISE * largest + 1e-14 * abs(offset) + 1e-150
