"""Turn coefficients into shapes in space with weights at each time level."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...algebra.compression import compress
from ...algebra.terms import Terms, TermsBuilder, join
from ...algebra.time_grid import TimeGrid
from ...errors import InputError
from ...expressions.expression import Expression
from ...model.forcing import Addition
from ...parallel.collective import together
from ...problem.coefficients import at_points, check_finite, varies_in_time
from ...problem.conditions import Coefficient, Condition, Flux, Robin, Table
from ...problem.from_ufl import as_expression
from ...problem.time.histories import Gated, breaks_of, gauss_rule, pieces_of, step_means, values_at
from ...problem.time.in_time import UflInTime
from ..mesh.sides import Side
from ..space import FineSpace
from .shapes import Shapes

# The levels at which data in space and time are checked for jumps and narrow features.
_LOOKS = 4


def _sampled_times(value: Any, grid: TimeGrid) -> np.ndarray:
    if not (grid.follows_data and isinstance(value, Expression) and value.has_jumps):
        return grid.times
    # A jump is located to within rounding of the run's length.
    nudge = 1e-12 * grid.duration if grid.is_exact else 1e-7 * np.diff(grid.times)
    nudge = nudge + 4 * np.spacing(abs(grid.times[1:]))
    return grid.times - np.append(0, nudge)


def _on_levels(name: str, history: Any, grid: TimeGrid, is_integrated: bool) -> np.ndarray:
    is_integrated = is_integrated and not (grid.steady or grid.is_exact)
    if not (is_integrated and isinstance(history, Table | Expression | Gated)):
        return values_at(name, history, _sampled_times(history, grid)).astype(float)
    first = np.nan_to_num(values_at(name, history, grid.times[:1]), posinf=0, neginf=0)
    return grid.rates(np.append(first, step_means(history, grid.times)))


def _cubic(times: np.ndarray, rows: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Rows at other times, each from the polynomial through the four nearest."""
    count = min(4, len(times))
    first = np.clip(np.searchsorted(times, at) - 2, 0, len(times) - count)
    result = np.zeros((len(at), rows.shape[1]))
    for j in range(count):
        others = times[first + np.delete(np.arange(count), j)[:, None]]
        weights = ((at - others) / (times[first + j] - others)).prod(axis=0)
        result += weights[:, None] * rows[first + j]
    return result


