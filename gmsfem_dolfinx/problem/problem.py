"""The equation c du/dt − div(κ grad u) = f, with its data."""

import copy
import difflib
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from ..errors import unknown
from ..parallel.environment import check_launcher
from .conditions import Coefficient, Condition, Leakage, Region, Well
from .parameters import Parameter, changed, checked
from .structure import structure_of
from .time.timeline import Moment


def _read_only(value: Any) -> Any:
    """A coefficient whose arrays refuse to be changed through it."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, list | tuple):
        value = [_read_only(entry) for entry in value]
    return value


class Problem:
    """A diffusion problem on the user's mesh and communicator. Building it is collective.

    Each argument is also an attribute. A change to one, made on all ranks, takes effect at the
    next solve. So does a change to a DOLFINx Function or Constant among them. A NumPy array of the
    medium is read when it is assigned, and cannot be changed in place.

    Args:
        mesh: triangles, quadrilaterals, tetrahedra or hexahedra.
        kappa: a coefficient, one per axis, or the rows of a symmetric tensor.
        source: f; may depend on time.
        initial: u at the start. It may also be "steady", the steady state of the data then, or
            an earlier `Solution` or result, whose time the run carries on.
        boundary: a condition per side: "all", "xmin" … "zmax", or a tag of `facet_tags`.
            "all" covers what no other entry does. A side not named is closed. A tag may also mark
            facets inside the domain, and a condition with `where` takes any other name.
        storage: c; may be zero.
        active: cells where this or κ is zero take no part, and their faces are closed.
        wells: point and line sources, and wells with a radius.
        probes: by name, a point or a `Region` at which u is recorded.
        cell_tags: lets a coefficient be a dict from material tag to value.
        facet_tags: lets `boundary` name tags.
        side_names: what to call those tags in messages and in files.
        time: the Constant that stands for t in UFL expressions.
        start: the value of t at the start, or the date of t = 0.
        time_unit: what t counts, if there are dates: "second" … "day", "week" or "year".
        monotone: integrate by the nodes' values, which keeps u within the range of its data.
        leakage: an exchange with a given level, in every cell.
        periodic: the axes along which the domain repeats, as in "xy".
        parameters: each a number or a `Parameter`, by the names that expressions may use for them.
        observed: measured data, by the name of a probe or a well. They are drawn and fitted.
        units: labels of "length" and "u" for pictures and files. Nothing is converted.
        crs: the coordinate system for exported maps, as WKT or as "EPSG:32632".
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        kappa: Coefficient = 1.0,
        source: Coefficient = 0.0,
        initial: Coefficient = 0.0,
        boundary: Mapping[str | int, Condition] | None = None,
        *,
        storage: Coefficient = 1.0,
        active: Coefficient = None,
        wells: Sequence[Well] = (),
        probes: Mapping[str, Sequence[float] | Region] | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        side_names: Mapping[int, str] | None = None,
        time: dolfinx.fem.Constant | None = None,
        start: Moment = None,
        time_unit: str | None = None,
        monotone: bool = False,
        leakage: Leakage | None = None,
        periodic: str = "",
        parameters: Mapping[str, float | Parameter] | None = None,
        observed: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        crs: str = "",
    ):
        check_launcher(MPI.COMM_WORLD)
        self.mesh, self.source, self.initial, self.time = mesh, source, initial, time
        self.kappa, self.storage, self.active = kappa, storage, active
        self.boundary, self.wells = dict(boundary or {}), tuple(wells)
        self.probes, self.side_names = dict(probes or {}), dict(side_names or {})
        self.cell_tags, self.facet_tags = cell_tags, facet_tags
        self.start, self.time_unit, self.monotone = start, time_unit, monotone
        self.leakage, self.periodic = leakage, periodic
        self.parameters, self.observed = checked(parameters or {}), dict(observed or {})
        self.units, self.crs = dict(units or {}), crs
        structure_of(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _ARGUMENTS and (near := difflib.get_close_matches(name, _ARGUMENTS, 1, 0.8)):
            raise AttributeError(f"A Problem has no {name!r}. Did you mean {near[0]!r}?")
        is_medium = name in ("kappa", "storage", "active")
        super().__setattr__(name, _read_only(value) if is_medium else value)

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with these arguments changed. This one stays as it is. Collective.

        `parameters` names only those that change. One that is given as a number keeps its range.
        """
        for name in changes.keys() - _ARGUMENTS:
            raise unknown("argument", name, _ARGUMENTS)
        variant = copy.copy(self)
        changes["parameters"] = changed(self.parameters, changes.get("parameters") or {})
        for name, value in changes.items():
            setattr(variant, name, value)
        for name in ("boundary", "probes", "side_names", "observed", "units"):
            setattr(variant, name, dict(getattr(variant, name) or {}))
        variant.wells = tuple(variant.wells)
        structure_of(variant, like=self)
        return variant


_ARGUMENTS = tuple(inspect.signature(Problem).parameters)
