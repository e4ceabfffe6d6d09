"""What a file may ask of the machine, and the guard that words every failure."""

import os
import resource
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from ..errors import InputError

MAX_VALUES = 10**9
MAX_EXPANDED_BYTES = 16 * 2**30
# Uniform regions compress a thousandfold, so only large outputs are held to the ratio.
FREE_EXPANDED_BYTES = 128 * 2**20
MAX_GZIP_RATIO = 200
MAX_INCLUDE_DEPTH = 20
MAX_INCLUDES = 1000
MAX_KEYWORDS = 100_000
MAX_EDITED_CELLS = 2 * 10**9
MAX_HEADER_LINES = 1000


def memory_bytes() -> int:
    """The most that this process could ever hold."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return physical if cap == resource.RLIM_INFINITY else min(physical, cap)


def check_count(count: int, what: str = "the array") -> None:
    """Refuse a declared number of values before anything of that size is allocated."""
    if count > MAX_VALUES:
        raise InputError(f"{what} has {count:,} values; the limit is {MAX_VALUES:,}.")
    if 8 * count > memory_bytes():
        raise InputError(
            f"{what} has {count:,} values, which need {8 * count / 1e9:.1f} GB; "
            f"this process has {memory_bytes() / 1e9:.1f} GB of memory."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint, so that readers state only the cause."""
    try:
        if not path.exists():
            raise InputError("there is no such file.")
        if not (path.is_file() or path.is_dir()):
            raise InputError("this is not a regular file.")
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # or they keep what was allocated
        raise InputError(f"{path}: there is not enough memory to read it.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}).") from error


@contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Start any complaint with `prefix`, which names a further file that is being read."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def extra(module: str, what: str, otherwise: str = "") -> ModuleType:
    """Import a library of the optional `formats` extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{what} needs {module} ({error}). Install it with `pip install {module}`, or install "
            f'"gmsfem-dolfinx[formats]". {otherwise}'.rstrip()
        ) from None


@contextmanager
def library(kind: str) -> Iterator[None]:
    """Turn whatever another project's reader raises at a damaged file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, ImportError, PermissionError):
        raise
    except (Exception, SystemExit) as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"it is damaged, cut short or not {kind} ({detail}).") from error


@contextmanager
def quiet_library(kind: str) -> Iterator[None]:
    """Guard a reader as `library` does, and hide its warnings."""
    with library(kind), warnings.catch_warnings(action="ignore"):
        yield
