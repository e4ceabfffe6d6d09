"""Fit fields that have coordinates of their own, such as rasters, to a case's domain."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...readers import FieldFile
from ...readers.places import box_widths
from ..messages import Messages

#: The edges of a field's cells along x, y and perhaps z.
type Edges = list[np.ndarray]


@dataclass(frozen=True)
class Extent:
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, edges: Edges) -> "Extent":
        return cls(*np.array([line[[0, -1]] for line in edges]).T)

    def __str__(self) -> str:
        ends = zip("xyz", self.lower, self.upper, strict=False)
        return ", ".join(f"{axis} from {low:.9g} to {high:.9g}" for axis, low, high in ends)

    def cut(self, widths: list[np.ndarray]) -> Edges:
        """The edges of cells that fill it, and have widths in these proportions."""
        axes = zip(self.lower, self.upper, widths, strict=True)
        return [low + (high - low) * np.cumsum([0, *one]) / one.sum() for low, high, one in axes]

    def holds(self, other: "Extent", slack: np.ndarray) -> bool:
        return bool(((other.lower > self.lower - slack) & (other.upper < self.upper + slack)).all())


def edges_on_map(file: FieldFile) -> Edges | None:
    """None if the file has no place on a map, or its cells are no boxes."""
    if file.is_on_map and file.spacing and file.origin:
        axes = zip(file.origin, file.spacing, file.values.shape[::-1], strict=True)
        return [low + width * np.arange(count + 1) for low, width, count in axes]
    if file.is_on_map and file.corners is not None and (widths := box_widths(file.corners)):
        lows = file.corners.reshape(-1, len(widths))[0]
        return [low + np.cumsum([0, *one]) for low, one in zip(lows, widths, strict=True)]
    return None


def goes_by_position(
    name: str, edges: Edges, domain: Extent, cells: tuple[int, ...], frame: str, messages: Messages
) -> bool:
    """Whether each cell takes the values at its own place. If not, the field is stretched to fit.

    `frame` says where the domain's coordinates come from: from its own "size" alone, so that they
    mean nothing on a map; from the "case", as a mesh or an origin; or from another "file".
    """
    own, cell = Extent.of(edges), np.array([np.diff(line).min() for line in edges])
    if own.holds(domain, cell / 100) and domain.holds(own, cell / 100):
        counts = zip(cells, edges, strict=False)
        return not cells or any(count % (len(line) - 1) for count, line in counts)
    covers = f"{name} covers {own}"
    if frame != "size" and own.holds(domain, cell / 2):
        messages.note(f"{covers}. The domain takes the part that it lies in.")
        return True
    if frame == "file":
        raise InputError(
            f"{covers}, but the domain has {domain}. Give a domain.origin and domain.size that lie "
            "within all files."
        )
    is_moved = np.allclose(own.upper - own.lower, domain.upper - domain.lower, 0, cell.min() / 100)
    text = f"{covers}, and is {'moved' if is_moved else 'stretched'} to fit the domain, {domain}."
    (messages.warn if frame == "case" and not is_moved else messages.note)(text)
    return False


def at_positions(values: np.ndarray, edges: Edges, points: np.ndarray) -> np.ndarray:
    """The values of the cells that hold the points."""
    index = [np.searchsorted(line[1:-1], x) for line, x in zip(edges, points.T, strict=False)]
    return values[tuple(index[::-1])]
