"""MATLAB files. Both versions give an array the dimensions that MATLAB shows."""

import math
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import InputError
from . import hdf5
from .contents import Contents, Entry, Request, Shape
from .limits import library

_KIND = "a MATLAB file"
_NUMERIC = ("double", "single", "logical", "int", "uint", "sparse")


def read(path: Path, request: Request) -> Contents:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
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
        nested = [name for name, _, kind in variables if kind in ("struct", "cell")]
        if nested and (not entries or (request.name or "").split(".")[0] in nested):
            raise InputError(
                f"{nested[0]!r} is a struct or cell array. Save the field as a variable of its "
                "own, or save a struct with -v7.3."
            )
    notes: tuple[str, ...] = ()
    if request.axes is None:
        notes = ("A MATLAB array is read as A(y,x) or A(z,y,x); `axes` gives another order.",)
    return Contents(entries, notes=notes)


def _entry(dims: Shape, load: partial[np.ndarray]) -> Entry:
    size = math.prod(dims)
    # MATLAB has no flat arrays, only single rows and columns.
    return Entry((size,) if size in dims else dims, load, minor=size <= 3)


def _transposed(stored: Entry) -> np.ndarray:
    return stored.array().T


def _load(path: Path, name: str) -> np.ndarray:
    import scipy.io

    with library(_KIND), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        array = scipy.io.loadmat(file, variable_names=[name])[name]
        return array if isinstance(array, np.ndarray) else array.toarray()
