"""What a problem's matrices depend on, kept up to date as the user changes the problem."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..errors import InputError, unknown
from ..parallel.collective import warn
from .affine import used_in
from .coefficients import Sampler
from .conditions import (
    BOX_SIDES,
    LEAKAGE,
    Condition,
    Dirichlet,
    Flux,
    Leakage,
    Region,
    Robin,
    Well,
    all_conditions,
    check_well,
)
from .earlier import earlier_state
from .geometry import Geometry
from .medium import Medium, sample_medium
from .parameters import Scaled, Zones, values_of
from .time.timeline import Timeline

# A `Problem` checks itself with this module, which therefore cannot import its class.
type Problem = Any

# The array may be a buffer that now serves another problem, so such an edit cannot take effect.
_EDITED = (
    "An array of kappa, storage or active was changed in place after the problem had read it, so "
    "the problem keeps the earlier values. To use the new ones, assign the array again, as in "
    "problem.kappa = kappa."
)


@dataclass(frozen=True, eq=False)
class Structure:
    """A problem's sampled medium, its sides, and the places of its wells and probes."""

    geometry: Geometry
    sampler: Sampler
    medium: Medium
    #: With the leakage, if there is one.
    boundary: Mapping[str | int, Condition]
    side_names: Mapping[int, str]
    facet_tags: dolfinx.mesh.MeshTags | None
    wells: Sequence[Well]
    probes: Mapping[str, Sequence[float] | Region]
    monotone: bool
    periodic: tuple[int, ...]
    #: What pictures and maps say beside the numbers; see `_legend`.
    legend: dict[str, Any]

    def side_label(self, key: Any) -> str:
        """The user's own name for a side."""
        return self.side_names.get(key, str(key))


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        value = list(value.items())
    elif isinstance(value, Scaled | Zones | Region):
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        yield len(value)
        for entry in value:
            yield from _leaves(entry)
        return
    yield value
    if isinstance(value, ufl.core.operator.Operator):
        yield from traverse_unique_terminals(value)


def _checksum(array: np.ndarray) -> int:
    if isinstance(array, np.ma.MaskedArray):
        return _checksum(array.data) ^ _checksum(np.ma.getmaskarray(array))
    return zlib.crc32(array.ravel("K").tobytes() if array.dtype == object else array.ravel("K"))


class _Imprint:
    """Enough of some values to tell later whether they are still the same."""

    def __init__(self, values: Any, time: Any):
        # Holding the objects keeps their ids from being used again.
        self._leaves = [leaf for leaf in _leaves(values) if leaf is not time]
        self.identity = [self._identify(leaf) for leaf in self._leaves]
        self.contents = [_checksum(a) for a in self._leaves if isinstance(a, np.ndarray)]

    @staticmethod
    def _identify(leaf: Any) -> Any:
        if isinstance(leaf, dolfinx.fem.Function):
            return id(leaf), _checksum(leaf.x.array)
        if isinstance(leaf, dolfinx.fem.Constant):
            return leaf.value.tobytes()
        return repr(leaf) if isinstance(leaf, int | float | str | np.number) else id(leaf)


_known: "WeakKeyDictionary[Problem, tuple[Structure, _Imprint, _Imprint]]" = WeakKeyDictionary()


def structure_of(problem: Problem, like: Problem | None = None) -> Structure:
    """A problem's structure, which stays the same object for as long as it fits. Collective.

    What has not changed is taken over from last time, or from the problem that this one is `like`.
    """
    _check_conditions(problem)
    values, fields = values_of(problem.parameters), [problem.kappa, problem.storage, problem.active]
    in_medium = {name: values[name] for name in sorted(used_in(fields, values) if values else ())}
    medium = _Imprint([*fields, problem.cell_tags, in_medium], None)
    boundary = all_conditions(problem.boundary, problem.leakage)
    sides = [(k, type(c), c.where, getattr(c, "transfer", None)) for k, c in boundary.items()]
    points = [(w.name, w.at, w.to, w.share, w.radius, w.skin) for w in problem.wells]
    places = [sides, problem.side_names, problem.facet_tags, points, problem.probes]
    earlier = earlier_state(problem.initial)
    timeline = Timeline.of(problem.start, problem.time_unit, earlier.timeline if earlier else None)
    settings = [problem.periodic, values, id(problem.time), repr(timeline), bool(problem.monotone)]
    rest = _Imprint([*places, *settings, problem.units, problem.crs], problem.time)

    old, old_medium, old_rest = _known.get(like or problem, (None, medium, rest))
    if old is None or old.geometry.mesh is not problem.mesh:
        old, geometry, is_new_medium = None, Geometry(problem.mesh), True
    else:
        geometry = old.geometry
        differences = [
            medium.identity != old_medium.identity,
            medium.contents != old_medium.contents,
            (rest.identity, rest.contents) != (old_rest.identity, old_rest.contents),
        ]
        on_any_rank = np.any(geometry.comm.allgather(differences), axis=0)
        is_new_medium, was_edited, is_new_rest = on_any_rank
        if not is_new_medium:
            medium = old_medium
            if was_edited:
                warn(geometry.comm, _EDITED)
            if not is_new_rest:
                _known[problem] = old, medium, rest
                return old

    periodic = _periodic_axes(problem.periodic, geometry.dim)
    _check_sides(problem, geometry.dim, periodic)
    _check_points(problem, geometry.dim)
    sampler = Sampler(geometry, problem.cell_tags, problem.time, timeline, values)
    wells = [
        replace(well, skin=sampler.number(f"The skin of well {well.name!r}", well.skin))
        for well in problem.wells
    ]
    for well in wells:
        check_well(well)
    sampled = sample_medium(sampler, *fields) if old is None or is_new_medium else old.medium
    named_sides = boundary, dict(problem.side_names), problem.facet_tags
    within = tuple(wells), dict(problem.probes)
    structure = Structure(
        geometry, sampler, sampled, *named_sides, *within, bool(problem.monotone), periodic,
        _legend(problem),
    )  # fmt: skip
    _known[problem] = structure, medium, rest
    return structure


