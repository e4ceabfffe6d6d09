"""The residuals of a fit on a small model, and their derivatives by the parameters.

The states solve r(z, p) = 0, so their derivative z′ solves the same system with the load ∂r/∂p.
One march gives it for all parameters. ∂r/∂p, and the derivative of the readings along (z′, p), are
central differences of the small matrices. No solve is differenced, so both are exact where the
problem is linear in p, and otherwise up to the square of the step.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import InputError
from ...problem.parameters import Parameter
from ..observations import Series
from .family import Model
from .marching import Marcher
from .system import System

# For central differences of the small matrices. A smaller step trades truncation for rounding.
_STEP = 1e-4


class Variables:
    """What the optimizer varies: the logarithm of a positive parameter, or else a multiple."""

    def __init__(self, parameters: Mapping[str, Parameter]):
        ranged = {name: one for name, one in parameters.items() if one.range}
        if not (free := ranged or parameters):
            raise InputError("There is nothing to fit. Name the unknown numbers as parameters.")
        self.names, start = list(free), np.array([one.value for one in free.values()])
        low, high = np.transpose([one.range or (-np.inf, np.inf) for one in free.values()])
        for name in np.array(self.names)[(start < low) | (start > high)]:
            raise InputError(f"The value of {name} is the fit's start, and must be in its range.")
        self._is_log = np.where(np.isfinite(low), low > 0, start > 0)
        self._unit = np.where(np.isfinite(low), (high - low) / 4, np.where(start, abs(start), 1))
        self.start, self.low, self.high = map(self._of, (start, low, high))

    def _of(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self._is_log, np.log(np.maximum(values, 0)), values / self._unit)

    def values(self, x: np.ndarray) -> dict[str, float]:
        values = np.where(self._is_log, np.exp(x * self._is_log), x * self._unit)
        return dict(zip(self.names, values.tolist(), strict=True))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its variable."""
        return np.where(self._is_log, np.exp(x * self._is_log), self._unit)


def weights_of(series: Sequence[Series]) -> np.ndarray:
    """One over the uncertainty of each value, or else over the spread of all data of its kind.

    Values of u and pressures are one kind, and rates another.
    """

    def spread(is_rate: bool) -> float:
        data = np.concatenate([one.values for one in series if (one.kind == "rate") == is_rate])
        return float(np.ptp(data) or abs(data).max() or 1)

    known = [one.uncertainty is not None for one in series]
    if any(known) and not all(known):
        name = series[known.index(False)].name
        raise InputError(f"Give all observed data an uncertainty, or none; {name!r} has none.")
    sizes = [one.uncertainty or spread(one.kind == "rate") for one in series]
    return np.repeat(1 / np.array(sizes), [len(one.values) for one in series])


class Misfit:
    """The weighted distance from the data, as a function of the variables.

    Its methods are collective if the model's `system` is.
    """

    def __init__(self, model: Model, variables: Variables, series: Sequence[Series]):
        self.model, self.variables, self.series = model, variables, series
        self.data, self.weights = np.concatenate([one.values for one in series]), weights_of(series)
        self._marcher = Marcher(1e-7)
        self._last: tuple[np.ndarray, System, np.ndarray] | None = None

    def _solved(self, x: np.ndarray) -> tuple[System, np.ndarray]:
        if self._last is None or not np.array_equal(self._last[0], x):
            system = self.model.system(self.variables.values(x))
            self._last = x.copy(), system, self._marcher(system)
        return self._last[1:]

    def _read(self, system: System, z: np.ndarray) -> np.ndarray:
        readings = system.readings(z)
        return np.concatenate([one.predicted(readings, system.grid.times) for one in self.series])

    def predicted(self, x: np.ndarray) -> np.ndarray:
        return self._read(*self._solved(x))

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return self.weights * (self.predicted(x) - self.data)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        (system, z), variables = self._solved(x), self.variables
        # At the end of a range, the problem may not exist beyond it.
        up, down = (
            np.minimum(x + _STEP, variables.high) - x,
            np.maximum(x - _STEP, variables.low) - x,
        )
        steps = [np.outer((up[k], down[k]), unit) for k, unit in enumerate(np.eye(len(x)))]
        pairs = [[self.model.system(variables.values(x + step)) for step in two] for two in steps]
        residuals = ([one.residual(one.states(z), slice(one.size)) for one in two] for two in pairs)
        loads = np.stack([above - below for above, below in residuals], axis=1)
        slopes = self._marcher.steps(system, loads / (up - down)[:, None])
        columns = [
            self._read(above, z + up[k] * slopes[:, k])
            - self._read(below, z + down[k] * slopes[:, k])
            for k, (above, below) in enumerate(pairs)
        ]
        return self.weights[:, None] * np.column_stack(columns) / (up - down)
