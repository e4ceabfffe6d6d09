"""NumPy's .npy and .npz. Headers are read first, and pickles never."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import InputError
from ..contents import Contents, Entry, Request, Shape
from ..limits import library

_KIND = "a NumPy file"


def read(path: Path, request: Request) -> Contents:
    with library(_KIND), path.open("rb") as file:
        zipped = file.read(2) == b"PK"
        file.seek(0)
        if not zipped:
            dims, dtype = _header(file, path.stat().st_size)
            if dtype.kind not in "biuf":
                why = " Pickled objects are never loaded." if dtype.hasobject else ""
                raise InputError(f"the array holds {dtype} data, not real numbers.{why}")
            return Contents({"": Entry(dims, partial(_load, path, None))})
        entries = {}
        with zipfile.ZipFile(file) as archive:
            for member in archive.infolist():
                if not member.filename.endswith(".npy"):
                    continue
                with archive.open(member) as stream:
                    dims, dtype = _header(stream, member.file_size)
                if dtype.kind in "biuf":
                    load = partial(_load, path, member.filename)
                    entries[member.filename[:-4]] = Entry(dims, load, minor=math.prod(dims) <= 3)
        return Contents(entries)


def _header(stream: IO[bytes], size: int) -> tuple[Shape, np.dtype]:
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    dims, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if not dtype.hasobject and not 0 <= math.prod(dims) * dtype.itemsize <= size - stream.tell():
        raise InputError(f"it is cut short: {size:,} bytes cannot hold the {list(dims)} array.")
    return dims, dtype


def _load(path: Path, member: str | None) -> np.ndarray:
    with library(_KIND):
        if member is None:
            return np.load(path, allow_pickle=False)
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
