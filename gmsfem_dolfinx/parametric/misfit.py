"""The residuals of a fit on a small model, and their derivatives by the parameters.

The states solve r(z, p) = 0, so their derivative z′ solves the same system with the load ∂r/∂p.
One march gives it for all parameters. ∂r/∂p, and the derivative of the readings along (z′, p), are
central differences of the small matrices. No solve is differenced, so both are exact where the
problem is linear in p, and otherwise up to the square of the step. Exact integration has no such r,
but is smooth in p to rounding, so there the states themselves are differenced.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra.terms import Listed
from ..errors import InputError
from ..model.model import Model
from ..problem.observations import Series
from ..problem.parameters import Parameter
from .family import SampleModels
from .samples import Readings, states_of

# For central differences of the small matrices. A smaller step trades truncation for rounding.
_STEP = 1e-4
# Of a sample's solve. The optimizer needs a smooth misfit.
_ACCURACY = 1e-7
# A direction whose effect is below this share of the largest one's is lost in rounding.
_ROUNDING = 1e-6
# From this correlation on, the data fix little but a combination.
_TIED = 0.995
# A variable counts as part of a combination from this weight on.
_PART = 0.1
# A variable stays this far inside its range, since the problem may not exist at an end such as 0.
_INSIDE = 1e-9
# A difference below this share of the values is their rounding.
_NO_CHANGE = 1e-13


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
        self.low, self.high = self._of(low) + _INSIDE, self._of(high) - _INSIDE
        self.start = np.clip(self._of(start), self.low, self.high)

    def _of(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self._is_log, np.log(np.maximum(values, 0)), values / self._unit)

    def values(self, x: np.ndarray) -> dict[str, float]:
        values = np.where(self._is_log, np.exp(x * self._is_log), x * self._unit)
        return dict(zip(self.names, values.tolist(), strict=True))

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """A large change of each variable. A multiple with no range can outgrow its unit."""
        return np.where(self._is_log | np.isfinite(self.low), 1.0, np.maximum(abs(x), 1))

    def widened(self, reach: np.ndarray) -> np.ndarray:
        """How far to go next, after `reach` was not far enough."""
        return np.where(self._is_log, np.minimum(2 * reach, 10), 30 * reach)

    def towards(self, x: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        """x + step, but at most nine tenths of the way to an end of the range."""
        return x + np.clip(step, 0.9 * (self.low - x), 0.9 * (self.high - x))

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

    Its methods are collective if the models' `at` is.
    """

    def __init__(self, models: SampleModels, variables: Variables, series: Sequence[Series]):
        self.models, self.variables, self.series = models, variables, series
        self.data, self.weights = np.concatenate([one.values for one in series]), weights_of(series)
        self._scheme = models.family.scheme
        self._last: tuple[np.ndarray, Model, np.ndarray] | None = None

    def _solved(self, x: np.ndarray) -> tuple[Model, np.ndarray]:
        if self._last is None or not np.array_equal(self._last[0], x):
            model = self.models.at(self.variables.values(x))
            self._last = x.copy(), model, states_of(model, self._scheme, _ACCURACY)
        return self._last[1:]

    def _read(self, model: Model, z: np.ndarray) -> np.ndarray:
        readings = Readings.of(model, z)
        return np.concatenate([one.predicted(readings, model.grid.times) for one in self.series])

    def predicted(self, x: np.ndarray) -> np.ndarray:
        return self._read(*self._solved(x))

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return self.weights * (self.predicted(x) - self.data)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        (model, z), variables = self._solved(x), self.variables
        # At the end of a range, the problem may not exist beyond it.
        up, down = (variables.towards(x, d * variables.sizes(x)) - x for d in (_STEP, -_STEP))
        steps = [np.outer((up[k], down[k]), unit) for k, unit in enumerate(np.eye(len(x)))]
        pairs = [[self.models.at(variables.values(x + step)) for step in two] for two in steps]
        if model.grid.is_exact:
            moved = [[states_of(one, self._scheme) for one in pair] for pair in pairs]
        else:
            changes = np.hstack([above.residuals(z) - below.residuals(z) for above, below in pairs])
            loads = [Listed(changes / (up - down)[:, None])]
            slopes = states_of(
                Model(model.grid, model.matrices, loads, model.changes), self._scheme
            )
            moved = [[z + by[k] * slopes[:, [k]] for by in (up, down)] for k in range(len(x))]
        columns = [np.subtract(*map(self._read, *both)) for both in zip(pairs, moved, strict=True)]
        differences, rounding = np.column_stack(columns), _NO_CHANGE * abs(self._read(model, z))
        differences *= (abs(differences) > rounding[:, None]).any(axis=0)
        return self.weights[:, None] * differences / (up - down)


@dataclass(frozen=True)
class Spread:
    """How sure the optimizer's variables are. An error is infinite if the data say nothing.

    With residuals that are independent and normal, the covariance is s² (JᵀJ)⁻¹ to first order. J
    holds the derivatives of the weighted residuals, and s² is 1 if their uncertainties are known.
    """

    errors: np.ndarray
    correlations: np.ndarray
    #: The variables that have no effect on the data, and the sets that cannot be told apart.
    idle: list[int]
    tied: list[list[int]]


def spread_of(jacobian: np.ndarray, variance: float) -> Spread:
    sizes = np.linalg.norm(jacobian, axis=0)
    is_idle = sizes <= _ROUNDING * sizes.max(initial=0)
    scaled = np.where(is_idle, 0, jacobian / np.where(is_idle, 1, sizes))
    squares, directions = np.linalg.eigh(scaled.T @ scaled)
    is_lost = squares <= _ROUNDING**2 * max(squares.max(), 1)
    inverse = directions / np.maximum(squares, _ROUNDING**2) @ directions.T
    inflation = np.sqrt(np.diagonal(inverse))
    errors = np.sqrt(variance) * inflation / np.where(is_idle, 1, sizes)
    errors[(abs(directions[:, is_lost]) > 1e-3).any(axis=1)] = np.inf
    # For two variables with the correlation ρ, the least eigenvalue is 1 − |ρ|.
    weak = directions[:, squares < 1 - _TIED].T
    tied = {tuple(np.flatnonzero((abs(one) > _PART) & ~is_idle).tolist()) for one in weak}
    correlations = np.clip(inverse / np.outer(inflation, inflation), -1, 1)
    groups = [list(group) for group in sorted(tied) if len(group) > 1]
    return Spread(errors, correlations, np.flatnonzero(is_idle).tolist(), groups)
