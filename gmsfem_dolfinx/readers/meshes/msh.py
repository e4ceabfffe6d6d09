"""Gmsh meshes, through meshio."""

import re
import struct
import tempfile
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..compressed import read_bytes
from ..limits import check_count
from ..text import decode
from .blocks import Block, Blocks, quietly

_ENTITIES = re.compile(rb"\$Entities[ \t]*\r?\n(.*?)\$EndEntities\s*", re.S)
_PARAMETRIC = "its nodes have parametric coordinates. Save it with Mesh.SaveParametric = 0."


def read(path: Path) -> Blocks:
    import meshio

    data = read_bytes(path)
    is_binary = bool(re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:4096]))
    if not is_binary:
        data = decode(data).strip().encode() + b"\n"
        _check_text(data)
    if b"$PartitionedEntities" in data:
        raise InputError("it is partitioned. Save it from Gmsh as one part.")
    if b"$ParametricNodes" in data:
        raise InputError(_PARAMETRIC)
    # meshio keeps one group of an entity, with its sign, so it is not shown the groups.
    # It also reads with numpy.fromfile, which needs a real file.
    with tempfile.NamedTemporaryFile(suffix=".msh") as file, quietly("a Gmsh mesh"):
        entities = _ENTITIES.search(data)
        is_early = bool(re.search(rb"\$MeshFormat\s+4(\.0)? ", data[:4096]))
        groups = _groups(entities[1], is_binary, is_early) if entities else {}
        file.write(_ENTITIES.sub(b"", data, count=1))
        file.flush()
        try:
            mesh = meshio.gmsh.read(file.name)
        except meshio.ReadError as error:
            raise InputError(_PARAMETRIC) if "parametric" in str(error) else error from None

    # As in format 2.2, an element is listed once for each of its groups, and 0 is no group.
    blocks = []
    for i, cells in enumerate(mesh.cells):
        if any(groups.values()) and len(cells):
            entity = int(mesh.cell_data["gmsh:geometrical"][i][0])
            for tag in groups.get((cells.dim, entity)) or [0]:
                blocks.append(Block(cells.type, cells.data, np.full(len(cells), tag)))
        else:
            physical = mesh.cell_data.get("gmsh:physical")
            blocks.append(Block(cells.type, cells.data, abs(physical[i]) if physical else None))
    top = max((cells.dim for cells in mesh.cells), default=0)
    lower = {cells.type for cells in mesh.cells if cells.dim < top}
    for i, block in enumerate(blocks):
        if block.kind in lower and block.tags is not None:
            blocks[i] = Block(block.kind, block.rows[block.tags != 0], block.tags[block.tags != 0])
    # Each dimension has its own names, of which meshio keeps only one.
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", data, re.S)
    listed = re.findall(rb'(\d)[ \t]+-?(\d+)[ \t]+"(.*)"', section[1] if section else b"")
    names = {(int(dim), decode(name)): int(tag) for dim, tag, name in listed}
    return Blocks(mesh.points, blocks, names)


def _groups(section: bytes, is_binary: bool, is_early: bool) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and tag. A sign only orients it."""
    words, at = section.split() if not is_binary else [], 0

    def take(code: str, count: int) -> list[int]:
        nonlocal at
        if is_binary:
            found = list(struct.unpack_from(f"={count}{code}", section, at))
        else:
            found = [(float if code == "d" else int)(words[at + k]) for k in range(count)]
        at += count * (struct.calcsize(code) if is_binary else 1)
        return found

    groups = {}
    for dim, count in enumerate(take("Q", 4)):
        for _ in range(count):
            [tag], _box = take("i", 1), take("d", 6 if dim or is_early else 3)
            groups[dim, tag] = list(dict.fromkeys(map(abs, take("i", *take("Q", 1)))))
            if dim:
                take("i", *take("Q", 1))  # the entities that bound it
    return groups


def _check_text(data: bytes) -> None:
    """meshio allocates what a header declares, and reads on past a missing end."""
    if b"$MeshFormat" not in data[:4096]:
        raise InputError("it is not a Gmsh mesh: it does not start with $MeshFormat.")
    for section in ("Nodes", "Elements"):
        header = re.search(rb"\$%b[ \t]*\n([\d ]{1,80})\n" % section.encode(), data)
        if not header or b"$End" + section.encode() not in data:
            raise InputError(f"it has no complete ${section} section; it may be cut short.")
        numbers = [int(word) for word in header[1].split()]
        if max(numbers[:2], default=0) > len(data):
            raise InputError(f"${section} declares {max(numbers[:2]):,} items, more than it holds.")
        check_count(max(numbers, default=0), f"the numbering of ${section}")
