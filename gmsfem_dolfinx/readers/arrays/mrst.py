"""MRST's structs G and rock, which list their properties for the active cells only."""

import math
import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ..contents import Contents, Entry, Request, Shape
from ..eclipse.grid import counted
from ..limits import check_count
from ..places import between_edges

# The columns of rock.perm, by the grid's dimension and their number.
_COLUMNS = {
    (2, 2): ("kx", "ky"),
    (2, 3): ("kxx", "kxy", "kyy"),
    (3, 3): ("kx", "ky", "kz"),
    (3, 6): ("kxx", "kxy", "kxz", "kyy", "kyz", "kzz"),
}


def _member(entries: dict[str, Entry], *names: str) -> np.ndarray | None:
    found = [key for key in entries for name in names if f".{key}".lower().endswith(f".{name}")]
    arrays = [entries[key].array() for key in found]
    if not all(np.array_equal(arrays[0].ravel(), other.ravel()) for other in arrays[1:]):
        raise InputError(f"it holds several grids: {', '.join(found)}. Save one alone.")
    return arrays[0] if arrays else None


def as_mrst(entries: dict[str, Entry], request: Request) -> Contents | None:
    """The file's properties on their grid, or None if it has no MRST grid or rock."""
    counts, index = _member(entries, "cartdims"), _member(entries, "indexmap")
    rock = [entry for name, entry in entries.items() if name.endswith("rock.perm")]
    shape = request.grid if counts is None else tuple(map(int, counts.ravel()))
    if shape is None or len(shape) not in (2, 3) or (counts is None and index is None and not rock):
        return None
    check_count(size := math.prod(shape), "the grid")
    if index is not None:
        cells = index.ravel().astype(np.int64) - 1
    elif (flags := _member(entries, "actnum")) is not None and flags.size == size:
        cells = np.flatnonzero(flags.ravel("F"))
    else:
        cells = np.arange(size)
    if not cells.size or cells.min() < 0 or cells.max() >= size or np.bincount(cells).max() > 1:
        raise InputError(f"its indexMap does not list cells of a {list(shape)} grid, each once.")
    if rock and rock[0].dims[0] != len(cells):
        if counts is None and rock[0].size == size:
            return None
        raise InputError(
            f"rock.perm has {rock[0].dims[0]:,} rows for {len(cells):,} cells. Save G beside it, "
            "so that G.cells.indexMap says which cells are active."
        )

    def spread(entry: Entry, column: int | None) -> np.ndarray:
        values = entry.array().reshape(len(cells), -1)
        if column is None and (values != values[:, :1]).any():
            raise InputError('its columns differ. Choose one, as in name = "kx".')
        whole = np.ma.MaskedArray(np.full(size, np.nan), True)
        whole[cells] = values[:, column or 0]
        return whole

    found = {name: replace(entry, minor=True) for name, entry in entries.items()}
    for name, entry in entries.items():
        if entry.dims[0] != len(cells) or len(entry.dims) > 2:
            continue
        is_of_grid = any(f".{part}." in f".{name}" for part in ("cells", "faces", "nodes"))
        columns = _COLUMNS.get((len(shape), entry.size // len(cells)), ()) * name.endswith("perm")
        is_minor = is_of_grid or bool(columns) or name.lower() in ("indexmap", "actnum")
        found[name] = Entry(shape[::-1], partial(spread, entry, None), is_minor)
        found |= {k: Entry(shape[::-1], partial(spread, entry, n)) for n, k in enumerate(columns)}
    notes = ("MRST keeps permeability in m², and counts z downwards.",)
    net = next((found[name] for name in found if f".{name}".endswith(".rock.ntg")), None)
    if net and net.size != size:
        raise InputError("rock.ntg does not have a value for each cell.")
    contents = Contents(found, notes=notes, net_to_gross=net)
    contents = _placed(contents, _member(entries, "nodes.coords"), shape)
    return replace(contents, grid=replace(contents.grid, **_multipliers(entries)))


def _multipliers(entries: dict[str, Entry]) -> dict[str, Any]:
    flaws: dict[str, Any] = {"flaws": (), "vertical_flaws": ()}
    for name, entry in entries.items():
        if kind := re.search(r"\brock\.(?:multipliers\.(\w+)|faultdata\.multflt)", name):
            words = counted(entry.array() != 1, f"transmissibility multiplier{{s}} in {name}")
            flaws["vertical_flaws" if (kind[1] or "x")[0] == "z" else "flaws"] += words
    return flaws


def _placed(contents: Contents, nodes: np.ndarray | None, shape: Shape) -> Contents:
    if nodes is None or nodes.shape[1:] != (len(shape),):
        return contents
    lines = [np.unique(column).astype(float) for column in nodes.T]
    if [len(line) - 1 for line in lines] == list(shape):
        return replace(between_edges(contents, lines), is_on_map=False)
    warning = (
        "Its nodes do not form a grid of boxes, and are not used. To keep the cells' shapes, read "
        "the deck that G was made from."
    )
    return replace(contents, warnings=(warning,))
