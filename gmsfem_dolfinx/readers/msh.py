"""Gmsh meshes, through meshio."""

import re
import tempfile
from pathlib import Path

import numpy as np

from ..errors import InputError
from .blocks import Block, Blocks, quietly
from .compressed import read_bytes
from .limits import check_count
from .text import decode


def read(path: Path) -> Blocks:
    import meshio

    data = read_bytes(path)
    if not re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:4096]):
        data = decode(data).strip().encode() + b"\n"
        _check_text(data)
    # meshio reads with numpy.fromfile, which needs a real file.
    with tempfile.NamedTemporaryFile(suffix=".msh") as file:
        file.write(data)
        file.flush()
        with quietly("a Gmsh mesh"):
            try:
                mesh = meshio.gmsh.read(file.name)
            except ValueError as error:
                if "gmsh:physical" not in str(error):
                    raise
                raise InputError(
                    "only some of its elements are in physical groups. Save it with "
                    "Mesh.SaveAll = 0, or in format 2.2."
                ) from None

    names = {name: (int(pair[0]), int(pair[1])) for name, pair in mesh.field_data.items()}
    physical = mesh.cell_data.get("gmsh:physical")
    blocks = []
    for i, cells in enumerate(mesh.cells):
        tags = physical[i] if physical else None
        blocks.append(Block(cells.type, cells.data, tags))
        # Format 2.2 repeats an element for each of its groups; do the same for 4.1.
        for name, (tag, _) in names.items():
            members = mesh.cell_sets.get(name)
            if members and tags is not None and len(members[i]) and tags[0] != tag:
                blocks.append(Block(cells.type, cells.data, np.full(len(cells.data), tag)))
    return Blocks(mesh.points, blocks, names)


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
