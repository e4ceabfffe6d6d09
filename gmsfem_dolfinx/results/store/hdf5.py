"""Write and open our own HDF5 files, with plain words for what can go wrong."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from ...errors import InputError, RunError
from ...readers.arrays.hdf5 import open_hdf5


class _Uncomplaining(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@contextmanager
def created(path: Path, what: str, version: int) -> Iterator[h5py.File]:
    """A new file that says what it is. Raises `OSError` if it cannot be written."""
    with _Uncomplaining(path, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                file.attrs.update(format=f"gmsfem-dolfinx {what}", version=version)
                yield file
        finally:
            if raw.failure:
                raise raw.failure


def check_version(path: Path, found: int, newest: int) -> None:
    """Refuse a file that a later release has written."""
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {newest}. "
            "Upgrade gmsfem-dolfinx."
        )


def is_ours(path: Path, what: str) -> bool:
    with suppress(OSError), open_hdf5(path) as file:
        return bool(file.attrs.get("format") == f"gmsfem-dolfinx {what}")
    return False


@contextmanager
def opened(path: Path, what: str, version: int, advice: str) -> Iterator[h5py.File]:
    """A file from `created`, of this `version` or an earlier one."""
    try:
        with open_hdf5(path) as file:
            if file.attrs.get("format") != f"gmsfem-dolfinx {what}":
                raise InputError(f"{path} is not a {what} file of gmsfem. {advice}")
            check_version(path, file.attrs["version"], version)
            yield file
    except (InputError, RunError):
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a stored {what}. {advice}"
        ) from error
