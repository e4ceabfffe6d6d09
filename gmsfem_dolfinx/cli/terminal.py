"""What the user sees. Only rank 0 speaks, and nothing is read as markup."""

import os
import re
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from ..case.messages import Messages


def printable(text: str) -> str:
    """Text from a file or an argument, without the codes that would steer a terminal."""
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


class _Forgiving:
    """A stream that drops its text once nobody reads it any more, as after `| head`."""

    def __init__(self, stream: TextIO):
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if threading.current_thread() is threading.main_thread():
            # PETSc takes this signal over when it starts, and would abort on it.
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        return len(text)


@contextmanager
def surviving_closed_pipes() -> Iterator[None]:
    """The work inside goes on to its end, so that its results are not lost with its output."""
    output: Any = _Forgiving(sys.stdout)
    errors: Any = _Forgiving(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        yield


class Terminal(Messages):
    def __init__(self, rank: int):
        super().__init__()
        self._speaks = rank == 0

    def say(self, text: str) -> None:
        if self._speaks:
            print(printable(text), flush=True)

    def complain(self, text: str) -> None:
        if self._speaks:
            print(printable(text), file=sys.stderr, flush=True)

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
