"""Which samples are the fastest and the slowest, so that the time steps can suit them all."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InputError
from ..model.discretization import Discretization
from ..problem.parameters import Values, values_of
from .members import Ranges, drawn


class Paces:
    """Tries each parameter at the end of its range. Building it is collective."""

    def __init__(self, home: Discretization, ranges: Ranges):
        self.ranges, values, rate = ranges, values_of(home.parameters), _log_rate(home)
        #: How much each parameter raises the logarithm of the rates, over its whole range.
        self.effects = np.zeros(len(ranges))
        for k, (name, share) in enumerate(zip(ranges, self._shares(values), strict=True)):
            end = int(share < 0.5)
            try:
                self.effects[k] = (_log_rate(home.at({name: ranges[name][end]})) - rate) / (
                    end - share
                )
            except InputError:
                continue  # No sample need lie at the very end.
        self.effects = self.effects.round(9)

    def _shares(self, values: Mapping[str, float]) -> np.ndarray:
        """The inverse of `drawn`."""
        ends = np.array([(*ends, values[name]) for name, ends in self.ranges.items()]).reshape(
            -1, 3
        )
        is_log = (ends > 0).all(axis=1)
        ends[is_log] = np.log(ends[is_log])
        return (ends[:, 2] - ends[:, 0]) / (ends[:, 1] - ends[:, 0])

    def corners(self, samples: Sequence[Values]) -> list[Values]:
        """Values that are as fast and as slow as any sample is anywhere, and some between."""
        shares, is_faster = np.array([*map(self._shares, samples)]), self.effects >= 0
        low, high = shares.min(axis=0), shares.max(axis=0)
        fastest, slowest = np.where(is_faster, high, low), np.where(is_faster, low, high)
        return [drawn(self.ranges, one) for one in (fastest, (low + high) / 2, slowest)]

    def extremes(self, samples: Sequence[Values]) -> list[int]:
        """The places of the fastest and the slowest among the samples."""
        paces = np.array([*map(self._shares, samples)]) @ self.effects
        return [int(paces.argmax()), int(paces.argmin())] * bool(self.effects.any())


def _log_rate(discretization: Discretization) -> float:
    """The mean logarithm of the rate at which an unknown follows its neighbors."""
    operators = discretization.operators
    stiff, stored = map(operators.unknowns.diagonal, (operators.stiffness, operators.mass))
    stores = (stored > 0) & (stiff > 0)
    return operators.comm.allreduce(np.log(stiff[stores] / stored[stores]).sum()) / operators.size
