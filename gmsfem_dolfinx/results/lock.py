"""Keep a second run out of a results folder. Serial."""

import fcntl
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..errors import InputError
from .atomic import write_failure
from .folder import make

LOCK = ".gmsfem.lock"


def _acquire(path: Path) -> IO[str]:
    while True:
        file = open(path, "a+", errors="replace")  # noqa: SIM115  (it is open for as long as it locks)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            with file:
                file.seek(0)
                holder = file.read(200).strip()
            raise InputError(
                f"{path.parent} is in use by another run{f' ({holder})' * bool(holder)}. Wait for "
                "that to end, or choose another --out."
            ) from None
        except OSError:  # a file system with no locks
            return file
        # The last holder removes the file, and may have done so just now.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it. The system lifts the lock when the process ends in any way.

    Folders that were made for it are removed again if nothing was written to them.
    """
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    make(folder)
    try:
        file = _acquire(folder / LOCK)
    except OSError as error:
        raise write_failure(folder, error) from error
    try:
        with suppress(OSError):
            os.ftruncate(file.fileno(), 0)
            os.write(file.fileno(), f"process {os.getpid()} on {platform.node()}\n".encode())
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
            for path in new:
                path.rmdir()
        file.close()
