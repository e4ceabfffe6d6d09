"""A simulator's own .EGRID and .INIT files, through resfo. Either one leads to the other."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..contents import Contents, Entry, Grid, Request, Shape
from ..limits import check_count, extra, library
from ..places import box_widths
from .grid import UNIT_OF, counted, grid_of, in_unit_of_deck

_OF_FACES = ("TRAN", "PERM", "NTG")
# A transmissibility that is off by this share has been changed by hand.
_EDITED = 0.05


def _arrays(path: Path, suffixes: tuple[str, str]) -> dict[str, np.ndarray]:
    """The main grid's arrays in the file of the same name with one of the suffixes, if any."""
    files = [path.with_suffix(case(one)) for one in suffixes for case in (str.upper, str.lower)]
    file = path if path in files else next((one for one in files if one.is_file()), None)
    resfo, found = extra("resfo", "an .EGRID or .INIT file"), dict[str, np.ndarray]()
    is_main = True
    with library("an .EGRID or .INIT file"):
        for item in resfo.lazy_read(file) if file else ():
            name = item.read_keyword().strip()
            check_count(item.read_length(), name)
            if name == "NNCHEAD":
                # Connections follow all local grids. Those of the main one have the number 0.
                is_main = not item.read_array()[1]
            elif name not in found and item.read_length() and is_main:
                found[name] = item.read_array()
            is_main &= name not in ("LGR", "LGRHEADI")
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
    has_two = "INTEHEAD" in cells and cells["INTEHEAD"][10] == 2 * shape[2]
    if has_two or grid.get("FILEHEAD", np.zeros(6))[5:6].any():
        raise InputError("it has dual porosity, which this solver cannot represent.")
    if (volumes := cells.get("PORV", np.empty(0))).size == size and "INTEHEAD" in cells:
        # A simulator also drops the cells that have too little pore volume.
        flags = volumes if (volumes > 0).sum() == cells["INTEHEAD"][11] else flags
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
    found = _with_edited_faces(
        found, {k: spread(v) for k, v in properties.items() if k[:4] in _OF_FACES}, active
    )
    has_factors = (properties.get("MULTPV", np.ones(1)) != 1).any()
    warnings = ("MULTPV would change pore volumes, but is not applied.",) * bool(has_factors)
    flagged, net = entries["ACTNUM"], entries.get("NTG")
    contents = Contents(entries, None, None, tuple(notes), found, flagged, net, warnings)
    own = np.bytes_(grid["GRIDUNIT"][0]).decode().strip() if "GRIDUNIT" in grid else None
    system = dict(enumerate(UNIT_OF, 1)).get(cells["INTEHEAD"][2]) if "INTEHEAD" in cells else None
    return in_unit_of_deck(contents, own or None, system)


def _with_edited_faces(grid: Grid, arrays: dict[str, np.ndarray], active: np.ndarray) -> Grid:
    """Count the faces whose transmissibility does not follow from the permeability.

    On boxes it is known up to a factor for the units. On other cells only a sealed face shows.
    """
    widths = None if grid.corners is None else box_widths(grid.corners)
    for axis, letter in enumerate("XYZ"):
        if not {f"TRAN{letter}", f"PERM{letter}"} <= arrays.keys():
            continue
        stored, own = (np.ma.filled(arrays[name + letter], 0) * active for name in ("TRAN", "PERM"))
        own = own * np.ma.filled(arrays.get("NTG", 1), 0) if axis < 2 else own
        if widths:
            own = own * np.einsum(
                "i,j,k->kji", *(w ** (-1 if k == axis else 1) for k, w in enumerate(widths))
            )
        stored, own = (np.moveaxis(one, 2 - axis, 0) for one in (stored, own))
        is_open = (own[:-1] > 0) & (own[1:] > 0)
        ratios = stored[:-1][is_open] * (1 / own[:-1][is_open] + 1 / own[1:][is_open])
        is_edited = ratios == 0
        if widths and ratios.any():
            is_edited = abs(ratios / np.median(ratios[~is_edited]) - 1) > _EDITED
        key = "vertical_flaws" if axis == 2 else "flaws"
        if not any(f"MULT{letter}" in words for words in getattr(grid, key)):
            words = counted(
                is_edited,
                f"edited transmissibilit{'ies' if is_edited.sum() > 1 else 'y'} in TRAN{letter}",
            )
            grid = replace(grid, **{key: getattr(grid, key) + words})
    return grid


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
