"""Caches for compiled forms and kernels, which survive kills, updates and read-only installs."""

import fcntl
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .collective import on_root

_PACKAGE = Path(__file__).parents[1]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _temporary_folder() -> Path:
    """The same for each run of this user if that is safe, since compiled code is loaded from it."""
    folder = Path(tempfile.gettempdir()) / f"gmsfem-dolfinx-{os.getuid()}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        if (found := folder.lstat()).st_uid == os.getuid() and not found.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="gmsfem-"))


def _cache_folder() -> Path:
    with suppress(RuntimeError):  # a user with no home
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gmsfem-dolfinx"
        if _is_writable(folder):
            return folder
    return _temporary_folder()


@cache
def _kernel_folder() -> Path:
    """A folder named after the sources of all kernels.

    Numba only looks at the file that defines a kernel, and not at those that it inlines from.
    """
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        if b"@kernel" in (source := path.read_bytes()) or b"numba" in source:
            digest.update(source)
    name, beside = f"kernels-{digest.hexdigest()[:16]}", _PACKAGE / "__pycache__"
    if (chosen := os.environ.get("NUMBA_CACHE_DIR")) and _is_writable(Path(chosen) / name):
        return Path(chosen) / name
    if not _is_writable(beside / name):
        return _cache_folder() / name
    for stale in set(beside.glob("kernels-*")) - {beside / name}:
        shutil.rmtree(stale, ignore_errors=True)
    return beside / name


def kernel(signature: str | list[str], **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with a cache. The signature makes it load at import, not in a timed stage."""
    import numba

    def compiled(function: Callable[..., Any]) -> Any:
        config: Any = numba.config
        users_own, config.CACHE_DIR = config.CACHE_DIR, str(_kernel_folder())
        try:
            return numba.njit(signature, cache=True, **options)(function)
        finally:
            config.CACHE_DIR = users_own

    return compiled


def must_compile() -> bool:
    """Whether either cache is empty, so that a run will wait."""
    return not (any(_kernel_folder().rglob("*.nbi")) and any(_cache_folder().glob("*.c.cached")))


@contextmanager
def form_cache(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """Yield `jit_options` for DOLFINx while rank 0 holds the cache's lock. Collective."""
    with ExitStack() as held:

        def lock_and_clean() -> Path:
            folder = _cache_folder()
            # Some cluster file systems have no locks; FFCx's own waiting then takes over.
            with suppress(OSError):
                fcntl.flock(held.enter_context(open(folder / "lock", "w")), fcntl.LOCK_EX)
                for source in folder.glob("*.c"):
                    # Under the lock, a source without its marker is a killed compile.
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink()
            return folder

        yield {"cache_dir": on_root(comm, lock_and_clean), "timeout": 120}
