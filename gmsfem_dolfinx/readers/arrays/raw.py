"""Voxels with no header."""

import math
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..contents import Contents, Entry, Request


def read(path: Path, request: Request) -> Contents:
    try:
        dtype = np.dtype(request.dtype or "uint8")
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "biuf":
        raise InputError(
            f'dtype = {request.dtype!r} is not a number type such as "uint8", "float32" or ">u2".'
        )
    size = path.stat().st_size
    count, rest = divmod(size, dtype.itemsize)
    if request.shape and size != (cells := math.prod(request.shape)) * dtype.itemsize:
        advice = "Check `shape` and `dtype`."
        if size % cells == 0 and size // cells in (1, 2, 4, 8):
            advice = f"Set `dtype` to a type of {8 * size // cells} bits."
        raise InputError(
            f"it has {size:,} bytes, but shape = {list(request.shape)} of {dtype} "
            f"takes {cells * dtype.itemsize:,}. {advice}"
        )
    if rest:
        raise InputError(f"its {size:,} bytes are not a whole number of {dtype}. Check `dtype`.")
    return Contents({"": Entry((count,), lambda: np.fromfile(path, dtype))})
