"""Evaluate all the data of a problem at the levels of a time grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ...algebra.coupling import Coupling
from ...algebra.terms import Terms, join
from ...algebra.time_grid import TimeGrid
from ...errors import InputError, unknown
from ...model.forcing import Forcing, well_additions
from ...model.wells import WellData, exchange
from ...parallel.collective import reduce_array
from ...problem.coefficients import has_breaks, varies_in_time
from ...problem.conditions import Dirichlet, Flux, Robin, Scenario, Well, all_conditions
from ...problem.earlier import earlier_state, is_steady
from ...problem.problem import Problem
from ...problem.time.histories import Gated
from ..space import FineSpace
from .evaluator import Evaluator
from .shapes import Shapes

# Data whose spread is a larger share of their level lose at most two digits, and stay as they are.
_NARROW = 0.01


def evaluate_forcing(
    problem: Problem,
    space: FineSpace,
    grid: TimeGrid,
    scenarios: Sequence[Scenario],
    offset: np.ndarray | None = None,
    finer: TimeGrid | None = None,
) -> Forcing:
    """Evaluate the problem's data, as each scenario changes them, on a time grid. Collective.

    The `offset` is found from the data unless it is given. An initial state that is still "steady"
    counts as 0, which serves to check the other data.
    """
    everyone, evaluator = range(len(scenarios)), Evaluator(space, grid, finer, len(scenarios))
    # A slice spares a copy of the coordinates for every shape.
    nodes = slice(space.owned) if space.valence.all() else np.flatnonzero(space.valence)
    active = Shapes(space, nodes)
    nodal, loads, states, values = (evaluator.builder() for _ in range(4))
    for index, scenario in enumerate(scenarios):
        source = problem.source if scenario.source is None else scenario.source
        evaluator.add(nodal, "source", source, active, [index], loads=loads)
        start = problem.initial if scenario.initial is None else scenario.initial
        earlier = earlier_state(start)
        start = evaluator.normalized(earlier.u if earlier else 0.0 if is_steady(start) else start)
        if varies_in_time(start):
            raise InputError("initial cannot depend on time.")
        evaluator.add(states, "initial", start, active, [index])
    wells = _well_data(evaluator, problem.wells, scenarios)

    conditions = all_conditions(problem.boundary, problem.leakage)
    given, integrated = {}, {side.name: evaluator.builder() for side in space.sides}
    for side in space.sides:
        condition = conditions[side.key]
        if isinstance(condition, Dirichlet):
            share = space.shares[side.name]
            shapes = Shapes(space, np.flatnonzero(share), side)
            evaluator.add(values, side.name_of("value"), condition.value, shapes, everyone, share)
        elif isinstance(condition, Flux):
            own_loads = integrated[side.name]
            given[side.name] = evaluator.on_side(side, "flux", condition.value, everyone, own_loads)
        else:
            given[side.name] = evaluator.on_side(side, "ambient", condition.ambient, everyone)

    initial, dirichlet = states.build(), values.build()
    if offset is None:
        offset = _offset_of(space, grid.steady, initial, dirichlet, given, wells)
    side_loads, additions = {}, []
    for side in space.sides:
        condition = conditions[side.key]
        if isinstance(condition, Robin):
            given[side.name] = _side_values_less(given[side.name], space.on_side(side), offset)
        if not isinstance(condition, Dirichlet):
            load, changes = evaluator.side_load(side, condition, given[side.name])
            side_loads[side.name] = join([load, integrated[side.name].build()])
            additions += changes
    additions += well_additions(space.unknowns, wells)

    sources = nodal.build()
    if sources.column.size:
        sources = sources.mapped(space.l2_product)
    sources = join([sources, loads.build()])
    ambient = {name: given[name] for name in space.transfers}
    if space.shares:
        dirichlet = _side_values_less(dirichlet, space.dirichlet, offset)

    def on(rows: slice) -> Forcing:
        def part(terms: Terms) -> Terms:
            return terms.weighted(terms.weights[rows])

        weights = np.zeros_like(initial.weights[rows])
        weights[0] = initial.weights[0]
        return Forcing(
            part(sources),
            replace(dirichlet, weights=dirichlet.weights[rows]),
            _initial_less(initial.weighted(weights), space.active, offset),
            {name: part(terms) for name, terms in side_loads.items()},
            {name: part(terms) for name, terms in ambient.items()},
            {n: replace(w, open=w.open[rows], given=w.given[rows]) for n, w in wells.items()},
            [replace(one, change=one.change[rows]) for one in additions],
            offset,
        )

    levels = len(grid.times)
    return replace(on(slice(levels)), finer=on(slice(levels, None)) if finer else None)


def _well_data(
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
            elif has_breaks(gate) and not evaluator.grid.is_exact:
                columns[key] = evaluator.in_time(name, Gated(name, value, gate), True)
            else:
                columns[key] = is_open * evaluator.in_time(name, value, has_breaks(value))
        given = np.column_stack([columns[id(value)] for value in values])
        found[well.name] = data = WellData(space.wells[well.name], is_open, given, is_held)
        if bore := space.bores.get(well.name):
            D, first = exchange(bore.indices, is_held), space.unknowns.first
            coupling = None if D is None else Coupling(space.unknowns, bore.means, D)
            means = bore.means[:, first : first + space.owned].T
            found[well.name] = replace(
                data,
                means=means,
                indices=bore.indices,
                coupling=coupling,
                nearby=space.nearby_wells[well.name],
            )
    return found


def _offset_of(
    space: FineSpace,
    steady: bool,
    initial: Terms,
    dirichlet: Terms,
    ambient: dict[str, Terms],
    wells: dict[str, WellData],
) -> np.ndarray:
    """The level of the data that u starts from, if they have a common one. Collective.

    u less that level solves the same equation, and a pressure of 3e7 that moves by 0.1 then loses
    no digits.
    """
    data = [dirichlet.mapped(lambda shapes: shapes[space.dirichlet]).at(1)]
    pressures = [well.given[1:2] for well in wells.values() if well.is_held and well.open[1]]
    if steady and not space.shares:
        data += [ambient[name].at(1)[one.on_side()] for name, one in space.transfers.items()]
        data += pressures
    if not (steady and (space.shares or space.transfers or pressures)):
        # Most data span a wide range already on a few nodes, which spares looking at them all.
        active = np.flatnonzero(space.valence)
        few = initial.mapped(lambda shapes: shapes[active[:: 1 + len(active) // 500]]).at(0)
        if not _common_level(space.comm, [*data, few], initial.scenarios).any():
            return np.zeros(initial.scenarios)
        data.append(initial.at(0)[active])
    return _common_level(space.comm, data, initial.scenarios)


def _common_level(comm: MPI.Comm, data: Sequence[np.ndarray], scenarios: int) -> np.ndarray:
    """Per scenario, the middle of nodal `data` if all are close to it, or else 0. Collective."""
    bounds = np.full((2, scenarios), -np.inf)
    for values in data:
        mine = values.max(axis=0, initial=-np.inf), -values.min(axis=0, initial=np.inf)
        bounds = np.maximum(bounds, mine)
    high, low = np.nan_to_num(reduce_array(comm, bounds, MPI.MAX), neginf=0) * [[1], [-1]]
    middle = (high + low) / 2
    return np.where(high - low < _NARROW * abs(middle), middle, 0.0)


def _side_values_less(terms: Terms, nodes: np.ndarray, offset: np.ndarray) -> Terms:
    """Values on a side's `nodes`, which all scenarios share, less each scenario's offset.

    The subtraction is done node by node, on the values at the first step. The changes from those
    stay separate terms.
    """
    if not offset.any():
        return terms
    count, ones = terms.scenarios, np.ones((len(terms.weights), terms.scenarios))
    shapes = np.array([terms.at(1)[:, 0] - offset[0] * nodes, nodes]).T
    weights = np.hstack([ones, ones * (offset[0] - offset)])
    constant = Terms(shapes, weights, np.repeat([0, 1], count), np.tile(np.arange(count), 2), count)
    changes = terms.weighted(terms.weights - terms.weights[1])
    return join([constant.weighted(constant.weights), changes])


def _initial_less(terms: Terms, nodes: np.ndarray, offset: np.ndarray) -> Terms:
    """The initial states on the active `nodes`, less each scenario's offset."""
    if not offset.any():
        return terms
    each, weights = np.arange(terms.scenarios), np.zeros((len(terms.weights), terms.scenarios))
    weights[0] = 1
    return Terms(terms.at(0) - np.outer(nodes, offset), weights, each, each, terms.scenarios)