def _points(problem: Problem) -> dict[str, Sequence[float]]:
    return {name: at for name, at in problem.probes.items() if not isinstance(at, Region)}


def _legend(problem: Problem) -> dict[str, Any]:
    for key in set(problem.units) - {"length", "u"}:
        raise unknown("key of units", key, ("length", "u"))
    places = {"probes": _points(problem), "wells": {one.name: one.at for one in problem.wells}}
    return {
        "units": {key: str(unit) for key, unit in problem.units.items()},
        "crs": problem.crs,
    } | {
        kind: {str(name): [*map(float, at)] for name, at in named.items()}
        for kind, named in places.items()
    }


def _check_conditions(problem: Problem) -> None:
    if not (isinstance(problem.boundary, Mapping) and isinstance(problem.probes, Mapping)):
        raise InputError("boundary and probes must be dicts, which may be empty.")
    for side, condition in problem.boundary.items():
        if not isinstance(condition, Dirichlet | Flux | Robin):
            raise InputError(f"Side {side} needs a Dirichlet, Flux or Robin condition.")
    if not all(isinstance(well, Well) for well in problem.wells):
        raise InputError("wells must be a list of Well.")
    for well in problem.wells:
        check_well(well)
    if not isinstance(problem.leakage, Leakage | None):
        raise InputError("leakage must be a Leakage.")
    if problem.leakage and LEAKAGE in (*problem.boundary, *problem.side_names.values()):
        raise InputError(f"The leakage's inflow is named {LEAKAGE!r}, so no side can be.")
    time = problem.time
    if time is not None and not (isinstance(time, dolfinx.fem.Constant) and time.ufl_shape == ()):
        raise InputError("time must be the scalar DOLFINx Constant that stands for t.")


def _periodic_axes(given: Any, dim: int) -> tuple[int, ...]:
    axes = "xyz"[:dim]
    if not isinstance(given or "", str) or not set(given or "") <= set(axes):
        raise InputError(f'periodic names axes of the domain, as in "{axes}"; got {given!r}.')
    return tuple(number for number, axis in enumerate(axes) if axis in (given or ""))


def _check_sides(problem: Problem, dim: int, periodic: tuple[int, ...]) -> None:
    names = ["all", *BOX_SIDES[: 2 * dim]]
    sides = (one.side for one in problem.probes.values() if isinstance(one, Region))
    probed = {side: Flux() for side in sides if side is not None}
    for side, condition in (probed | problem.boundary).items():
        if condition.where is not None:
            if side in names or not isinstance(side, str):
                label = problem.side_names.get(side, side)  # type: ignore[arg-type]
                raise InputError(
                    f"`where` chooses cells, but {label} is a side. Give the cells another name."
                )
        elif side in BOX_SIDES and BOX_SIDES.index(side) // 2 in periodic:
            raise InputError(f"The domain is periodic in {str(side)[0]}, so it has no side {side}.")
        elif isinstance(side, int | np.integer):
            if problem.facet_tags is None:
                label = problem.side_names.get(side, f"tag {side}")
                raise InputError(f"The boundary names {label}, but no facets are tagged.")
        elif side not in names:
            raise unknown("side", side, names)


def _check_points(problem: Problem, dim: int) -> None:
    names = [well.name for well in problem.wells]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"Two wells are named {min(repeated)!r}.")
    points = [(f"Probe {name!r}", at) for name, at in _points(problem).items()]
    for well in problem.wells:
        points += [(f"Well {well.name!r}", p) for p in (well.at, well.to) if p is not None]
    for label, point in points:
        if np.shape(point) != (dim,) or not np.isfinite(point).all():
            raise InputError(f"{label} needs {dim} finite coordinates; got {point}.")
