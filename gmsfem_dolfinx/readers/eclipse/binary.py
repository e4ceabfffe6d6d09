"""A simulator's own .EGRID and .INIT files, through resfo. Either one leads to the other."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..contents import Contents, Entry, Grid, Request, Shape
from ..limits import check_count, extra, library
from .grid import counted, grid_of


def _arrays(path: Path, suffixes: tuple[str, str]) -> dict[str, np.ndarray]:
    """The main grid's arrays in the file of the same name with one of the suffixes, if any."""
    files = [path.with_suffix(case(one)) for one in suffixes for case in (str.upper, str.lower)]
    file = path if path in files else next((one for one in files if one.is_file()), None)
    resfo, found = extra("resfo", "an .EGRID or .INIT file"), dict[str, np.ndarray]()
    with library("an .EGRID or .INIT file"):
        for item in resfo.lazy_read(file) if file else ():
            name = item.read_keyword().strip()
            check_count(item.read_length(), name)
            if name not in found and item.read_length():
                found[name] = item.read_array()
            if name in ("LGR", "LGRHEADI") and "NNC1" not in found:
                break
    return found


def read(path: Path, request: Request) -> Contents:
    grid, cells = _arrays(path, (".egrid", ".fegrid")), _arrays(path, (".init", ".finit"))
    if "GRIDHEAD" not in grid and "INTEHEAD" not in cells:
        raise InputError("it is not an .EGRID or .INIT file: it has no GRIDHEAD or INTEHEAD.")
    counts = grid["GRIDHEAD"][1:4] if "GRIDHEAD" in grid else cells["INTEHEAD"][8:11]
    shape = tuple(map(int, counts))
    check_count(size := math.prod(shape), "the grid")
    flags = grid.get("ACTNUM", cells.get("PORV", np.ones(size)))
    if len(shape) != 3 or min(shape) < 1 or flags.size != size:
        raise InputError(f"its ACTNUM or PORV does not fit its {list(shape)} cells.")
    active = (flags > 0).reshape(shape[::-1])
    if "INTEHEAD" in cells and tuple(cells["INTEHEAD"][8:12]) != (*shape, active.sum()):
        raise InputError("the .EGRID and the .INIT file disagree on the grid or its active cells.")

    def spread(values: np.ndarray) -> np.ndarray:
        """An .INIT file lists most properties for the active cells only."""
        if values.size == size:
            return values.reshape(active.shape)
        whole = np.ma.MaskedArray(np.zeros(active.shape, values.dtype), True)
        whole[active] = values
        return whole

    properties = {
        name: values
        for name, values in cells.items()
        if values.dtype.kind in "if" and values.size in (size, active.sum())
        if not name.endswith(("HEAD", "DIMS"))
    }
    entries = {name: Entry(active.shape, partial(spread, v)) for name, v in properties.items()}
    entries["ACTNUM"] = Entry.of(active, minor=True)
    if not properties and (request.name or "").upper() != "ACTNUM":
        raise InputError(f"it holds the grid alone, and {path.stem}.INIT is not beside it.")
    notes = ["MAPAXES is not applied: coordinates are those of the grid."] * ("MAPAXES" in grid)
    notes += ["Local grid refinements are left out."] * ("LGR" in grid)
    found = _grid(shape, grid, properties, active)
    return Contents(entries, None, None, tuple(notes), found, entries["ACTNUM"], entries.get("NTG"))


def _grid(
    shape: Shape, grid: dict[str, np.ndarray], properties: dict[str, np.ndarray], active: np.ndarray
) -> Grid:
    arrays = {name: grid[name].astype(float) for name in ("COORD", "ZCORN") if name in grid}
    found = grid_of(shape, (arrays | {"ACTNUM": active}).get, arrays)
    flaws, vertical = [*found.flaws], [*found.vertical_flaws]
    for name, values in properties.items():
        if name.rstrip("-") in ("MULTX", "MULTY", "MULTZ"):
            words = counted(values != 1, f"transmissibility multiplier{{s}} in {name}")
            (vertical if "Z" in name else flaws).extend(words)
    flaws += counted(len(grid.get("NNC1", ())), "connection{s} between cells that do not touch")
    return Grid(found.corners, tuple(flaws), tuple(vertical))