class Evaluator:
    """Weights have a row for each level of `grid`, and then for each of a `finer` one, if given.

    Every method is collective.
    """

    def __init__(self, space: FineSpace, grid: TimeGrid, finer: TimeGrid | None, scenarios: int):
        self.space, self.grid, self.finer, self.scenarios = space, grid, finer, scenarios
        self.times, self.normalized = grid.times, space.sampler.normalized
        self.rows = len(grid.times) + (len(finer.times) if finer else 0)
        self._alive: list[Any] = []  # An id is a key only while its object lives.

    def builder(self) -> TermsBuilder:
        return TermsBuilder(self.space.owned, self.rows, self.scenarios)

    def in_time(self, name: str, history: Any, is_integrated: bool) -> np.ndarray:
        """A normalized function of time alone at every level."""
        times = self.times
        with together(self.space.comm):
            weights = _on_levels(name, history, self.grid, is_integrated)
            # No scheme reads level 0, so data such as 1/sqrt(t) may be singular there.
            weights[~np.isfinite(weights) & (times == times[0]) & np.isfinite(weights[-1])] = 0
            if len(bad := times[~np.isfinite(weights)]):
                raise InputError(f"{name} is not finite at t = {bad[0]:g}.")
            if self.finer is not None:
                # The run itself needs the data at its own levels only.
                between = np.interp(self.finer.times, times, weights)
                with suppress(InputError):
                    found = _on_levels(name, history, self.finer, is_integrated)
                    between = np.where(np.isfinite(found), found, between)
                weights = np.append(weights, between)
        return self.space.comm.bcast(weights)

    def _products(
        self, name: str, value: Coefficient, is_load: bool
    ) -> Iterator[tuple[np.ndarray, Any, bool]]:
        """Weights, a shape, and whether each step takes their mean."""
        for g, h, is_broken in self.space.sampler.products(name, value):
            is_integrated = is_load and is_broken and not self.grid.steady
            weights = self.in_time(name, g, is_integrated)
            if isinstance(h, Expression) and not h.variables:
                h = float(h(np.zeros((3, 1)))[0])
            if isinstance(h, float) and not np.isfinite(h):
                raise InputError(f"{name} is {h}; it must be finite.")
            yield (weights * h, 1.0, False) if isinstance(h, float) else (weights, h, is_integrated)

    def add(
        self,
        terms: TermsBuilder,
        name: str,
        value: Coefficient,
        shapes: Shapes,
        scenarios: Iterable[int],
        factor: Any = 1.0,
        loads: TermsBuilder | None = None,
    ) -> None:
        """Add the values of `value` at the nodes of `shapes`, times `factor`, to `terms`.

        With `loads`, it is a source or a flux. A table or an expression with jumps is then
        integrated over each step. What is not to be interpolated in space goes to `loads`.
        """
        for weights, h, is_integrated in self._products(name, value, loads is not None):
            self._alive.append(h)
            identity = h if isinstance(h, float) else getattr(h, "text", None) or id(h)
            key = (identity, None if np.isscalar(factor) else name)
            if varies_in_time(h):
                at, is_load = self._sampling(name, h, shapes, loads is not None)
                columns, table = self._compressed(name, h, at, is_integrated)
                target, place = (loads, np.copy) if loads and is_load else (terms, shapes.placed)
                for k, column in enumerate(columns.T):
                    target.add((key, k), factor * place(column), weights * table[:, k], scenarios)
            elif weights.any():
                target, shape = loads if loads and key in loads else terms, None
                if key not in target and loads:
                    shape, is_load = shapes.for_load(name, h)
                    target = loads if is_load else terms
                elif key not in target:
                    shape = factor * shapes.nodal(name, h)
                target.add(key, shape, weights, scenarios)

    def _sampling(
        self, name: str, value: Any, shapes: Shapes, may_integrate: bool
    ) -> tuple[Callable[[float], np.ndarray], bool]:
        """A function from t to the data at the nodes or, if it comes with True, to their load."""
        self.space.sampler.check_axes(name, value)
        nodes = shapes.in_geometry()
        points = np.asfortranarray(self.space.geometry.x[nodes]).view()
        points.flags.writeable = False
        at, rough = partial(self._at_time, name, value, nodes, points), shapes.rough

        def formula(t: float) -> Any:
            return as_expression(value.at(t)) if isinstance(value, UflInTime) else value

        looks = self.times[np.unique(np.linspace(1, len(self.times) - 1, _LOOKS).astype(int))]
        if not (may_integrate and formula(looks[0])) or not any(
            rough.is_rough(name, formula(t), shapes.placed(at(t)), t) for t in looks.tolist()
        ):
            return at, False

        def load(t: float) -> np.ndarray:
            # The data may be singular at the start, which no scheme reads.
            t = t if t > self.times[0] else self.times[1]
            return rough.load(name, formula(t), float(t))

        return load, True

    def _compressed(
        self, name: str, value: Any, at: Callable[[float], np.ndarray], is_integrated: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Shapes and their weights, for data that are no sum of products in t and x."""
        times = self.times
        sampled = _sampled_times(value, self.grid)
        if is_integrated:
            starts, lengths, step = pieces_of(times, breaks_of(value, times[0], times[-1])[0])
            firsts, rule = np.searchsorted(step, np.arange(len(times))), gauss_rule(3)

        def sample(level: int) -> np.ndarray:
            if not (is_integrated and level):
                return at(sampled[level])
            pieces = range(*firsts[level - 1 : level + 1])
            integral = sum(
                weight * lengths[k] * at(starts[k] + point * lengths[k])
                for k in pieces
                for point, weight in zip(*rule, strict=True)
            )
            return integral / lengths[pieces].sum()

        # Times from all over the run come first, so that later ones add few shapes.
        order = np.argsort(np.arange(len(times)) * 0.6180339887 % 1)
        what = f"The changing shape of {name}"
        advice = "Write it as a sum of products of a function of t and a function of x."
        shapes, table = compress(self.space.comm, map(sample, order), what, advice)
        table = table[np.argsort(order)]
        rows = [self.grid.rates(table) if is_integrated else table]
        # To sample such data on the finer grid too would cost several times the run.
        if self.finer is not None and is_integrated:
            rows.append(self.finer.rates(table[np.searchsorted(times, self.finer.times)]))
        elif self.finer is not None:
            rows.append(_cubic(times, table, self.finer.times))
        return shapes, np.vstack(rows)

    def _at_time(
        self, name: str, value: Any, nodes: np.ndarray | slice, points: np.ndarray, t: float
    ) -> np.ndarray:
        if is_ufl := isinstance(value, UflInTime):
            values = self.space.sampler.on_nodes(name, value.at(t), nodes)
        with together(self.space.comm):
            values = values if is_ufl else at_points(name, value, points, float(t))
            values = values if t > self.times[0] else np.nan_to_num(values, posinf=0, neginf=0)
            check_finite(name, values, points[:, : self.space.geometry.dim], f" at t = {t:g}")
        return values

    def on_side(
        self,
        side: Side,
        what: str,
        value: Coefficient,
        scenarios: Iterable[int],
        loads: TermsBuilder | None = None,
    ) -> Terms:
        """The values at a side's nodes."""
        space, terms = self.space, self.builder()
        weights = None if self._has_varying_transfer(side.condition) else space.side_mass[side.name]
        shapes = Shapes(space, np.flatnonzero(space.on_side(side)), side, weights)
        self.add(terms, side.name_of(what), value, shapes, scenarios, loads=loads)
        return terms.build()

    def side_load(
        self, side: Side, condition: Flux | Robin, given: Terms
    ) -> tuple[Terms, list[Addition]]:
        """The load of a side's `given` flux or ambient value, and the changes of its transfer."""
        space, changes = self.space, []
        if isinstance(condition, Robin) and self._has_varying_transfer(condition):
            transfer = self.on_side(side, "transfer", condition.transfer, [0])
            changes = _transfer_changes(space, side, transfer, self.times)
        load = given.mapped(space.matrix_on(side, space.side_mass[side.name]))
        return join([load, *(change.times(given) for change in changes)]), changes

    def _has_varying_transfer(self, condition: Condition) -> bool:
        return isinstance(condition, Robin) and varies_in_time(self.normalized(condition.transfer))


def _transfer_changes(
    space: FineSpace, side: Side, transfer: Terms, times: np.ndarray
) -> list[Addition]:
    """What a transfer that varies in time adds to A. Its first rows belong to `times`."""
    on_facets = space.unknowns.spread(transfer.shapes)[side.nodes].mean(axis=1)[:, transfer.column]
    rounding = 1e-12 * abs(on_facets).max(axis=0, initial=0) @ abs(transfer.weights).max(axis=0)
    with together(space.comm):
        for time, weights in zip(times, transfer.weights, strict=False):
            if (on_facets @ weights < -rounding).any():
                raise InputError(f"The {side.name_of('transfer')} is negative at t = {time:g}.")
    mass, changes = space.unit_mass_on(side), (transfer.weights - transfer.weights[0]).T
    return [
        Addition(space.matrix_on(side, mass.scaled(values)), change, side=side.name)
        for values, change in zip(on_facets.T, changes, strict=True)
        if change.any()
    ]
