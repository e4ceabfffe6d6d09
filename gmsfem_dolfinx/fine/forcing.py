"""Everything that drives the solution, as shapes in space with weights at each time level."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl

from ..errors import InputError, unknown
from ..expressions.expression import Expression
from ..parallel.collective import together
from ..problem.coefficients import at_points, call, varies_in_time
from ..problem.conditions import Coefficient, Dirichlet, Flux, Robin, Scenario, Table
from ..problem.geometry import point_text
from ..problem.in_time import OfTime, UflInTime, holds_zero_constant
from ..problem.problem import Problem
from .compression import compress
from .offset import common_level, initial_less, side_values_less
from .sides import Side
from .space import FineSpace
from .terms import Terms, TermsBuilder, join
from .transfer import TransferChange, transfer_changes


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
    #: How A changes in time; mostly not at all.
    transfer: list[TransferChange]
    #: One constant per scenario; mostly zero.
    offset: np.ndarray
    #: Where the data may not mean what the user meant.
    warnings: list[str]

    def loads(self) -> list[Terms]:
        return [self.sources, self.wells, *self.side_loads.values()]


class _Evaluator:
    """Turns coefficients into terms. Every method is collective."""

    def __init__(self, space: FineSpace, times: np.ndarray, scenarios: int):
        self.space, self.times, self.scenarios = space, times, scenarios
        self._alive: list[Any] = []  # An id is a key only while its object lives.
        self.warnings: list[str] = []

    def normalized(self, value: Coefficient) -> Coefficient:
        if self.times[-1] and self.space.sampler.time is None and holds_zero_constant(value):
            self.warnings = [
                "A UFL expression holds a Constant that is 0, and stays so for the whole run. If "
                "it stands for the time, say so with Problem(time=that_constant)."
            ]
        return self.space.sampler.normalized(value)

    def builder(self) -> TermsBuilder:
        return TermsBuilder(self.space.owned, len(self.times), self.scenarios)

    def in_time(self, name: str, value: Any) -> np.ndarray:
        """A function of time alone at every level."""
        value, times = self.normalized(value), self.times
        with together(self.space.comm):
            if isinstance(value, Expression) and value.variables - {"t"}:
                raise InputError(f"{name} may depend on t only.")
            if isinstance(value, Expression):
                weights = value.at_times(times)
            elif isinstance(value, Table):
                weights = value(times)
            elif callable(value) and not isinstance(value, ufl.core.expr.Expr):
                weights = np.array([call(name, value, float(t)).item() for t in times])
            elif isinstance(value, float):
                weights = np.full(len(times), value)
            else:
                raise InputError(f"{name} must be a number, an expression, a Table or a callable.")
            # No scheme reads level 0, so data such as 1/sqrt(t) may be singular there.
            weights = np.where(np.isfinite(weights) | (times > 0), weights, weights[-1] * 0)
            if not np.isfinite(weights).all():
                raise InputError(
                    f"{name} is not finite at t = {times[~np.isfinite(weights)][0]:g}."
                )
        return self.space.comm.bcast(weights)

    def products(self, name: str, value: Coefficient) -> Iterator[tuple[np.ndarray, Any]]:
        """Pairs of weights and a shape; the shape still varies in time if no such form is seen."""
        value = self.normalized(value)
        if isinstance(value, list | tuple):
            if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in value):
                raise InputError(f"A list for {name} must hold pairs (g(t), h(x)).")
            pairs = list(value)
        elif isinstance(value, Table | OfTime):
            pairs = [(value, 1.0)]
        elif isinstance(value, Expression | UflInTime):
            pairs = value.separate() or [(1.0, value)]
        else:
            pairs = [(1.0, value)]
        for g, h in pairs:
            h, weights = self.normalized(h), self.in_time(name, g)
            if isinstance(h, Expression) and not h.variables:
                h = float(h(np.zeros((3, 1)))[0])
            if isinstance(h, float) and not np.isfinite(h):
                raise InputError(f"{name} is {h}; it must be finite.")
            yield (weights * h, 1.0) if isinstance(h, float) else (weights, h)

    def add(
        self,
        terms: TermsBuilder,
        name: str,
        value: Coefficient,
        nodes: np.ndarray | slice,
        scenarios: Iterable[int],
        factor: Any = 1.0,
        per_cell: TermsBuilder | None = None,
    ) -> None:
        """Add `value` on the owned `nodes`. Values per cell go to `per_cell` as loads, if given."""

        def placed(values: np.ndarray) -> np.ndarray:
            vector = np.zeros(self.space.owned)
            vector[nodes] = values
            vector *= factor
            return vector

        for weights, h in self.products(name, value):
            self._alive.append(h)
            identity = h if isinstance(h, float) else getattr(h, "text", None) or id(h)
            key = (identity, None if np.isscalar(factor) else name)
            if varies_in_time(h):
                self.space.sampler.check_axes(name, h)
                points = np.asfortranarray(self.space.geometry.x[nodes]).view()
                points.flags.writeable = False
                # Times from all over the run come first, so that later ones add few shapes.
                order = np.argsort(np.arange(len(self.times)) * 0.6180339887 % 1)
                shapes, table = compress(
                    self.space.comm,
                    (self._at_time(name, h, nodes, points, t) for t in self.times[order]),
                    f"The changing shape of {name}",
                    "Write it as a sum of products of a function of t and a function of x.",
                )
                table = table[np.argsort(order)]
                for k in range(shapes.shape[1]):
                    shape = partial(placed, shapes[:, k])
                    terms.add((key, k), shape, weights * table[:, k], scenarios)
            elif per_cell is not None and self.space.sampler.is_cellwise(h):
                per_cell.add(key, partial(self._cell_load, name, h), weights, scenarios)
            else:
                terms.add(key, lambda h=h: placed(self._nodal(name, h, nodes)), weights, scenarios)  # type: ignore[misc]

    def _finite(self, name: str, values: np.ndarray, points: np.ndarray, when: str = "") -> None:
        if values.shape != (len(points),):
            raise InputError(f"{name} must be a scalar at each point.")
        if not np.isfinite(values).all():
            place = points[~np.isfinite(values)][0, : self.space.geometry.dim]
            raise InputError(f"{name} is not finite at {point_text(place)}{when}.")

    def _at_time(
        self, name: str, value: Any, nodes: np.ndarray | slice, points: np.ndarray, t: float
    ) -> np.ndarray:
        if is_ufl := isinstance(value, UflInTime):
            values = self.space.sampler.on_nodes(name, value.at(t), nodes)
        with together(self.space.comm):
            values = values if is_ufl else at_points(name, value, points, float(t))
            values = values if t > 0 else np.nan_to_num(values, posinf=0, neginf=0)
            self._finite(name, values, points, f" at t = {t:g}")
        return values

    def _cell_load(self, name: str, value: Coefficient) -> np.ndarray:
        space = self.space
        values = space.sampler.on_cells(name, value)[space.medium.cells]
        with together(space.comm):
            self._finite(name, values, space.geometry.midpoints()[space.medium.cells])
        return space.apply(space.unit_mass.scaled(values), np.ones((space.owned, 1)))[:, 0]

    def _nodal(self, name: str, value: Coefficient, nodes: np.ndarray | slice) -> np.ndarray:
        space = self.space
        if space.sampler.is_cellwise(value):
            # The mean over the cells at a node, by volume, keeps the integral.
            return self._cell_load(name, value)[nodes] / self._cell_load(name, 1.0)[nodes]
        values = space.sampler.on_nodes(name, value, nodes)
        with together(space.comm):
            if not np.isfinite(values).all():
                self._finite(name, values, space.geometry.x[nodes])
        return values

    def on_side(self, side: Side, what: str, value: Coefficient, scenarios: Iterable[int]) -> Terms:
        terms, nodes = self.builder(), np.flatnonzero(self.space.on_side(side))
        self.add(terms, f"{what} on side {side.label}", value, nodes, scenarios)
        return terms.build()

    def side_load(
        self, side: Side, condition: Flux | Robin, given: Terms
    ) -> tuple[Terms, list[TransferChange]]:
        """The load of a side's `given` flux or ambient value, and the changes of its transfer."""
        space, changes = self.space, []
        if isinstance(condition, Robin) and varies_in_time(self.normalized(condition.transfer)):
            transfer = self.on_side(side, "transfer", condition.transfer, [0])
            changes = transfer_changes(space, side, transfer, self.times)
        load = given.mapped(partial(space.apply_on_side, side, space.facet_mass[side.name]))
        return join([load, *(change.times(space, given) for change in changes)]), changes


