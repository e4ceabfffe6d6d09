"""Lay the field files of a case over its domain: by position, averaged, or stretched."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from ...errors import InputError
from ...readers import FieldFile
from ...readers.rasters.georeference import are_one_system
from ..messages import Messages
from ..values import FileField
from .averaging import Averages
from .placing import Edges, Extent


@dataclass
class Laid:
    """How a field's array meets the cells, if it is not simply spread over them."""

    #: Its own cells' edges, if each cell of the domain takes the value at its middle.
    edges: Edges | None = None
    #: Or else its means over the cells, and how much of each cell is not 0.
    means: np.ndarray | None = None
    share: np.ndarray | None = None
    averages: Averages | None = None
    #: For kappa and `active`, which conduct: one average for each axis.
    along: list[np.ndarray] = field(default_factory=list)


def refuse_mixed_maps(files: dict[str, FieldFile], by_position: set[str]) -> None:
    """Rasters must share a coordinate system, and a place unless they go `by_position`."""
    placed = [(name, file.footprint) for name, file in files.items() if file.footprint]
    for (name, one), (other_name, other) in combinations(placed, 2):
        if not are_one_system(one.system, other.system):
            raise InputError(
                f"{name} and {other_name} are in different coordinate systems. Project one to "
                "that of the other, as gdalwarp does."
            )
        if not {name, other_name} & by_position and not one.is_like(other):
            raise InputError(
                f"{name} and {other_name} cover different places, and cannot be laid over each "
                "other. Cut them to one extent, or give a domain.origin and domain.size that lie "
                "within both, on a projected map with north up."
            )


def laid_over(
    entry: FileField,
    values: np.ndarray,
    pixels: Edges,
    cells: Edges,
    conducts: bool,
    messages: Messages,
) -> Laid | None:
    """A raster's averages over a grid of boxes, or None if it needs none."""
    averages = Averages(pixels, cells)
    if not averages.are_needed:
        return None
    if entry.formulas():
        messages.warn(f"{entry.file} has labels, which cannot be averaged. {_MIDDLES}")
        return Laid(pixels)
    if conducts and (values < 0).any():
        raise InputError(
            f"{entry.file} has the negative value {values.min():g}. If that marks cells with no "
            "data, name it with the file's `nodata`."
        )
    how = "along each axis, so that thin walls are kept" if conducts else "so that totals are kept"
    messages.note(f"{entry.file} has another resolution than the grid, and is averaged {how}.")
    along = averages.conductivities(values) if conducts else []
    return Laid(None, averages.mean(values), averages.share(values), averages, along)


_MIDDLES = "Each cell takes the pixel at its middle, so anything thinner than a cell can be lost."


def doubt_middles(name: str, pixels: Edges, extent: Extent, cells: int, messages: Messages) -> None:
    """On cells that are no boxes."""
    pixel = np.prod([np.diff(line).mean() for line in pixels])
    if np.prod(extent.upper - extent.lower) / cells > 4 * pixel:
        messages.warn(f"{name} is finer than the mesh. {_MIDDLES}")
