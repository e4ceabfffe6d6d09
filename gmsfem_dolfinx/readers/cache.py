"""The last few parsed files, so that kx, ky and kz cost one parse."""

from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

_CAPACITY = 8
_parsed: dict[Hashable, Any] = {}


def remembered[T](parse: Callable[..., T], path: Path, *options: Hashable) -> T:
    """`parse(path, *options)`, reused while the file is unchanged. Do not modify the result."""
    stat = path.stat()
    key = (parse, path.resolve(), stat.st_mtime_ns, stat.st_size, stat.st_ino, options)
    result = _parsed.pop(key) if key in _parsed else parse(path, *options)
    _parsed[key] = result
    while len(_parsed) > _CAPACITY:
        del _parsed[next(iter(_parsed))]
    return result


def forget() -> None:
    """Free the parsed files that the readers keep."""
    _parsed.clear()
