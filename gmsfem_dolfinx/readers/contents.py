"""What every format's reader is asked, and what it answers.

A reader is a function `read(path, request) -> Contents`. It finds the arrays in a file and
leaves choosing, shaping and orienting them to `read_field`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .limits import check_count

type Shape = tuple[int, ...]

_AXIS_OF = {prefix + axis: axis for prefix in ("k", "perm") for axis in "xyz"}


@dataclass(frozen=True)
class Request:
    """The user's keys that bear on parsing and arranging. Shapes are (nx, ny[, nz])."""

    name: str | None
    shape: Shape | None
    expected_shape: Shape | None
    axes: str | None
    dtype: str | None
    decimal: str | None
    threshold: bool  # whether grey levels are wanted
    colours: bool  # whether the label map names colours
    size: tuple[float, ...] | None  # the domain's
    layer: int | None
    flip: str  # the letters of the axes to reverse
    given: frozenset[str]  # the names of the keys that the user has set

    @property
    def grid(self) -> Shape | None:
        """The shape that the field should have, if the user has said."""
        return self.shape or self.expected_shape


@dataclass(frozen=True)
class Entry:
    """An array that is loaded only once it is chosen and its size has been checked.

    It holds the numbers as they are stored, and is masked where the file has no data.
    """

    dims: Shape  # slowest first; a single number for a flat list
    load: Callable[[], np.ndarray]
    minor: bool = False  # read only when asked for by name
    #: The file's own word on its axes, in the form of the `axes` key.
    axes: str | None = None
    #: The file's axes that run from the high end to the low one, counted from the fastest.
    backwards: tuple[int, ...] = ()
    #: The file's values are factor · stored + offset.
    factor: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, array: np.ndarray, **more: Any) -> "Entry":
        return cls(array.shape, lambda: array, **more)

    @property
    def size(self) -> int:
        return math.prod(self.dims)

    def array(self) -> np.ndarray:
        check_count(self.size)
        array = np.asanyarray(self.load())
        if array.dtype.kind not in "biuf":
            raise InputError(f"the array holds {array.dtype} data, not real numbers.")
        if array.size != self.size:
            raise InputError(f"it declares {self.size:,} values but holds {array.size:,}.")
        return array.reshape(self.dims)


@dataclass(frozen=True, eq=False)
class Grid:
    """What a file says of its cells, beyond a spacing."""

    #: All nodes' coordinates, indexed [z, y, x, coordinate].
    corners: np.ndarray | None = None
    #: What the corners leave out, in words; and the same for what only acts between layers.
    flaws: tuple[str, ...] = ()
    vertical_flaws: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where a raster lies on its map, which may be in degrees."""

    #: Its first corner, and the ends of its x and y axes.
    corners: np.ndarray
    pixels: Shape
    #: The coordinate system as WKT, or "".
    system: str

    def is_like(self, other: "Footprint") -> bool:
        """To within a pixel."""
        sides = [np.linalg.norm(one.corners[1:] - one.corners[0], axis=1) for one in (self, other)]
        pixel = max((sides[0] / self.pixels).max(), (sides[1] / other.pixels).max())
        return bool(abs(self.corners - other.corners).max() <= pixel)


@dataclass(frozen=True)
class Contents:
    entries: dict[str, Entry]  # an array with no name goes under ""
    spacing: tuple[float, ...] | None = None  # x, y, z, as the file has them
    origin: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()
    grid: Grid = Grid()
    #: Which cells take part, and the share of each cell's thickness that does.
    active: Entry | None = None
    net_to_gross: Entry | None = None
    warnings: tuple[str, ...] = ()
    #: Whether the coordinates are those of a map, which other files and meshes may share.
    is_on_map: bool = False
    footprint: Footprint | None = None


def permeability_axis(name: str) -> str | None:
    """The axis that a name such as kx or PERMX stands for."""
    return _AXIS_OF.get(name.lower())


def find_name(name: str, names: Iterable[str], what: str = "name") -> str:
    """The file's spelling of `name`."""
    names = list(names)
    if name in names:
        return name
    wanted = name.strip().strip("/").lower()
    axis = permeability_axis(wanted)
    for matches in (
        [n for n in names if n.lower() == wanted],
        [n for n in names if axis and permeability_axis(n) == axis],
        [n for n in names if n.lower().endswith(("/" + wanted, "." + wanted))],
    ):
        if len(matches) == 1:
            return matches[0]
    raise unknown(what, name, names[:40])


def listed(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
