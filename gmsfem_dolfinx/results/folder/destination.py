"""Choose and lock the folder of a run before any heavy work, or refuse to write there."""

import fcntl
import os
import platform
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

from ...errors import InputError, RunError
from ...parallel.collective import on_root
from ..store.atomic import reporting_failure
from ..store.checkpoint import Checkpoint, read_checkpoint
from . import files

LOCK = ".gmsfem.lock"


class Destination:
    """A context manager that holds a results folder's lock. Every method is collective.

    Args:
        name: of the folder under results/ that is taken if there is no `out`.
        resume: None if the caller cannot resume at all.
    """

    def __init__(
        self, comm: MPI.Comm, name: str, out: Path | None, resume: bool | None, overwrite: bool
    ):
        self.comm, self.name, self.resume, self.overwrite = comm, name, resume, overwrite
        #: None until it is claimed, if it is to be a new one under results/.
        self.folder, self._is_named = out, out is not None
        self.checkpoint: Checkpoint | None = None
        #: Why the run starts from the beginning although the folder has a checkpoint.
        self.notes: list[str] = []
        self._held = ExitStack()

    def __enter__(self) -> "Destination":
        with ExitStack() as stack:
            stack.push(self._held)
            self.folder = on_root(self.comm, self._take)
            if self.folder and self.resume:
                with self.reading_checkpoint():
                    self.checkpoint = on_root(self.comm, self._read_checkpoint)
            on_root(self.comm, self._refuse_results)
            stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._held.close()

    def _take(self) -> Path | None:
        folder = self.folder
        if folder is None and (self.resume or self.overwrite):
            folder = files.latest(self.name) if self.resume else files.RESULTS / self.name
        files.check_writable(folder or files.RESULTS)
        if folder:
            self._held.enter_context(locked(folder))
        return folder

    def _read_checkpoint(self) -> Checkpoint | None:
        assert self.folder is not None
        path = self.folder / files.CHECKPOINT
        return read_checkpoint(path) if path.exists() else None

    def _refuse_results(self) -> None:
        folder = self.folder
        if folder is None or self.overwrite or self.checkpoint:
            return
        if self.resume and (folder / files.SUMMARY).exists():
            raise InputError(
                f"{folder} holds a finished run with no checkpoint to resume from. Add --overwrite "
                "to run it again, or choose another --out."
            )
        if not self.resume and (found := files.present(folder)):
            can_resume = self.resume is not None and bool(files.present(folder, [files.CHECKPOINT]))
            go_on = " or --resume to go on" * can_resume
            raise InputError(
                f"{folder} already holds results ({found[0].name}). Add --overwrite to replace "
                f"them{go_on}, or choose another --out."
            )

    @contextmanager
    def reading_checkpoint(self) -> Iterator[None]:
        """Guard the reading of a checkpoint. With `overwrite`, an unusable one is dropped."""
        try:
            yield
        except InputError as error:
            if not self.overwrite:
                advice = "Add --overwrite to start again from the beginning."
                raise InputError(f"{str(error).strip()} {advice}") from error
            self.checkpoint = None
            self.notes.append(f"{str(error).strip()} The run starts again from the beginning.")

    def resume_flags(self) -> str:
        """What to add to the same command so that it goes on in this folder."""
        if self._is_named or on_root(self.comm, lambda: files.latest(self.name)) == self.folder:
            return "--resume"
        return f"--resume and --out {self.folder}"

    def claim(self, keeps_scenarios: bool = False) -> Path:
        """Remove what the run replaces, and return the folder.

        With `keeps_scenarios`, the scenarios keep their files, to go on from their own checkpoints.
        """

        def clear() -> Path:
            folder = self.folder
            if folder is None:
                self._held.enter_context(locked(folder := files.fresh(self.name)))
            outdated = (files.SUMMARY, *files.PICTURES, files.SCRATCH)
            files.clear(folder, outdated if self.checkpoint or keeps_scenarios else files.OWN_NAMES)
            return folder

        self.folder = folder = on_root(self.comm, clear)
        return folder


@contextmanager
def flags_as_arguments(out: str) -> Iterator[None]:
    """Reword advice for Python, where `out` is the argument that names the folder."""
    try:
        yield
    except (InputError, RunError) as error:
        text = re.sub(r"(?<= )--(overwrite|resume)\b", r"\1=True", str(error))
        error.args = (re.sub(r"(?<= )--out\b", out, text),)
        raise


@contextmanager
def held_for_write(comm: MPI.Comm, folder: Path, overwrite: bool) -> Iterator[Destination]:
    """Hold the folder that a `write` method was given. The results take its name. Collective."""
    destination = Destination(comm, folder.resolve().name, folder, None, overwrite)
    with flags_as_arguments("folder"), destination:
        yield destination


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
    files.make(folder)
    with reporting_failure(folder):
        file = _acquire(folder / LOCK)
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
