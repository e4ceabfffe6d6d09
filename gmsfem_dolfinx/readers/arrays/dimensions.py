"""What the dimensions of a netCDF variable stand for, and where its cells lie along them."""

import re

import numpy as np

from ...errors import InputError
from ..headings import role_of
from ..places import edges_around, is_even
from .variables import Variable

_NOT_IN_SPACE = re.compile(
    r"t|time|reali[sz]ations?|real|members?|ens(emble)?(_member)?|samples?", re.I
)
_AXIS_OF = {"x": "x", "y": "y", "z": "z", "longitude": "x", "latitude": "y"}


def dimension_role(name: str, variables: dict[str, Variable]) -> str | None:
    """Say whether a dimension is "x", "y", "z" or "t", if its attributes or its name tell."""
    own, short = variables.get(name), name.rpartition("/")[2]
    if own and own.text("axis").lower() in ("x", "y", "z", "t"):
        return own.text("axis").lower()
    if _NOT_IN_SPACE.fullmatch(short) or (own and " since " in own.text("units")):
        return "t"
    standard = own.text("standard_name").replace("projection", "") if own else ""
    roles = (_AXIS_OF.get(role_of(words) or "") for words in (standard, short))
    return next(filter(None, roles), None)


def only_counts(scale: Variable, has_others: bool) -> bool:
    """Whether coordinates are numbers of layers, rows or columns."""
    is_index = has_others or role_of(scale.dimensions[0].rpartition("/")[2]) in ("i", "j", "k")
    has_unit = scale.text("units").strip() not in ("", "1", "-", "none")
    return is_index and not has_unit and bool((abs(np.diff(scale.load().astype(float))) == 1).all())


def with_auxiliary(
    variable: Variable, variables: dict[str, Variable]
) -> tuple[dict[str, Variable], list[str]]:
    """The attribute `coordinates` may name those of dimensions. Also the ones that suit none."""
    found, unused = dict(variables), []
    for name in filter(variables.__contains__, variable.text("coordinates").split()):
        own, role = variables[name], dimension_role(name, variables)
        is_along = own.shape and {*own.dimensions} <= {*variable.dimensions}
        if role not in ("x", "y", "z") or not is_along:
            continue
        values = own.load()
        varies = [k for k in range(values.ndim) if np.ptp(values, axis=k).max() != 0]
        if len(varies) != 1:
            unused += [name] * bool(varies)
            continue
        dimension = own.dimensions[varies[0]]
        stated = dimension_role(dimension, variables)
        if stated and (stated != role or dimension in variables):
            continue
        line = np.moveaxis(values, varies[0], -1).reshape(-1, values.shape[varies[0]])[0]
        attributes = own.attributes | {"axis": role}
        if role_of(name) in ("longitude", "latitude"):
            attributes.setdefault("units", "degrees")
        is_first = found.get(dimension) is variables.get(dimension)
        if is_first or "degree" in found[dimension].text("units"):
            found[dimension] = Variable(line.shape, (dimension,), attributes, line.copy)
    has_own = sum(
        dimension_role(one, found) in ("x", "y") and one in found for one in variable.dimensions
    )
    return found, unused * (has_own < 2)


def cell_edges(
    scale: Variable | None, variables: dict[str, Variable], notes: list[str]
) -> np.ndarray:
    """The cells' edges along one dimension, in the file's order; NaN if it has no coordinates."""
    if scale is None or len(scale.shape) != 1:
        return np.full(2, np.nan)
    centres = scale.unpacked(scale.load())
    step = -1 if centres[0] > centres[-1] else 1
    if not (step * np.diff(centres) > 0).all():
        raise InputError(f"the coordinates {scale.dimensions[0]!r} are not in order. Sort them.")
    bounds = variables.get(scale.text("bounds"))
    if bounds and bounds.shape == (len(centres), 2):
        ends = np.sort(bounds.unpacked(bounds.load()))[::step]
        return np.append(ends[:, 0], ends[-1, 1])[::step]
    if not is_even(centres):
        notes.append(f"{scale.dimensions[0]!r} is unevenly spaced, so cells meet halfway.")
    return edges_around(centres[::step])[::step]
