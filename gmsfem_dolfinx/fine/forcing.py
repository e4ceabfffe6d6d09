"""Everything that drives the solution, as shapes in space with weights at each time level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..problem.coefficients import varies_in_time
from ..problem.conditions import Dirichlet, Flux, Robin, Scenario, all_conditions
from ..problem.earlier import earlier_state, is_steady
from ..problem.problem import Problem
from .additions import Addition
from .evaluator import Evaluator, Levels
from .offset import common_level, initial_less, side_values_less
from .shapes import Shapes
from .space import FineSpace
from .terms import Terms, join
from .well_data import WellData, well_additions, well_data, well_loads


@dataclass(frozen=True)
class Forcing:
    """The data of a problem at the levels of one time grid, for u less `offset`."""

    #: ∫ f v.
    sources: Terms
    wells: Terms
    #: ∫ q v per flux side, ∫ transfer · ambient · v per Robin side.
    side_loads: dict[str, Terms]
    #: Values on the Dirichlet nodes, zero elsewhere.
    dirichlet: Terms
    #: u at level 0, zero at all others.
    initial: Terms
    #: What is added to A; mostly nothing.
    additions: list[Addition]
    #: One constant per scenario; mostly zero.
    offset: np.ndarray
    #: The ambient values on the nodes of each Robin side.
    ambient: dict[str, Terms]
    well_data: dict[str, WellData]
    #: The same data on a finer grid, if that was asked for. Its Dirichlet shapes are these.
    finer: "Forcing | None" = None

    def loads(self) -> list[Terms]:
        return [self.sources, self.wells, *self.side_loads.values()]

    def changes(self) -> list[np.ndarray]:
        """The weights of those additions to A that vary in time."""
        return [one.change for one in self.additions if not one.is_fixed]


def _offset(
    space: FineSpace,
    steady: bool,
    initial: Terms,
    dirichlet: Terms,
    ambient: dict[str, Terms],
    wells: dict[str, WellData],
) -> np.ndarray:
    """The level of the data that u starts from, if they have a common one. Collective."""
    data = [dirichlet.mapped(lambda shapes: shapes[space.dirichlet]).at(1)]
    pressures = [well.given[1:2] for well in wells.values() if well.is_held and well.open[1]]
    if steady and not space.shares:
        data += [ambient[side.name].at(1)[space.on_side(side)] for side, _ in space.robin]
        data += pressures
    if not (steady and (space.shares or space.robin or pressures)):
        # Most data span a wide range already on a few nodes, which spares looking at them all.
        active = np.flatnonzero(space.valence)
        few = initial.mapped(lambda shapes: shapes[active[:: 1 + len(active) // 500]]).at(0)
        if not common_level(space.comm, [*data, few], initial.scenarios).any():
            return np.zeros(initial.scenarios)
        data.append(initial.at(0)[active])
    return common_level(space.comm, data, initial.scenarios)


def evaluate_forcing(
    problem: Problem,
    space: FineSpace,
    grid: Levels,
    scenarios: Sequence[Scenario],
    offset: np.ndarray | None = None,
    finer: Levels | None = None,
) -> Forcing:
    """Evaluate the problem's data, as each scenario changes them, on a time grid. Collective.

    The `offset` is found from the data unless it is given. An initial state that is still "steady"
    counts as 0, which serves to check the other data.
    """
    everyone, evaluator = range(len(scenarios)), Evaluator(space, grid, finer, len(scenarios))
    # A slice spares a copy of the coordinates for every shape.
    active = Shapes(
        space, slice(space.owned) if space.valence.all() else np.flatnonzero(space.valence)
    )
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
    wells = well_data(evaluator, problem.wells, scenarios)

    conditions = all_conditions(problem.boundary, problem.leakage)
    given, integrated = {}, {side.name: evaluator.builder() for side in space.sides}
    for side in space.sides:
        condition = conditions[side.key]
        if isinstance(condition, Dirichlet):
            share = space.shares[side.name]
            shapes = Shapes(space, np.flatnonzero(share), side)
            evaluator.add(values, side.name_of("value"), condition.value, shapes, everyone, share)
        elif isinstance(condition, Flux):
            given[side.name] = evaluator.on_side(
                side, "flux", condition.value, everyone, integrated[side.name]
            )
        else:
            given[side.name] = evaluator.on_side(side, "ambient", condition.ambient, everyone)

    initial, dirichlet = states.build(), values.build()
    if offset is None:
        offset = _offset(space, grid.steady, initial, dirichlet, given, wells)
    side_loads, additions = {}, []
    for side in space.sides:
        condition = conditions[side.key]
        if isinstance(condition, Robin):
            given[side.name] = side_values_less(given[side.name], space.on_side(side), offset)
        if not isinstance(condition, Dirichlet):
            load, changes = evaluator.side_load(side, condition, given[side.name])
            side_loads[side.name] = join([load, integrated[side.name].build()])
            additions += changes
    additions += well_additions(space, wells)

    sources = nodal.build()
    sources = join(
        [sources.mapped(space.l2_product) if sources.column.size else sources, loads.build()]
    )
    rates = well_loads(evaluator, wells, offset)
    ambient = {side.name: given[side.name] for side, _ in space.robin}
    if space.shares:
        dirichlet = side_values_less(dirichlet, space.dirichlet, offset)

    def on(rows: slice) -> Forcing:
        def part(terms: Terms) -> Terms:
            return terms.weighted(terms.weights[rows])

        weights = np.zeros_like(initial.weights[rows])
        weights[0] = initial.weights[0]
        return Forcing(
            part(sources),
            part(rates),
            {name: part(terms) for name, terms in side_loads.items()},
            replace(dirichlet, weights=dirichlet.weights[rows]),
            initial_less(initial.weighted(weights), space.valence > 0, offset),
            [replace(one, change=one.change[rows]) for one in additions],
            offset,
            {name: part(terms) for name, terms in ambient.items()},
            {n: replace(w, open=w.open[rows], given=w.given[rows]) for n, w in wells.items()},
        )

    levels = len(grid.times)
    return replace(on(slice(levels)), finer=on(slice(levels, None)) if finer else None)
