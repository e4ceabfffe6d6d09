"""What the user sees. Only rank 0 speaks, and nothing is read as markup."""

import re
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py import MPI

_SECONDS_BETWEEN_REDRAWS = 0.1


def printable(text: str) -> str:
    """Text from a file or an argument, without the codes that would steer a terminal."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


class Terminal:
    def __init__(self, comm: "MPI.Comm"):
        self._speaks = comm.rank == 0
        #: Each once, in the order shown.
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def say(self, text: str) -> None:
        if self._speaks:
            print(printable(text), flush=True)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.say(f"Note: {text}")

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            if self._speaks:
                print(f"Warning: {printable(text)}", file=sys.stderr, flush=True)

    def table(self, title: str, rows: Iterable[tuple[str, str]]) -> None:
        if not self._speaks:
            return
        from rich import box
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        table.add_column(Text(printable(title)), style="cyan", overflow="fold")
        table.add_column(overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        Console(width=None if sys.stdout.isatty() else 120).print(table)

    @contextmanager
    def progress_bars(self) -> Iterator[None]:
        """Show the current stage of the work inside, on a terminal only."""
        if not (self._speaks and sys.stderr.isatty()):
            yield
            return
        from rich.console import Console
        from rich.progress import Progress

        from ..parallel.collective import progress

        # No refresh thread: it would compete with the ranks for a core.
        bars = Progress(
            console=Console(stderr=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=sys.stdout.isatty(),
        )
        task, shown, due = bars.add_task("", visible=False), "", 0.0

        def report(stage: str, done: int, total: int) -> None:
            nonlocal shown, due
            if stage != shown:
                bars.reset(task, description=stage, total=total, visible=True)
            if stage != shown or time.monotonic() > due:
                bars.update(task, completed=done, total=total, refresh=True)
                shown, due = stage, time.monotonic() + _SECONDS_BETWEEN_REDRAWS

        token = progress.set(report)
        try:
            with bars:
                # A kill would leave the cursor hidden.
                bars.console.show_cursor(True)
                yield
        finally:
            progress.reset(token)
