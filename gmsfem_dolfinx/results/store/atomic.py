"""Write a file so that a kill at any moment leaves either the old one or the new one."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...errors import InputError, RunError


def write_failure(path: Path, error: Exception) -> RunError:
    """The system's own words for why `path` cannot be written."""
    # HDF5 buries the error number in a page of text.
    buried = re.search(r"errno = (\d+)", str(error))
    number = int(buried[1]) if buried else getattr(error, "errno", None)
    return RunError(f"Cannot write {path}: {os.strerror(number) if number else error}.")


@contextmanager
def reporting_failure(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into the `write_failure` of `path`."""
    try:
        yield
    except OSError as error:
        raise write_failure(path, error) from error


def _sync_folder(folder: Path) -> None:
    """A rename survives a power cut only once its folder is on disk. Not every system can say."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path beside `path` to write to; it takes `path`'s place if the block succeeds."""
    temporary = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        yield temporary
        with open(temporary, "rb") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
        _sync_folder(path.parent)
    except (InputError, RunError):
        raise
    except (OSError, RuntimeError) as error:
        raise write_failure(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
