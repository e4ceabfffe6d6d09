"""Data that do not vary in time as fine vectors: as values at the nodes, or as a load."""

from typing import Any

import dolfinx
import numpy as np
import ufl

from ...algebra.elements import Elements
from ...parallel.collective import together
from ...problem.coefficients import check_finite
from ...problem.conditions import Coefficient
from ...problem.earlier import StoredField
from ...problem.from_ufl import as_expression
from ..mesh.sides import Side
from ..space import FineSpace
from .rough import RoughLoads


class Shapes:
    """Evaluates data on the owned `nodes` of a side, or of all active cells. Collective.

    Args:
        weights: the mass matrix by which values per cell are averaged at a node, on the side's
            cells. By default it is their volume, and for a side of facets that of all cells.
    """

    def __init__(
        self,
        space: FineSpace,
        nodes: np.ndarray | slice,
        side: Side | None = None,
        weights: Elements | None = None,
    ):
        self.space, self.nodes, self.side, self._weights = space, nodes, side, weights
        self.sampler, self.rough = space.sampler, RoughLoads(space, side)

    def placed(self, values: np.ndarray) -> np.ndarray:
        """Values at the `nodes`, as a fine vector."""
        vector = np.zeros(self.space.owned)
        vector[self.nodes] = values
        return vector

    def nodal(self, name: str, value: Coefficient) -> np.ndarray:
        space, nodes = self.space, self.nodes
        if self.sampler.is_cellwise(value):
            # This mean over the cells at a node keeps the integral.
            side = self.side if self.side and self.side.facets is None else None
            mass = self._weights if side and self._weights else self._unit_mass(side)
            load, size = (self._cell_load(name, v, side, mass)[nodes] for v in (value, 1.0))
            return self.placed(load / np.where(size > 0, size, 1))
        if space.holds(value):
            values = space.vector_of(value)[nodes]
        elif isinstance(value, StoredField):
            middles = self._middles_around()[nodes]
            with together(space.comm):
                values = value(space.nodes.x[nodes].T, middles) if len(middles) else np.empty(0)
        else:
            values = self.sampler.on_nodes(name, value, self.in_geometry())
        with together(space.comm):
            if not np.isfinite(values).all():
                check_finite(name, values, space.nodes.x[nodes][:, : space.geometry.dim])
        return self.placed(values)

    def in_geometry(self) -> np.ndarray | slice:
        return self.space.nodes.in_geometry(self.nodes)

    def for_load(self, name: str, value: Coefficient) -> tuple[np.ndarray, bool]:
        """∫ value · v and True; or, if it is smooth enough to interpolate, its values and False."""
        if self.sampler.is_cellwise(value):
            return self._cell_load(name, value, self.side, self._unit_mass(self.side)), True
        formula = value
        if isinstance(value, ufl.core.expr.Expr):
            is_plain = isinstance(value, dolfinx.fem.Function) or value.ufl_shape
            formula = None if is_plain else as_expression(value)
        nodal = self.nodal(name, value)
        if callable(formula) and self.rough.is_rough(name, formula, nodal):
            return self.rough.load(name, formula), True
        if formula is None and not self.space.holds(value):
            return self._load_by_cell(name, value), True
        return nodal, False

    def _unit_mass(self, side: Side | None) -> Elements:
        return self.space.unit_mass if side is None else self.space.unit_mass_on(side)

    def _cell_load(self, name: str, value: Any, side: Side | None, mass: Elements) -> np.ndarray:
        space = self.space
        some = slice(None) if side is None else side.cells
        cells = space.medium.cells[some]
        values = self.sampler.on_cells(name, value)[cells]
        with together(space.comm):
            if values.ndim == 1:
                values = np.where(mass.totals() != 0, values, 0)
            check_finite(name, values, space.geometry.midpoints()[cells, : space.geometry.dim])
        ones = np.ones((len(space.nodes.x), 1))
        return space.unknowns.collect(mass.scaled(values).apply(space.cells[some], ones))[:, 0]

    def _load_by_cell(self, name: str, value: Any) -> np.ndarray:
        """The load of a UFL expression that may jump, from each cell's own vertex values."""
        space, some = self.space, slice(None) if self.side is None else self.side.cells
        values = self.sampler.on_vertices(name, value)[space.medium.cells[some]]
        return space.sum_by_cell(self._unit_mass(self.side), some, values[..., None])[:, 0]

    def _middles_around(self) -> np.ndarray:
        """The mean centre of the active cells at each owned node."""
        space = self.space
        middles = space.geometry.midpoints()[space.medium.cells, : space.geometry.dim]
        sums = np.zeros((len(space.nodes.x), middles.shape[1]))
        np.add.at(sums, space.cells, middles[:, None])
        return space.unknowns.collect(sums) / np.maximum(space.valence, 1)[:, None]
