"""`read_mesh`: a Gmsh or XDMF file to the arrays from which DOLFINx builds a mesh."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..compressed import plain_suffix
from ..limits import reading
from . import msh, xdmf
from .blocks import Block, Blocks, row_ids

# By meshio's name: the dimension, DOLFINx's name, the facets' kind.
_CELLS = {
    "triangle": (2, "triangle", "line"),
    "quad": (2, "quadrilateral", "line"),
    "tetra": (3, "tetrahedron", "triangle"),
    "hexahedron": (3, "hexahedron", "quad"),
}
# Files go round a face; Basix numbers it as a tensor product.
_VERTEX_ORDER = {
    "line": [0, 1],
    "triangle": [0, 1, 2],
    "quad": [0, 1, 3, 2],
    "tetra": [0, 1, 2, 3],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A first-order mesh of one cell type. Rows of vertices are in DOLFINx's order.

    A facet in several physical groups has a row for each. Names map to tags.
    """

    points: np.ndarray
    cell_type: str
    cells: np.ndarray
    cell_tags: np.ndarray | None
    facets: np.ndarray | None
    facet_tags: np.ndarray | None
    cell_names: dict[str, int]
    facet_names: dict[str, int]
    notes: tuple[str, ...] = ()
    #: Cells in several groups have a tag of their own. This gives the groups for each such tag.
    overlaps: dict[int, tuple[int, ...]] = field(default_factory=dict)


def read_mesh(path: str | os.PathLike[str]) -> MeshFile:
    """Read a Gmsh .msh (2.2 or 4.1) or an XDMF mesh, with its tags."""
    path = Path(path)
    with reading(path):
        readers = {".msh": msh.read, ".xdmf": xdmf.read, ".xmf": xdmf.read}
        if (suffix := plain_suffix(path)) not in readers:
            raise InputError("a mesh is a Gmsh .msh file or an .xdmf file.")
        return _assemble(readers[suffix](path))


def _assemble(found: Blocks) -> MeshFile:
    given = [block for block in found.blocks if block.rows.size]
    blocks = [*map(_by_corners, given)]
    is_curved = any(mine is not theirs for mine, theirs in zip(blocks, given, strict=True))
    kind = _cell_kind({block.kind for block in blocks})
    dim, cell_type, facet_kind = _CELLS[kind]
    points = np.asarray(found.points, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] not in (dim, 3):
        raise InputError(f"its points, of shape {list(points.shape)}, do not fit {dim}D cells.")
    cells, cell_tags = _joined([block for block in blocks if block.kind == kind], len(points))
    cells, cell_tags, overlaps = _once_each(cells, cell_tags)

    used = np.unique(cells)
    number = np.full(len(points), -1, dtype=np.int64)
    number[used] = np.arange(len(used))
    facets = facet_tags = None
    if tagged := [b for b in blocks if b.kind == facet_kind and b.tags is not None]:
        facets, facet_tags = _joined(tagged, len(points))
        facets = number[facets]
        if facets.min() < 0:
            raise InputError(
                "some tagged facets touch no cell. In Gmsh, put every part of the domain "
                "in a physical group, and embed inner curves and surfaces."
            )

    def names(dimension: int) -> dict[str, int]:
        return {name: tag for (d, name), tag in found.names.items() if d == dimension}

    return MeshFile(
        _flattened(points[used], dim),
        cell_type,
        np.ascontiguousarray(number[cells]),
        cell_tags,
        None if facets is None else np.ascontiguousarray(facets),
        facet_tags,
        names(dim),
        names(dim - 1),
        ("The mesh's cells are of higher order. Only their corners are used.",) * is_curved,
        overlaps,
    )


def _once_each(
    cells: np.ndarray, tags: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, dict[int, tuple[int, ...]]]:
    """A cell that is listed for several groups is kept once, under a new tag for that set."""
    ids = row_ids(cells)
    if ids.max() + 1 == len(cells):
        return cells, tags, {}
    if tags is None or len(np.unique(np.column_stack([ids, tags]), axis=0)) < len(cells):
        raise InputError("some cells are listed twice in one group.")
    groups, column = np.unique(tags, return_inverse=True)
    is_member = np.zeros((ids.max() + 1, len(groups)), bool)
    is_member[ids, column] = True
    sets, set_of_cell = np.unique(is_member, axis=0, return_inverse=True)
    members = [tuple(groups[row].tolist()) for row in sets]
    new = [one[0] if len(one) == 1 else int(groups[-1]) + 1 + k for k, one in enumerate(members)]
    first = np.sort(np.unique(ids, return_index=True)[1])
    overlaps = {tag: one for tag, one in zip(new, members, strict=True) if len(one) > 1}
    return cells[first], np.array(new, np.int32)[set_of_cell.ravel()[ids[first]]], overlaps


def _by_corners(block: Block) -> Block:
    """Every format lists a cell's corners before its other nodes."""
    kind = block.kind.rstrip("0123456789_")
    if kind == block.kind or kind not in _VERTEX_ORDER:
        return block
    return Block(kind, block.rows[:, : len(_VERTEX_ORDER[kind])], block.tags)


def _cell_kind(kinds: set[str]) -> str:
    others = sorted(kinds - {"vertex", *_VERTEX_ORDER})
    solids = [*others, *sorted(kinds & {"tetra", "hexahedron"})]
    top = solids or sorted(kinds & {"triangle", "quad"})
    if not top:
        raise InputError(
            "it has no 2D or 3D cells. In Gmsh, put the surfaces or volumes in a physical group."
        )
    if len(top) > 1 or others:
        raise InputError(
            f"it has {' and '.join(top)} cells, but a mesh must be all triangles, "
            "all quadrilaterals, all tetrahedra or all hexahedra."
        )
    return top[0]


def _joined(blocks: list[Block], points: int) -> tuple[np.ndarray, np.ndarray | None]:
    order = _VERTEX_ORDER[blocks[0].kind]
    for block in blocks:
        if block.rows.shape[1:] != (len(order),):
            raise InputError(f"a {block.kind} must have {len(order)} vertices.")
        if not (block.rows.min() >= 0 and block.rows.max() < points):
            raise InputError(f"a {block.kind} refers to a point that is not in the file.")
        if block.tags is not None and len(block.tags) != len(block.rows):
            raise InputError(f"it has {len(block.tags)} tags for {len(block.rows)} {block.kind}s.")
    rows = np.concatenate([block.rows for block in blocks]).astype(np.int64)[:, order]
    tags = [block.tags for block in blocks if block.tags is not None]
    return rows, np.concatenate(tags).astype(np.int32) if len(tags) == len(blocks) else None


def _flattened(points: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise InputError("some of its coordinates are not finite.")
    extent = np.ptp(points, axis=0)
    if len(extent) > dim and extent[2] > 1e-10 * extent.max():
        raise InputError(
            "its cells are 2D but do not lie in a plane of constant z. For a 3D mesh from Gmsh, "
            "put the volumes in a physical group."
        )
    return np.ascontiguousarray(points[:, :dim])
