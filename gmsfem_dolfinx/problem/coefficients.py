"""The one place where every kind of coefficient becomes an array."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from ..errors import InputError, point_text
from ..expressions.expression import Expression
from ..expressions.parametric import with_values
from ..parallel.collective import together
from ..parallel.jit import form_cache
from .conditions import Coefficient, Table
from .geometry import Geometry
from .parameters import Scaled, Values, Zones
from .time.in_time import OfTime, UflInTime, arguments_of, holds, takes_time_alone
from .time.timeline import Timeline

IF_NO_DATA = " If a file has no data there, make the cell inactive, or give the file a `fill`."
_IF_OF_TIME = " A callable gets the points x; if yours is a function of time, name its argument t."


def unmasked(value: Coefficient, fill: float) -> Coefficient:
    """The coefficient with `fill` in the masked cells of any masked array in it."""
    if isinstance(value, list | tuple):
        return [unmasked(one, fill) for one in value]
    if isinstance(value, Scaled):
        return Scaled(unmasked(value.field, fill), unmasked(value.scale, fill))
    if isinstance(value, Zones) and isinstance(value.labels, np.ma.MaskedArray):
        values = {**value.values, -np.inf: fill}
        return Zones(unmasked(value.labels, -np.inf), values, value.otherwise)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), fill)
    return value


def _is_constant(value: Coefficient) -> bool:
    return isinstance(value, float) or (isinstance(value, Expression) and not value.variables)


def _times(history: Coefficient, factor: float) -> Coefficient:
    """A normalized formula or function of time, times a number."""
    if isinstance(history, Table):
        values: Any = factor * history.values
        return Table(history.times.tolist(), values, history.interpolation)
    if isinstance(history, Expression):
        return history.times(factor)
    return factor * history if isinstance(history, float) else OfTime(lambda t: factor * history(t))


def varies_in_time(value: Coefficient) -> bool:
    """Whether a normalized coefficient depends on t."""
    if isinstance(value, Table | OfTime | UflInTime):
        return True
    if isinstance(value, Expression):
        return "t" in value.variables
    if isinstance(value, ufl.core.expr.Expr) or not callable(value):
        return False
    names, needed = arguments_of(value)
    return needed == 2 or "t" in names[1:2]


def has_breaks(value: Coefficient) -> bool:
    """Whether data are a table or an expression with jumps, which steps must not pass over."""
    return isinstance(value, Table) or (isinstance(value, Expression) and value.has_jumps)


def at_time(name: str, value: Coefficient, t: float) -> Coefficient:
    """A normalized coefficient as it is at one time."""
    if isinstance(value, Table | OfTime):
        return float(call(name, value, t).item())
    if isinstance(value, UflInTime):
        return value.at(t)
    return (lambda x: value(x, t)) if varies_in_time(value) else value


def call(name: str, function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    """A user's callable as a float array; its exception becomes a message that names it."""
    try:
        result = np.asarray(function(*arguments))
        return result.astype(float, casting="same_kind", copy=False)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Evaluating {name} raised {type(error).__name__}: {error}") from error


def at_points(name: str, value: Coefficient, points: np.ndarray, *time: float) -> np.ndarray:
    """A callable on rows of `points`, with the points along the result's first axis."""
    if not len(points):
        return np.empty(0)
    try:
        values = call(name, value, points.T, *time)
    except InputError as error:
        is_no_array = isinstance(error.__cause__, TypeError | ValueError) and not time
        raise InputError(f"{error}{f'.{_IF_OF_TIME}' * is_no_array}") from error.__cause__
    if values.ndim == 0:
        return np.full(len(points), values)
    if values.shape[-1] != len(points):
        raise InputError(f"{name} returned shape {values.shape} for {len(points)} points.")
    return np.moveaxis(values, -1, 0)


def check_finite(name: str, values: np.ndarray, points: np.ndarray, when: str = "") -> None:
    if values.shape != (len(points),):
        raise InputError(f"{name} must be a scalar at each point.")
    if not np.isfinite(values).all():
        place = point_text(points[~np.isfinite(values)][0])
        raise InputError(f"{name} is not finite at {place}{when}.{IF_NO_DATA * (not when)}")


