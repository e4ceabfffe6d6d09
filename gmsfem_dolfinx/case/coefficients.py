"""Turn the entries of a case into coefficients, conditions, wells and the places of probes."""

import math
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, unknown
from ..problem import conditions
from ..problem.parameters import Scaled, Zones
from ..readers.shapes import Shapes
from . import schema
from .files.overlay import Laid
from .files.placing import Edges, at_positions
from .files.regions import of_unit_total, shapes_on_cells
from .inputs import Inputs
from .values import (
    EarlierResult,
    FileField,
    FileTable,
    GeneratedField,
    InlineTable,
    MaterialField,
    Product,
    Total,
)

if TYPE_CHECKING:
    from mpi4py import MPI

    from ..problem.problem import Problem

_TAG = re.compile(r"-?[0-9]{1,9}")
# Peak bytes per cell while a field is generated.
_GENERATOR_BYTES = 40


def named_keys(
    what: str, given: list[str], names: dict[str, Any], numbered: bool
) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for name in given:
        if name not in names and not (numbered and _TAG.fullmatch(name)):
            raise unknown(what, name, [*names, *["a tag's number"] * numbered])
        key = names[name] if name in names else int(name)
        if same := [other for other in keys if keys[other] == key]:
            raise InputError(f"{same[0]!r} and {name!r} are the same {what}.")
        keys[name] = key
    return keys


def _while(starts: np.ndarray, period: int) -> conditions.Table:
    """It is 1 in one of the periods that begin at `starts`, and has rows for their whole span."""
    rows = np.unique([0, period, min(period + 1, len(starts) - 1), len(starts) - 1])
    return conditions.Table(list(starts[rows]), list(1.0 * (rows == period)), "step")