def _offset(
    space: FineSpace, steady: bool, initial: Terms, dirichlet: Terms, ambient: dict[str, Terms]
) -> np.ndarray:
    """The level of the data that u starts from, if they have a common one. Collective."""
    data = [dirichlet.mapped(lambda shapes: shapes[space.dirichlet]).at(1)]
    if steady and not space.shares:
        data += [ambient[side.name].at(1)[space.on_side(side)] for side, _ in space.robin]
    if not (steady and (space.shares or space.robin)):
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
    times: np.ndarray,
    scenarios: Sequence[Scenario],
    offset: np.ndarray | None = None,
) -> Forcing:
    """Evaluate the problem's data, as each scenario changes them, at `times`. Collective.

    The `offset` is found from the data unless it is given.
    """
    everyone = range(len(scenarios))
    evaluator = _Evaluator(space, times, len(scenarios))
    # A slice spares a copy of the coordinates for every shape.
    active = slice(space.owned) if space.valence.all() else np.flatnonzero(space.valence)
    nodal, loads, wells, states, values = (evaluator.builder() for _ in range(5))
    for index, scenario in enumerate(scenarios):
        source = problem.source if scenario.source is None else scenario.source
        evaluator.add(nodal, "source", source, active, [index], per_cell=loads)
        start = evaluator.normalized(
            problem.initial if scenario.initial is None else scenario.initial
        )
        if varies_in_time(start):
            raise InputError("initial cannot depend on time.")
        evaluator.add(states, "initial", start, active, [index])
        for name in sorted(set(scenario.rates) - set(space.wells)):
            raise unknown("well", name, space.wells)
        for well in problem.wells:
            rate = scenario.rates.get(well.name, well.rate)
            weights = evaluator.in_time(f"The rate of well {well.name!r}", rate)
            wells.add(well.name, partial(space.wells.__getitem__, well.name), weights, [index])

    given = {}
    for side in space.sides:
        condition = problem.boundary[side.key]
        if isinstance(condition, Dirichlet):
            share, name = space.shares[side.name], f"value on side {side.label}"
            evaluator.add(values, name, condition.value, np.flatnonzero(share), everyone, share)
        elif isinstance(condition, Flux):
            given[side.name] = evaluator.on_side(side, "flux", condition.value, everyone)
        else:
            given[side.name] = evaluator.on_side(side, "ambient", condition.ambient, everyone)

    initial, dirichlet = states.build(), values.build()
    initial = initial.weighted(initial.weights * (np.arange(len(times)) == 0)[:, None])
    if offset is None:
        offset = _offset(space, not times[-1], initial, dirichlet, given)
    side_loads, transfer = {}, []
    for side in space.sides:
        condition = problem.boundary[side.key]
        if isinstance(condition, Robin):
            given[side.name] = side_values_less(given[side.name], space.on_side(side), offset)
        if not isinstance(condition, Dirichlet):
            side_loads[side.name], changes = evaluator.side_load(side, condition, given[side.name])
            transfer += changes

    sources = nodal.build()
    return Forcing(
        join([sources.mapped(space.l2_product) if sources.column.size else sources, loads.build()]),
        wells.build(),
        side_loads,
        side_values_less(dirichlet, space.dirichlet, offset) if space.shares else dirichlet,
        initial_less(initial, space.valence > 0, offset),
        transfer,
        offset,
        evaluator.warnings,
    )
