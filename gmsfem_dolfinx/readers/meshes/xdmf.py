"""XDMF meshes. meshio reads only files of one grid, and DOLFINx writes one per set of tags."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from ..arrays import hdf5
from ..contents import listed
from ..limits import prefixed
from ..text import text_of
from .blocks import Block, Blocks, quietly, row_ids

UNTAGGED = -1
_KINDS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "tri": "triangle",
    "tet": "tetra",
    "hex": "hexahedron",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
}


def read(path: Path) -> Blocks:
    text = text_of(path)
    if "<!ENTITY" in text:
        raise InputError("XML entities are not read. Write the mesh with DOLFINx or meshio.")
    with quietly("an XDMF mesh"):
        grids = ElementTree.fromstring(text).findall("Domain/Grid[Topology]")
        meshes = [grid for grid in grids if grid.find("Geometry") is not None]
        if len(meshes) != 1:
            raise InputError(f"it holds {len(meshes)} meshes; one is needed.")
        if _kind(meshes[0]) == "mixed":
            return _read_mixed(path)
        points = _data(path, meshes[0].find("Geometry"))
        main = _block(path, meshes[0])
        blocks = []
        tagged = [_block(path, grid) for grid in grids if grid is not meshes[0]]
        for block in tagged:
            if sum(other.kind == block.kind for other in tagged) > 1:
                raise InputError(f"it holds several sets of tags on {block.kind}s; write only one.")
            if block.kind != main.kind:
                blocks.append(block)
            elif block.tags is not None:
                main = _with_tags(main, block.rows, block.tags)
        return Blocks(points, [main, *blocks])


def _kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    shape, mark, nodes = kind.partition("_")
    return _KINDS.get(shape, shape) + mark + nodes


def _block(path: Path, grid: Element) -> Block:
    rows = _data(path, grid.find("Topology"))
    on_cells = [item for item in grid.findall("Attribute") if item.get("Center") == "Cell"]
    name_and_data = {item.get("Name", ""): _data(path, item) for item in on_cells}
    name = _tag_name(name_and_data)
    return Block(_kind(grid), rows, None if name is None else name_and_data[name].ravel())


def _tag_name(arrays: dict[str, np.ndarray]) -> str | None:
    """Which of a grid's cell arrays holds the tags."""
    if "gmsh:physical" in arrays:
        return "gmsh:physical"
    whole = [name for name, array in arrays.items() if np.all(array == np.round(array))]
    names = [name for name in whole if arrays[name].dtype.kind in "iu"] or whole
    if len(names) > 1:
        raise InputError(f"any of {listed(names)} could be the tags; write only one.")
    return names[0] if names else None


def _data(path: Path, parent: Element | None) -> np.ndarray:
    item = None if parent is None else parent.find("DataItem")
    if item is None:
        raise InputError("a Topology, Geometry or Attribute has no DataItem.")
    dims = [int(n) for n in item.get("Dimensions", "-1").split()]
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    if form == "XML":
        return np.array(text.split(), dtype=float).reshape(dims)
    if form != "HDF":
        raise InputError(f"its data are in the format {form!r}; HDF and XML are read.")
    name, _, dataset = text.rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"its data are in {path.parent / name}, which is missing.")
    with prefixed(f"{name}: "):
        return hdf5.load(path.parent / name, dataset).reshape(dims)


def _with_tags(cells: Block, rows: np.ndarray, tags: np.ndarray) -> Block:
    """Tags come with their own list of cells, which may be partial or in another order."""
    ids = row_ids(np.concatenate([cells.rows, rows]))
    own, tagged = ids[: len(cells.rows)], ids[len(cells.rows) :]
    if not np.isin(tagged, own).all():
        raise InputError("it has tags on cells that are not in the mesh.")
    by_id = np.full(len(ids), UNTAGGED)
    by_id[tagged] = tags
    return Block(cells.kind, cells.rows, by_id[own])


def _read_mixed(path: Path) -> Blocks:
    import meshio

    mesh = meshio.xdmf.read(path)
    name = _tag_name({name: np.concatenate(parts) for name, parts in mesh.cell_data.items()})
    tags = mesh.cell_data[name] if name else [None] * len(mesh.cells)
    blocks = [Block(c.type, c.data, t) for c, t in zip(mesh.cells, tags, strict=True)]
    return Blocks(mesh.points, blocks)
