"""A mesh as its file lists it, and a guard for calls of meshio."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field

import numpy as np

from ..limits import quiet_library


@dataclass(frozen=True)
class Block:
    kind: str  # meshio's name: "line", "triangle", "quad", "tetra", "hexahedron", ...
    rows: np.ndarray  # vertices, in VTK's order
    tags: np.ndarray | None = None


@dataclass(frozen=True)
class Blocks:
    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, str], int] = field(default_factory=dict)  # tags, by dimension and name


@contextmanager
def quietly(kind: str) -> Iterator[None]:
    """Guard a call of meshio, which prints its warnings and may exit."""
    sink = io.StringIO()
    with quiet_library(kind), redirect_stdout(sink), redirect_stderr(sink):
        yield


def row_ids(rows: np.ndarray) -> np.ndarray:
    """A number for each row, equal where two rows have the same vertices in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    ids = np.zeros(len(rows), dtype=np.int64)
    ids[order[1:]] = np.cumsum(np.any(rows[order[1:]] != rows[order[:-1]], axis=1))
    return ids