class Coefficients:
    """A call gives the value of an entry. Collective."""

    def __init__(self, inputs: Inputs, comm: "MPI.Comm", mesh: Any):
        self.inputs, self.comm, self.mesh = inputs, comm, mesh

    def __call__(self, entry: Any, owner: str | None = None) -> Any:
        """The `owner` is the well or probe that the entry is for."""
        value = (
            self.inputs.of(entry, owner) if isinstance(entry, FileTable) else self._unscaled(entry)
        )
        if isinstance(entry, FileField) and (formulas := entry.formulas()):
            value = Zones(value, formulas)
        return self._scaled(value, entry)

    def _scaled(self, value: Any, entry: Any) -> Any:
        """A file's scale is applied as it is read, if it is a plain number."""
        scale = getattr(entry, "scale", None)
        is_applied = isinstance(scale, float) and not isinstance(entry, GeneratedField)
        return value if value is None or scale is None or is_applied else Scaled(value, self(scale))

    def _unscaled(self, entry: Any) -> Any:
        if isinstance(entry, list):
            return [self(one) for one in entry]
        if isinstance(entry, FileField):
            return self._from_file(entry)
        if isinstance(entry, EarlierResult):
            return self.inputs.of(entry)
        if isinstance(entry, Product):
            return [(self(entry.table), self(entry.field))]
        if isinstance(entry, schema.Leakage):
            return conditions.Leakage(
                self(entry.conductance), self._within(entry.level, entry.conductance)
            )
        if isinstance(entry, InlineTable):
            return conditions.Table(**entry.given())
        if isinstance(entry, GeneratedField):
            return self._generated(entry)
        return self._by_material(entry) if isinstance(entry, MaterialField) else entry

    def _laid(self, entry: Any) -> Laid:
        return self.inputs.laid.get(repr(entry), Laid())

    def kappa(self, entry: Any) -> Any:
        """One field can differ by axis, through NTG or through its averages."""
        entries = entry if isinstance(entry, list) else [entry] * self.inputs.dim
        own = [self._along(one, axis) for axis, one in enumerate(entries)]
        if all(values is None for values in own):
            return self(entry)
        pairs = zip(entries, own, strict=True)
        return [self(one) if values is None else self._scaled(values, one) for one, values in pairs]

    def _along(self, entry: Any, axis: int) -> np.ndarray | None:
        vertical, gross = self.inputs.gross.get(repr(entry), (None, None))
        along = self._laid(entry).along
        return along[axis] if axis < len(along) else gross if axis == vertical else None

    def active(self, entry: Any) -> Any:
        along = self._laid(entry).along
        return self._scaled(along[0], entry) if along else self(entry)

    def condition(self, side: schema.Side) -> conditions.Condition:
        share = self._laid(side.where).share
        where = self(side.where) if share is None else 1.0 * (share > 0)

        def spread(entry: Any) -> Any:
            """What acts on part of a cell is spread over all of it."""
            value = self._within(entry, side.where, is_mask=True)
            if share is None:
                return value
            if isinstance(entry, Product):
                return [(table, Scaled(field, share)) for table, field in value]
            return Scaled(value, share)

        if side.transfer is not None:
            ambient = self._within(side.ambient or 0.0, side.where, is_mask=True)
            return conditions.Robin(spread(side.transfer), ambient, where=where)
        if side.value is None:
            return conditions.Flux(spread(side.flux), where=where)
        return conditions.Dirichlet(self._within(side.value, side.where, is_mask=True), where=where)

    def _within(self, entry: Any, weights: Any, is_mask: bool = False) -> Any:
        """A river's stage is averaged over the river's own pixels, and not over those beside it."""
        if isinstance(entry, Product):
            return [(self(entry.table), self._within(entry.field, weights, is_mask))]
        own, other = self._laid(entry).averages, self._laid(weights).averages
        if not (own and other and own.has_pixels_of(other)) or repr(entry) in self.inputs.maps:
            return self(entry)
        weights = np.nan_to_num(self.inputs.of(weights))
        weights = 1.0 * (weights != 0) if is_mask else weights
        return self._scaled(own.mean(self.inputs.of(entry), weights), entry)

    def well(self, well: schema.Well | conditions.Well) -> conditions.Well:
        if isinstance(well, schema.Well):
            well = conditions.Well(**well.given(*schema.Measured.model_fields))
        timed = {key: self(getattr(well, key), well.name) for key in ("rate", "pressure", "open")}
        return replace(well, **timed)

    def place(self, probe: schema.Probe, sides: dict[str, str | int]) -> Any:
        if probe.at is not None:
            return probe.at
        side = None if probe.side is None else sides[str(probe.side)]
        return conditions.Region(self._region(probe), side, probe.take or "mean")

    def _region(self, entry: schema.Probe | Total) -> Any:
        """A field that is not 0 in the entry's material or `where`."""
        if entry.material is None:
            share = self._laid(entry.where).share
            return self(entry.where) if share is None else share
        if (mesh := self.inputs.mesh) is None:
            raise InputError("`material` names a tag of the cells, and needs domain.mesh.")
        [tag] = named_keys(
            "material", [str(entry.material)], mesh.cell_names, numbered=True
        ).values()
        return {one: float(tag in (one, *mesh.overlaps.get(one, ()))) for one in self.inputs.tags}

    def source(self, entry: Any, problem: "Problem") -> Any:
        if isinstance(entry, list):
            return [pair for one in entry for pair in self.source(one, problem)]
        if not isinstance(entry, Total):
            return self(entry)
        where, owner = self._region(entry), None if entry.material is None else str(entry.material)
        name = "The region of the source's total" + f" in {owner!r}" * bool(owner)
        return [
            (
                self(entry.total, owner),
                of_unit_total(name, 1.0 if where is None else where, problem),
            )
        ]

    def _from_file(self, entry: FileField) -> Any:
        found, laid = self.inputs.of(entry), self._laid(entry)
        if isinstance(found, Shapes):
            if self.mesh is None:
                raise InputError(f"{entry.file} holds shapes, which need the problem's mesh.")
            return shapes_on_cells(
                entry.file, found, entry.reading_keys().get("fill") or 0.0, self.mesh
            )

        def placed(values: np.ndarray) -> Any:
            if laid.averages:
                return laid.means if values is found else laid.averages.mean(values)
            return self._by_position(values, laid.edges) if laid.edges else values

        if repr(entry) not in self.inputs.maps:
            return placed(found)
        times, maps = self.inputs.maps[repr(entry)]
        return [(_while(times.values, k), placed(one)) for k, one in enumerate(maps)]

    def _by_position(self, values: np.ndarray, edges: Edges) -> Any:
        if self.mesh is None:
            return lambda x: at_positions(values, edges, x.T)
        from dolfinx import fem

        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        function.interpolate(lambda x: at_positions(values, edges, x.T))
        return function

    def _generated(self, entry: GeneratedField) -> np.ndarray:
        from ..parallel.collective import together
        from ..parallel.environment import require_memory
        from ..problem.generators import GENERATORS

        cells = entry.cells or self.inputs.cells
        if len(cells) != self.inputs.dim:
            raise InputError(
                f'generate = "{entry.generate}" needs its own `cells` here, with '
                f"{self.inputs.dim} entries."
            )
        need = _GENERATOR_BYTES * math.prod(cells)
        require_memory(self.comm, need, f"Generating {list(cells)} cells", "Use fewer cells.")
        with together(self.comm):
            return GENERATORS[entry.generate](cells, **entry.given("generate", "cells", "scale"))

    def _by_material(self, entry: MaterialField) -> dict[int, Any]:
        if self.inputs.mesh is None:
            raise InputError("`values` with no `file` is by material tag, and needs domain.mesh.")
        tags = named_keys(
            "material", list(entry.values), self.inputs.mesh.cell_names, numbered=True
        )
        values = {tags[name]: value for name, value in entry.values.items()}
        for tag, groups in self.inputs.mesh.overlaps.items():
            named = {name: value for name, value in entry.values.items() if tags[name] in groups}
            if len(set(named.values())) != 1:
                raise InputError(
                    f"Some cells are in the groups {' and '.join(map(str, groups))} at once, which "
                    f"have {'different values' if named else 'no value'}. Give one of them a value."
                )
            values[tag] = next(iter(named.values()))
        return values
