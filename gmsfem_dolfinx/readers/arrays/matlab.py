"""MATLAB files. Both versions give an array the dimensions that MATLAB shows."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..contents import Contents, Entry, Request, Shape
from ..limits import library, quiet_library
from . import hdf5
from .mrst import as_mrst

_KIND = "a MATLAB file"
_NUMERIC = ("double", "single", "logical", "int", "uint", "sparse")


def read(path: Path, request: Request) -> Contents:
    import scipy.io

    if hdf5.h5py.is_hdf5(path):
        entries = {
            name.replace("/", "."): _entry(stored.dims[::-1], partial(_transposed, stored))
            for name, stored in hdf5.datasets(path, matlab=True).items()
        }
    else:
        with library(_KIND), path.open("rb") as file:
            variables = scipy.io.whosmat(file)
        entries = {
            name: _entry(dims, partial(_load, path, name))
            for name, dims, kind in variables
            if kind.startswith(_NUMERIC)
        }
        # Beside a field that is a variable of its own, a struct mostly holds settings.
        has_own = not all(entry.minor for entry in entries.values())
        for name, dims, kind in variables:
            if kind == "struct":
                members = _members(name, _load(path, name)) if math.prod(dims) == 1 else {}
                entries |= {k: replace(v, minor=v.minor or has_own) for k, v in members.items()}
        cells = [name for name, _, kind in variables if kind == "cell"]
        if cells and (not entries or request.name in cells):
            raise InputError(f"{cells[0]!r} is a cell array. Save the field as a variable.")
    if contents := as_mrst(entries, request):
        return contents
    note = "A MATLAB array is read as A(y,x) or A(z,y,x); `axes` gives another order."
    return Contents(entries, notes=() if request.axes else (note,))


def _entry(dims: Shape, load: partial[np.ndarray]) -> Entry:
    size = math.prod(dims)
    # MATLAB has no flat arrays, only single rows and columns.
    return Entry((size,) if size in dims else dims, load, minor=size <= 3)


def _members(name: str, value: Any) -> dict[str, Entry]:
    """The numeric fields of a struct, and of those inside it, by their dotted names."""
    if not isinstance(value, np.ndarray):
        return {}
    if value.dtype.kind in "biuf" and value.size:
        return {name: _entry(value.shape, partial(np.asarray, value))}
    found: dict[str, Entry] = {}
    for field in value.dtype.names or () if value.size == 1 else ():
        found |= _members(f"{name}.{field}", value[field].item())
    return found


def _transposed(stored: Entry) -> np.ndarray:
    return stored.array().T


def _load(path: Path, name: str) -> np.ndarray:
    import scipy.io

    with quiet_library(_KIND), path.open("rb") as file:
        array = scipy.io.loadmat(file, variable_names=[name])[name]
        return array if isinstance(array, np.ndarray) else array.toarray()
