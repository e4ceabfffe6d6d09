"""Numeric datasets of an HDF5 file, named by their path."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..contents import Entry
from ..limits import check_count, library
from ..linking import load_h5py

h5py = load_h5py()

_KIND = "an HDF5 file"


def open_hdf5(path: Path) -> Any:
    """Open a file to read, without a lock, which a writer or the file system could deny.

    If this process has the file open already, HDF5 insists on the same way of locking as then.
    """
    for locking in (False, "best-effort"):
        with suppress(OSError):
            return h5py.File(path, "r", locking=locking)
    return h5py.File(path, "r", locking=True)


def datasets(path: Path, matlab: bool = False) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "biuf" or not item.shape:
            return
        if matlab and (
            name.startswith("#")
            or item.attrs.get("MATLAB_class") in (b"char", "char")
            or "MATLAB_empty" in item.attrs
            or "MATLAB_sparse" in item.parent.attrs
        ):
            return
        entries[name] = Entry(item.shape, partial(load, path, name), minor=item.size <= 3)

    with library(_KIND), open_hdf5(path) as file:
        file.visititems(visit)
    return entries


def load(path: Path, name: str) -> np.ndarray:
    with library(_KIND), open_hdf5(path) as file:
        dataset = file[name]
        check_count(dataset.size, f"dataset {name!r}")
        if dataset.external or dataset.is_virtual:
            # HDF5 fills in zeros where such a source is missing.
            raise InputError(f"dataset {name!r} is stored in other files. Read those instead.")
        if dataset.size and not dataset.id.get_storage_size() and not dataset.fillvalue:
            raise InputError(f"dataset {name!r} was created but never written.")
        settings = dataset.id.get_create_plist()
        for number, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(number):
                raise InputError(
                    f"dataset {name!r} needs the filter {label.decode()[:20] or number}, which is "
                    "not installed. Convert the file: nccopy -d 1, or h5repack -f GZIP=1."
                )
        return dataset[()]
