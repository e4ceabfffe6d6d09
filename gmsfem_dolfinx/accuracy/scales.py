"""Relative errors, and the scales of the solution that they are divided by."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..model.operators import Operators
from ..model.outputs import History
from ..model.sizes import noise_of, range_of, trickle_of, value_scales
from ..tolerances import DECAYED, NODE_FLOOR, ROUNDING, STILL

#: Rows of `Errors.promised`.
NODE, OUTPUTS, BY_LEVEL = 2, 3, 4


class Extent(NamedTuple):
    """How large a field is in the run."""

    #: Its norms, indexed [level, scenario].
    l2: np.ndarray
    energy: np.ndarray
    #: Its lowest and its highest value after the start, less any offset.
    bounds: np.ndarray


@dataclass(frozen=True)
class Scales:
    """What errors are divided by, per scenario. None of them is zero.

    Each is that of u, or that of its change since the start if this is smaller.
    """

    #: The largest energy norm and L2 norm after the start, and the range over all that time.
    energy: np.ndarray
    l2: np.ndarray
    range: np.ndarray
    #: Indexed [level, scenario]: the energy norm then, or its peak where it has decayed.
    energy_by_level: np.ndarray
    #: Indexed [output, scenario].
    outputs: np.ndarray
    #: The relative error that rounding may leave in any solve, the fine one included.
    rounding: np.ndarray

    @classmethod
    def of(
        cls,
        operators: Operators,
        u: Extent,
        offset: np.ndarray,
        start: np.ndarray,
        change: Extent | None = None,
        history: History | None = None,
    ) -> "Scales":
        """The scales of a solution, kept above its rounding. Collective.

        Args:
            start: the largest absolute value of the initial state, less the `offset`.
            change: that of u since the start. A steady state has none.
        """
        noise = noise_of(np.maximum(abs(u.bounds).max(axis=0), start), offset)
        root = np.sqrt(operators.comm.allreduce(operators.l2_product.sums.sum()))
        peak, by_level = energy_scales(
            u.energy, change and change.energy, noise * operators.roughness
        )
        l2 = np.maximum(u.l2.max(axis=0), 100 * noise * root)
        spread = least = np.maximum(range_of(u.bounds[0], u.bounds[1], offset), DECAYED * start)
        if change is not None:
            still = np.maximum(STILL * spread, 100 * noise)
            l2 = np.minimum(l2, np.maximum(change.l2.max(axis=0), still * root))
            spread, least = value_scales(spread, change.bounds, 100 * noise)
        outputs = np.empty((0, len(peak)))
        if history is not None:
            outputs = history.movements(least, trickle_of(peak, spread), change is None)
        return cls(
            peak,
            l2,
            spread,
            by_level,
            outputs,
            ROUNDING[0] + ROUNDING[1] * noise * operators.roughness / peak,
        )


def energy_scales(
    energy: np.ndarray, change: np.ndarray | None, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scales `energy` and `energy_by_level`, from the norms of u and of its `change`."""
    peak = np.maximum(energy.max(axis=0), rounding)
    by_level = np.where(energy > np.maximum(0.9 * DECAYED * peak, rounding), energy, peak)
    if change is None:
        return peak, by_level
    own = energy_scales(change, None, np.maximum(STILL * peak, rounding))
    return np.minimum(peak, own[0]), np.minimum(by_level, own[1])


@dataclass(frozen=True)
class Errors:
    """Relative errors per scenario, each at its worst level."""

    energy: np.ndarray
    l2: np.ndarray
    max: np.ndarray
    #: Indexed [output, scenario].
    outputs: np.ndarray
    #: Indexed [level, scenario]: in energy, against the value then.
    energy_by_level: np.ndarray

    @classmethod
    def relative(
        cls,
        scales: Scales,
        energy: np.ndarray,
        l2: np.ndarray,
        worst: np.ndarray,
        outputs: np.ndarray,
    ) -> "Errors":
        """From the error's norms by level and scenario, its worst node, and its worst outputs."""
        norms = energy.max(axis=0) / scales.energy, l2.max(axis=0) / scales.l2
        by_level = energy / scales.energy_by_level
        return cls(*norms, worst / scales.range, outputs / scales.outputs, by_level)

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    def times(self, energy: float, nodal: float) -> "Errors":
        """These errors, with those in energy times `energy`, and `max` times `nodal`.

        The others take the larger factor.
        """
        l2, outputs = self.l2 * max(energy, nodal), self.outputs * max(energy, nodal)
        by_level = energy * self.energy_by_level
        return Errors(energy * self.energy, l2, nodal * self.max, outputs, by_level)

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
        return np.array([self.energy, self.l2, self.max, self.outputs.max(axis=0, initial=0), then])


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
    #: Indexed [output, scenario]: what the error of each output is a share of.
    movements: np.ndarray
    #: Those of "energy", "energy_by_level" and "l2" that are bounded from the residual.
    bound: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def exact(cls, levels: int, unknowns: int, outputs: int, scenarios: int) -> "Assessment":
        """The assessment of the fine solve itself, which has no error."""
        zero, each = np.zeros(scenarios), np.zeros((outputs, scenarios))
        errors = Errors(zero, zero, zero, each, np.zeros((levels, scenarios)))
        nothing = np.broadcast_to(0.0, (unknowns, scenarios))
        return cls(errors, errors, None, nothing, nothing, each)
