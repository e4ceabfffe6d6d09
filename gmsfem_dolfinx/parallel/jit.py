"""A cache for compiled forms that survives killed compilers and simultaneous jobs."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from mpi4py import MPI

from .collective import on_root


def _cache_folder() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gmsfem-dolfinx"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="gmsfem-"))


def must_compile() -> bool:
    """Whether the cache lacks any of numba's kernels or holds no form, so that a run will wait."""
    from numba.core.caching import FunctionCache

    package = Path(__file__).parents[1]
    for source in (package / "fine/elements.py", package / "fine/sparse.py"):
        # Numba places a cache by the file that a function comes from.
        stand_in = FunctionType(must_compile.__code__.replace(co_filename=str(source)), globals())
        indices = Path(FunctionCache(stand_in).cache_path).glob(f"{source.stem}.*.nbi")
        if not any(index.stat().st_mtime >= source.stat().st_mtime for index in indices):
            return True
    return not any(_cache_folder().glob("*.c.cached"))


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
