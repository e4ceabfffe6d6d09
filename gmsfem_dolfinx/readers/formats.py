"""Which reader a file goes to."""

import re
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError, unknown
from . import modflow
from .arrays import matlab, netcdf, npy, raw, vti
from .cache import remembered
from .compressed import first_bytes, plain_suffix, unpacked
from .contents import Contents, Request
from .eclipse import binary as eclipse_binary
from .eclipse import deck as eclipse
from .eclipse.syntax import PROPERTIES
from .modflow.arrays import is_external
from .rasters import ascii_grid, pictures, raster, tiff
from .tables import gslib, plain
from .text import text_of

READERS: dict[str, Callable[[Path, Request], Contents]] = {
    "eclipse": eclipse.read,
    "egrid": eclipse_binary.read,
    "gslib": gslib.read,
    "table": plain.read,
    "esri": ascii_grid.read,
    "modflow": modflow.read,
    "npy": npy.read,
    "mat": matlab.read,
    "hdf5": netcdf.read,
    "picture": pictures.read,
    "raster": raster.read,
    "raw": raw.read,
    "vti": vti.read,
}
TEXT_FORMATS = ("eclipse", "gslib", "table", "esri", "modflow")

_EXTENSIONS = {
    "eclipse": ("grdecl",),
    "egrid": ("init", "fegrid", "finit"),
    "gslib": ("sgems", "geoeas"),
    "table": ("csv", "tsv", "txt", "text"),
    "npy": ("npz",),
    "mat": ("matlab",),
    "hdf5": ("h5", "hdf", "nc", "nc4", "netcdf"),
    "picture": tuple(suffix[1:] for suffix in pictures.SUFFIXES),
    "raster": ("geotiff",),
    "raw": ("bin",),
}
_BY_NAME = {name: kind for kind in READERS for name in (kind, *_EXTENSIONS.get(kind, ()))}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "mat",
    b"\x89PNG": "picture",
    **dict.fromkeys((b"\x89HDF", *netcdf.CLASSIC_SIGNATURES), "hdf5"),
    **dict.fromkeys(tiff.SIGNATURES, "picture"),
    **dict.fromkeys(raster.SIGNATURES, "raster"),
}
_NOT_READ = {
    **dict.fromkeys(("xlsx", "xls", "ods"), "Save the sheet as CSV."),
    **dict.fromkeys(("pkl", "pickle"), "Pickles can run code; save the array with numpy.save."),
    **dict.fromkeys(("unrst", "funrst"), "Name the .INIT file, or export GRDECL text."),
    **dict.fromkeys(("zip", "bz2", "xz", "7z", "tar"), "Unpack it first."),
    **dict.fromkeys(("msh", "xdmf"), "A mesh goes under domain.mesh."),
    **dict.fromkeys(("vtk", "vtu", "vtr", "vts"), "Resample it to image data and save a .vti."),
}
_KEYWORD = re.compile(
    rf"^[^\S\n]*(?:{'|'.join(sorted(PROPERTIES))}|DIMENS|SPECGRID|INCLUDE|EQUALS)"
    r"[^\S\n]*(?:$|--|\s[-+.\d'])",
    re.M | re.I,
)


def find_format(path: Path, given: str | None, dtype: str | None) -> str:
    """The `format` key decides, then the first bytes, the extension and the look of the text."""
    if given is not None:
        if (name := str(given).lower().lstrip(".")) not in _BY_NAME:
            raise unknown("format", given, READERS)
        return _BY_NAME[name]
    if path.is_dir():
        return "picture"
    head = first_bytes(path, 16)
    if not head:
        raise InputError("the file is empty.")
    suffix = plain_suffix(path)[1:]
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature) and not (suffix == "mat" and kind == "hdf5"):
            return "raster" if head[:4] in tiff.SIGNATURES and _is_geotiff(path) else kind
    if raster.header_file(path) and (dtype is None or suffix in raster.SUFFIXES):
        return "raster"
    if suffix in _NOT_READ:
        raise InputError(f"fields are not read from .{suffix} files. {_NOT_READ[suffix]}")
    if suffix in _BY_NAME and suffix not in ("txt", "text", "csv", "tsv"):
        return _BY_NAME[suffix]
    if dtype is not None and suffix not in ("csv", "tsv"):
        return "raw"
    return remembered(_text_format, path)


def _is_geotiff(path: Path) -> bool:
    with unpacked(path) as plain:
        return tiff.is_georeferenced(plain)


def _text_format(path: Path) -> str:
    try:
        text = text_of(path)
    except InputError as error:
        if "binary data" not in str(error):
            raise
        raise InputError(f"{error} Set `format`, or `dtype` for raw voxels.") from None
    head = text[: 2**18]
    if ascii_grid.looks_like(head):
        return "esri"
    if modflow.looks_like(head):
        return "modflow"
    if plain_suffix(path) in (".csv", ".tsv"):
        return "table"
    if plain_suffix(path) in (".inc", ".data", ".ecl") and re.search(r"(?m)^ *[A-Z]{2}", head):
        return "eclipse"
    if _KEYWORD.search(head) and ("/\n" in text or " /" in text or text.endswith("/")):
        return "eclipse"
    return "gslib" if gslib.looks_like(head) else "modflow" if is_external(path) else "table"
