"""What the files of a case hold."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...problem.conditions import Table
from ...readers import MeshFile
from ...readers.sheets.time_column import Times
from ..schema import RowsInFile
from .overlay import Laid


@dataclass
class Inputs:
    """What the files of a case hold. Only rank 0 has the rows of a mesh."""

    #: The box, with its cells before `refine`. Empty with a mesh file.
    size: tuple[float, ...] = ()
    cells: tuple[int, ...] = ()
    origin: tuple[float, ...] = ()
    #: If its cells are unequal, the arguments of `grid_mesh` that shape them.
    grid: dict[str, Any] = field(default_factory=dict)
    mesh: MeshFile | None = None
    #: The tags that its cells have.
    tags: tuple[int, ...] = ()
    #: Arrays, tables, wells, probes and earlier states, by the text of the entry that names them.
    data: dict[str, Any] = field(default_factory=dict)
    #: The time tables and their files, by dotted key and the name of any well or probe.
    tables: dict[str, tuple[str, Table]] = field(default_factory=dict)
    #: For a series of maps, by the same texts: when each begins to hold, and the maps.
    maps: dict[str, tuple[Times, np.ndarray]] = field(default_factory=dict)
    #: `FieldFile.gross` of the fields that have it, by the same texts.
    gross: dict[str, tuple[int, np.ndarray]] = field(default_factory=dict)
    #: The fields that are averaged, or sampled by position, by the same texts.
    laid: dict[str, Laid] = field(default_factory=dict)
    #: The coordinate system as WKT, if the domain lies on the map of a file that names one.
    system: str = ""
    #: A hash of what was read, by dotted key.
    digests: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: `time.start` and `time.unit`, or what dated tables imply for them.
    start: Any = None
    unit: str | None = None

    @property
    def dim(self) -> int:
        return self.mesh.points.shape[1] if self.mesh else len(self.cells)

    def of(self, entry: Any, owner: str | None = None) -> Any:
        """A table's series of a well or a probe, if it has several. None if that is missing."""
        found = self.data[repr(entry)]
        return found.get(owner, found.get(None)) if isinstance(found, dict) else found

    def each(self, entries: list[Any]) -> list[Any]:
        """The wells or probes of a case, with those that its tables list."""
        groups = (self.of(one) if isinstance(one, RowsInFile) else [one] for one in entries)
        return [one for group in groups for one in group]


def digest(*arrays: np.ndarray | None) -> str:
    total = hashlib.sha256()
    for array in arrays:
        if array is not None:
            total.update(str(array.shape).encode())
            total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()[:16]
