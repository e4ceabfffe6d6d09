"""Gzip, known by its first bytes and held to a limit."""

import gzip
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError
from . import limits


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"


def plain_suffix(path: Path) -> str:
    """The lower-case extension under any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def first_bytes(path: Path, count: int) -> bytes:
    opener = gzip.open if is_gzip(path) else open
    with opener(path, "rb") as file, limits.library("a gzip file"):
        return file.read(count)


def read_bytes(path: Path) -> bytes:
    return b"".join(_expand(path)) if is_gzip(path) else path.read_bytes()


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself or its expansion, for libraries that want a name on disk."""
    if path.is_dir() or not is_gzip(path):
        yield path
        return
    with tempfile.NamedTemporaryFile(suffix=plain_suffix(path)) as file:
        file.writelines(_expand(path))
        file.flush()
        yield Path(file.name)


def _expand(path: Path) -> Iterator[bytes]:
    allowed = max(limits.FREE_EXPANDED_BYTES, limits.MAX_GZIP_RATIO * path.stat().st_size)
    allowed = min(allowed, limits.MAX_EXPANDED_BYTES)
    total = 0
    with gzip.open(path) as file, limits.library("a gzip file"):
        while piece := file.read(2**22):
            total += len(piece)
            if total > allowed:
                raise InputError(
                    f"it expands to more than {allowed / 2**20:,.0f} MiB, the limit for a gzip "
                    "file of its size. If that is intended, unpack it first."
                )
            yield piece