@dataclass(eq=False)
class Sampler:
    """Evaluates coefficients that do not vary in time on one mesh. Methods are collective."""

    geometry: Geometry
    cell_tags: dolfinx.mesh.MeshTags | None
    time: dolfinx.fem.Constant | None
    timeline: Timeline
    parameters: Values
    # Data in time are evaluated over and over, so the last compiled expression is kept.
    _compiled: tuple[Any, int, Any] = None, 0, None

    def normalized(self, value: Coefficient) -> Coefficient:
        """Text as an `Expression`, any scalar as a float, and other data in t in their wrappers."""
        if isinstance(value, np.ma.MaskedArray):
            value = unmasked(value, np.nan)
        if isinstance(value, Table) and value.dates is not None:
            times: Any = self.timeline.numbers(value.dates, "A time table")
            return Table(times, value.values.tolist(), value.interpolation)
        if isinstance(value, ufl.core.expr.Expr):
            if self.time is not None and holds(value, self.time):
                in_time = UflInTime(value, self.time, self.geometry.mesh)
                return in_time.of_time() or in_time
            if isinstance(value, dolfinx.fem.Constant | ufl.classes.ScalarValue | ufl.classes.Zero):
                value = value.value if isinstance(value, dolfinx.fem.Constant) else float(value)
        elif callable(value) and not isinstance(value, Table | OfTime | Expression):
            return OfTime(value) if takes_time_alone(value) else value
        if isinstance(value, Real | np.bool_) or (isinstance(value, np.ndarray) and not value.ndim):
            return float(value)
        if isinstance(value, Scaled) and _is_constant(scale := self.normalized(value.scale)):
            field = self.normalized(value.field)
            if isinstance(field, float | Expression | Table | OfTime):
                return _times(field, self.number("A scale", scale))
        return Expression(with_values(value, self.parameters)) if isinstance(value, str) else value

    def number(self, name: str, value: Coefficient) -> float:
        """The value of a number, or of an expression of parameters alone."""
        if not _is_constant(value := self.normalized(value)):
            raise InputError(f"{name} must be a number, or an expression of parameters alone.")
        return value if isinstance(value, float) else float(value.at_times(0.0))

    def products(self, name: str, value: Coefficient) -> list[tuple[Any, Any, bool]]:
        """Data as a sum of g(t) · h, where h still varies in time if no such form is seen.

        With each pair comes whether it is part of a table or of an expression with jumps.
        """
        value = self.normalized(value)
        if isinstance(value, Scaled) and _is_constant(self.normalized(value.scale)):
            scale, parts = self.number(name, value.scale), self.products(name, value.field)
            return [(_times(g, scale), h, is_broken) for g, h, is_broken in parts]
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
        pairs = [(self.normalized(g), self.normalized(h)) for g, h in pairs]
        return [(g, h, any(map(has_breaks, (value, g, h)))) for g, h in pairs]

    def is_cellwise(self, value: Coefficient) -> bool:
        """Whether a coefficient is given per cell rather than as a function of position."""
        if isinstance(value, dolfinx.fem.Function):
            return bool(value.function_space.ufl_element().embedded_superdegree == 0)
        if isinstance(value, np.ndarray):
            lattice = self.geometry.lattice
            return lattice is None or value.shape != tuple(lattice[::-1] + 1)
        return isinstance(value, Mapping | Scaled | Zones)

    def on_cells(self, name: str, value: Coefficient) -> np.ndarray:
        """Values at the midpoints of the owned cells; any components come after."""
        value, geometry = self._steady(name, value), self.geometry
        if isinstance(value, Mapping):
            return self._by_tag(name, value)
        if isinstance(value, Zones):
            return self._by_label(name, value)
        if isinstance(value, Scaled):
            field, scale = (self.on_cells(name, one).T for one in (value.field, value.scale))
            # Where either is zero, the other need have no data.
            return np.where((field == 0) | (scale == 0), 0.0, field * scale).T
        if isinstance(value, ufl.core.expr.Expr):
            return self._from_ufl(name, value, geometry.reference.mean(axis=0)[None])[:, 0]
        with together(geometry.comm):
            if _is_constant(value):
                values = np.full(len(geometry.cells), self.number(name, value))
            elif isinstance(value, np.ndarray):
                values = self._spread_over_box(name, value)
            else:
                values = at_points(name, value, geometry.midpoints())
        # A rank with no cells cannot tell how many components a callable has.
        components = max(geometry.comm.allgather(values.shape[1:]), key=len)
        return values.reshape(len(values), *components)

    def on_nodes(self, name: str, value: Coefficient, nodes: np.ndarray | slice) -> np.ndarray:
        """Scalar values at the chosen nodes, of a coefficient that is not cellwise."""
        value, geometry = self._steady(name, value), self.geometry
        if isinstance(value, dolfinx.fem.Function) and value.function_space is geometry.V:
            return value.x.array[nodes]
        if isinstance(value, ufl.core.expr.Expr):
            at_vertices = self.on_vertices(name, value)
            nodal = np.full((len(geometry.x), *at_vertices.shape[2:]), -np.inf)
            # The largest of a discontinuous value is the same on any partition.
            np.maximum.at(nodal, geometry.cells, at_vertices)
            largest = geometry.window.combine(nodal, np.maximum, -np.inf)
            values = geometry.window.read(largest)[nodes]
        with together(geometry.comm):
            if isinstance(value, float):
                values = np.full(len(geometry.x[nodes]), value)
            elif isinstance(value, np.ndarray):
                values = value[tuple(geometry.position()[nodes].astype(int).T[::-1])].astype(float)
            elif not isinstance(value, ufl.core.expr.Expr):
                values = at_points(name, value, geometry.axes[:, nodes].T)
            if values.size != len(values):
                advice = _IF_OF_TIME * (not isinstance(value, ufl.core.expr.Expr))
                raise InputError(f"{name} must be a scalar at each point.{advice}")
        return values.reshape(-1)

    def on_vertices(self, name: str, value: Any) -> np.ndarray:
        """A UFL expression at the vertices of each owned cell, as that cell sees it."""
        return self._from_ufl(name, value, self.geometry.reference)

    def check_axes(self, name: str, value: Coefficient) -> None:
        if isinstance(value, Expression) and "z" in value.variables and self.geometry.dim == 2:
            raise InputError(f"{name} uses z, but the domain has two dimensions.")

    def _steady(self, name: str, value: Coefficient) -> Coefficient:
        value = self.normalized(value)
        if varies_in_time(value):
            raise InputError(f"{name} cannot depend on time.")
        self.check_axes(name, value)
        is_data = isinstance(value, float | np.ndarray | Mapping | Scaled | Zones)
        if not (is_data or callable(value)):
            raise InputError(
                f"{name} must be a number, an expression, a NumPy array, a Function, a UFL "
                f"expression or a callable, not {type(value).__name__}."
            )
        return value

    def _spread_over_box(self, name: str, array: np.ndarray) -> np.ndarray:
        geometry, dim = self.geometry, self.geometry.dim
        order = "[y, x]" if dim == 2 else "[z, y, x]"
        if array.dtype.kind not in "biuf" or not array.size:
            raise InputError(f"{name} must be an array of real numbers, not {array.dtype}.")
        if array.ndim < dim or array.shape[dim:] not in ((), (dim,), (dim, dim)):
            raise InputError(
                f"{name} has shape {array.shape}, but an array must be indexed {order}. "
                "For values in DOLFINx's own cell order, pass a Function."
            )
        shape = np.array(array.shape[:dim][::-1])
        if geometry.lattice is not None and (geometry.lattice % shape).any():
            hint = " It looks transposed." if not (geometry.lattice % shape[::-1]).any() else ""
            raise InputError(
                f"{name} has shape {array.shape}, indexed {order}, which does not fit a grid of "
                f"{' x '.join(map(str, geometry.lattice))} cells in x, y{', z' * (dim - 2)}.{hint}"
            )
        index = geometry.cell_fractions() * shape
        return array[tuple(np.minimum(index.astype(int), shape - 1).T[::-1])].astype(float)

    def _from_ufl(self, name: str, value: Any, reference_points: np.ndarray) -> np.ndarray:
        geometry = self.geometry
        if self._compiled[0] is not value or self._compiled[1] != len(reference_points):
            compiled = self._compile(name, value, reference_points)
            self._compiled = value, len(reference_points), compiled
        expression = self._compiled[2]
        values = expression.eval(geometry.mesh, np.arange(len(geometry.cells), dtype=np.int32))
        return values.reshape(len(geometry.cells), len(reference_points), *value.ufl_shape)

    def _compile(self, name: str, value: Any, reference_points: np.ndarray) -> Any:
        mesh: Any = self.geometry.mesh
        domains: Any = ufl.domain.extract_domains(value)
        if any(domain.ufl_cargo() is not mesh.ufl_domain().ufl_cargo() for domain in domains):
            raise InputError(f"{name} lives on another mesh than the problem's.")
        if not domains:
            value = value * dolfinx.fem.Constant(mesh, 1.0)
        with form_cache(mesh.comm) as jit_options:
            options = {"comm": mesh.comm, "jit_options": jit_options}
            return dolfinx.fem.Expression(value, reference_points, **options)

    def _by_label(self, name: str, zones: Zones) -> np.ndarray:
        labels = self.on_cells(f"the labels of {name}", zones.labels)
        values = np.full(len(labels), np.nan if zones.otherwise is None else zones.otherwise, float)
        is_known = np.isnan(labels) | (zones.otherwise is not None)
        for label, value in zones.values.items():
            chosen, value = labels == label, self.normalized(value)
            is_known |= chosen
            if _is_constant(value):
                values[chosen] = self.number(name, value)
            else:
                values[chosen] = self.on_cells(name, value)[chosen]
        with together(self.geometry.comm):
            if not is_known.all():
                raise InputError(f"{name} has no value for the label {labels[~is_known].min():g}.")
        return values

    def _by_tag(self, name: str, by_tag: Mapping[int, Coefficient]) -> np.ndarray:
        if self.cell_tags is None:
            raise InputError(f"{name} is given by material tag, but the mesh has no cell tags.")
        count = len(self.geometry.cells)
        owned = self.cell_tags.indices < count
        cells, tags = self.cell_tags.indices[owned], self.cell_tags.values[owned]
        with together(self.geometry.comm):
            if len(cells) < count:
                raise InputError(f"{name} is given by material tag, but some cells have none.")
            if missing := set(np.unique(tags).tolist()) - set(by_tag):
                raise InputError(f"{name} has no value for material tag {min(missing)}.")
        values = np.empty(count)
        for tag, value in by_tag.items():
            chosen = cells[tags == tag]
            values[chosen] = self.on_cells(name, value)[chosen]
        return values
