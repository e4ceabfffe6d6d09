"""The wells' rates, pressures and openings at each time level, and what they add to the system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, unknown
from ..problem.coefficients import has_breaks
from ..problem.conditions import Scenario, Well
from ..problem.histories import Gated
from .additions import Addition
from .coupling import Coupling
from .evaluator import Evaluator
from .space import FineSpace
from .terms import Terms


@dataclass(frozen=True)
class WellData:
    """Of one well, with a row for each level."""

    #: 1 or 0.
    open: np.ndarray
    #: The rate, which is 0 while the well is shut, or else the pressure. A column per scenario.
    given: np.ndarray
    #: Whether it is held at a pressure.
    is_held: bool
    #: What it adds to A while it is open.
    coupling: Coupling | None


def well_data(
    evaluator: Evaluator, wells: Sequence[Well], scenarios: Sequence[Scenario]
) -> dict[str, WellData]:
    """When each well is open, and its rate or pressure in each scenario. Collective."""
    space = evaluator.space
    for scenario in scenarios:
        for name in sorted(set(scenario.rates) - set(space.wells)):
            raise unknown("well", name, space.wells)
    found = {}
    for well in wells:
        label, is_held = f"of well {well.name!r}", well.pressure is not None
        gate = evaluator.normalized(well.open)
        is_open = evaluator.in_time(f"`open` {label}", gate, False)
        if len(others := is_open[(is_open != 0) & (is_open != 1)]):
            raise InputError(f"`open` {label} must be 1 or 0 at all times; got {others[0]:g}.")
        if is_held and any(well.name in one.rates for one in scenarios):
            raise InputError(f"A scenario sets the rate {label}, which is held at a pressure.")

        own, name = well.pressure if is_held else well.rate, f"The rate {label}"
        columns: dict[int, np.ndarray] = {}
        values = [one.rates.get(well.name, own) for one in scenarios]
        for key, value in {id(value): evaluator.normalized(value) for value in values}.items():
            if is_held:
                columns[key] = evaluator.in_time(f"The pressure {label}", value, False)
            elif has_breaks(gate):
                columns[key] = evaluator.in_time(name, Gated(name, value, gate), True)
            else:
                columns[key] = is_open * evaluator.in_time(name, value, has_breaks(value))
        given = np.column_stack([columns[id(value)] for value in values])
        bore = space.bores.get(well.name)
        coupling = bore.coupling(space.nodes, is_held) if bore else None
        found[well.name] = WellData(is_open, given, is_held, coupling)
    return found


def well_loads(evaluator: Evaluator, wells: Mapping[str, WellData], offset: np.ndarray) -> Terms:
    space, loads = evaluator.space, evaluator.builder()
    for name, well in wells.items():
        weights = well.given
        if well.is_held:
            weights = space.bores[name].indices.sum() * well.open[:, None] * (weights - offset)
        for scenario, column in enumerate(weights.T):
            loads.add(name, space.wells[name], column, [scenario])
    return loads.build()


def well_additions(space: FineSpace, wells: Mapping[str, WellData]) -> list[Addition]:
    """One for all the wells that open and shut together."""
    groups: dict[bytes, tuple[np.ndarray, list[Coupling]]] = {}
    for well in wells.values():
        if well.coupling and well.open[1:].any():
            groups.setdefault(well.open[1:].tobytes(), (well.open, []))[1].append(well.coupling)
    return [
        Addition(Coupling.sum_of(space.nodes, parts), is_open, is_fixed=bool(is_open[1:].all()))
        for is_open, parts in groups.values()
    ]
