"""The samples of an ensemble, from the forms in which users give them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..fem.discretization import discretize
from ..model.discretization import Discretization
from ..problem.conditions import Scenario
from ..problem.parameters import Parameter, Values, sample_values, values_of
from ..problem.problem import Problem

type Ranges = Mapping[str, tuple[float, float]]

MOST_SAMPLES = 1_000_000


@dataclass(frozen=True)
class Member:
    name: str
    parameters: Values = field(default_factory=dict)
    #: If it differs in more than its parameters: what makes its problem from the ensemble's.
    variant: Callable[[Problem], Problem] | None = None
    #: Its own source, initial state or rates, if it has any.
    scenario: Scenario | None = None

    def discretized(self, base: Any) -> Discretization:
        """From the ensemble's problem. Collective."""
        if self.variant:
            return discretize(self.variant(base))
        return discretize(base).at(self.parameters)


def ranges_of(parameters: Mapping[str, Parameter]) -> dict[str, tuple[float, float]]:
    return {name: (one.range[0], one.range[1]) for name, one in parameters.items() if one.range}


def drawn(ranges: Ranges, shares: np.ndarray) -> dict[str, float]:
    """The sample at these shares of the ranges, or of their logarithms if they are positive."""
    return {
        name: float(low * (high / low) ** share if low > 0 else low + (high - low) * share)
        for (name, (low, high)), share in zip(ranges.items(), shares, strict=True)
    }


def members_of(samples: Any, parameters: Mapping[str, Parameter], seed: int = 0) -> list[Member]:
    """From the `samples` of `solve_ensemble`."""
    if isinstance(samples, Integral) and not isinstance(samples, bool):
        from scipy.stats import qmc

        if not (ranges := ranges_of(parameters)):
            raise InputError("To draw samples, give at least one parameter a range.")
        if not 1 <= int(samples) <= MOST_SAMPLES:
            raise InputError(f"An ensemble has 1 to {MOST_SAMPLES:,} samples, not {samples}.")
        shares = qmc.LatinHypercube(len(ranges), seed=seed).random(int(samples))
        samples = [drawn(ranges, row) for row in shares]
    elif hasattr(samples, "keys"):
        columns = {name: np.ravel(samples[name]).tolist() for name in samples.keys()}  # noqa: SIM118
        if len(set(map(len, columns.values()))) > 1:
            raise InputError("In a table of samples, all parameters need as many values.")
        rows = zip(*columns.values(), strict=True)
        samples = [dict(zip(columns, row, strict=True)) for row in rows]
    if not isinstance(samples, Sequence) or not len(samples):
        raise InputError("samples is a count, a table, or a list of dicts, scenarios or problems.")
    return [member_of(str(number), one, parameters) for number, one in enumerate(samples, 1)]


def member_of(name: str, sample: Any, parameters: Mapping[str, Parameter]) -> Member:
    if isinstance(sample, Problem):
        return Member(name, values_of(sample.parameters), lambda base: sample)
    if isinstance(sample, Scenario):
        is_own = sample.source is not None or sample.initial is not None or sample.rates
        member = member_of(sample.name, sample.parameters, parameters)
        return replace(member, scenario=replace(sample, parameters={}) if is_own else None)
    return Member(name, sample_values(name, sample, parameters))


def ranges_for(members: Sequence[Member], parameters: Mapping[str, Parameter]) -> Ranges:
    """Of the parameters that vary: their own, or else from the lowest value to the highest."""
    ranges, declared = {}, ranges_of(parameters)
    for name, one in parameters.items():
        values = [one.value, *(member.parameters.get(name, one.value) for member in members)]
        if min(values) < max(values):
            ranges[name] = declared.get(name, (min(values), max(values)))
    return ranges
