"""GeoTIFF and other rasters of GIS programs, through rasterio."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..compressed import first_bytes
from ..contents import Contents, Entry, Grid, Request
from ..labels import masked
from ..limits import check_count, extra, quiet_library
from ..places import by_affine_map, upright
from .georeference import on_map, system_beside
from .pictures import pages_of

_KIND = "a raster"
# GDAL has drivers that follow a file to other files or to servers, so each one is named.
SIGNATURES = {b"DSAA": "GSAG", b"DSBB": "GSBG", b"DSRB": "GS7BG", b"EHFA_HEADER_TAG": "HFA"}
SUFFIXES = ("flt", "bil", "bsq", "bip")


def header_file(path: Path) -> Path | None:
    """Find the Esri or ENVI header beside a file that describes its numbers, if there is one."""
    if path.suffix.lower()[1:] not in (*SUFFIXES, "img", "dat"):
        return None
    files = path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")
    header = next((file for file in files if file.is_file()), None)
    text = b"" if header is None else first_bytes(header, 4096).lower()
    return header if text.startswith(b"envi") or b"ncols" in text else None


def _driver(path: Path) -> str:
    head = first_bytes(path, 16)
    if header := header_file(path):
        return "ENVI" if first_bytes(header, 4) == b"ENVI" else "EHdr"
    return next((name for start, name in SIGNATURES.items() if head.startswith(start)), "GTiff")


def read(path: Path, request: Request) -> Contents:
    driver = _driver(path)
    plainly = 'To read its pixels alone, set format = "picture".' * (driver == "GTiff")
    rasterio, notes = extra("rasterio", "a raster with coordinates", plainly), list[str]()
    opened = partial(rasterio.open, path.resolve(), driver=driver)
    with quiet_library(_KIND), opened() as file:
        check_count(file.width * file.height, "the raster")
        kinds = [kind.name for kind in file.colorinterp]
        is_coloured = kinds[:3] == ["red", "green", "blue"] and file.dtypes[0] == "uint8"
        if driver == "GTiff" and (is_coloured or request.colours or file.subdatasets):
            markers = [file.nodata] if file.nodata is not None and file.count == 1 else []
            stack = masked(pages_of(path, request, notes), markers)
            entries = {"": Entry.of(stack[0] if len(stack) == 1 else stack, backwards=(1,))}
        else:
            entries = _bands(file, opened, request)
        notes += [f"Its unit is {unit}." for unit in set(file.units) if unit]
        contents, transform = Contents(entries, notes=tuple(notes)), file.transform
        if file.gcps[0]:
            flaws = ("coordinates that are given by control points",)
            return upright(replace(contents, grid=Grid(flaws=flaws)))
        if transform.is_identity:
            return upright(contents)
        matrix = np.reshape(transform[:6], (2, 3))
        contents = by_affine_map(contents, matrix[:, 2], matrix[:, :2])
        system = file.crs.to_wkt() if file.crs else system_beside(path)
        return upright(on_map(contents, system, bool(file.crs and file.crs.is_geographic)))


def _bands(file: Any, opened: Any, request: Request) -> dict[str, Entry]:
    def load(*numbers: int) -> np.ndarray:
        with quiet_library(_KIND), opened() as file:
            values = file.read(numbers, masked=True)
            # GDAL misses a marker that was rounded on its way into the tag.
            return masked(values, [np.nan, *[file.nodata] * (file.nodata is not None)])

    bands = [n for n in file.indexes if file.colorinterp[n - 1].name != "alpha"]
    names = [file.descriptions[n - 1] for n in bands]
    if not all(names) or len(set(names)) < len(names):
        names = [str(n) for n in bands] if len(bands) > 1 else [""]
    entries = {}
    for name, n in zip(names, bands, strict=True):
        band = Entry(file.shape, partial(load, n), backwards=(1,))
        entries[name] = replace(band, factor=file.scales[n - 1], offset=file.offsets[n - 1])
    are_layers = request.layer is not None or (request.grid or ())[2:] == (len(bands),)
    if len(bands) == 1 or request.name is not None or not are_layers:
        return entries
    if len({(one.factor, one.offset) for one in entries.values()}) > 1:
        raise InputError("its bands are scaled differently. Choose one with `name`.")
    dims = (len(bands), *file.shape)
    return {"": replace(entries[names[0]], dims=dims, load=partial(load, *bands))}
