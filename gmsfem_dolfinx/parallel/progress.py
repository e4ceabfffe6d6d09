"""Follow the stages of a run: show how far each has come, and count the seconds that it takes."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from mpi4py import MPI

type Report = Callable[[str, int, int], None]

#: Receives (stage, done, total) on every rank during long stages.
progress: ContextVar[Report] = ContextVar("progress", default=lambda stage, done, total: None)

_SECONDS_BETWEEN_REDRAWS = 0.1
# Lines come at least this far apart, and ever more rarely, so that a long job's log stays short.
_SECONDS_BETWEEN_LINES, _SHARE_BETWEEN_LINES = 2.0, 0.1


def _lines() -> Report:
    started, seen, due = time.monotonic(), set(), 0.0

    def report(stage: str, done: int, total: int) -> None:
        nonlocal due
        elapsed = time.monotonic() - started
        if stage not in seen or elapsed > due:
            print(f"[{elapsed:6.1f} s] {stage}: {done:,} of {total:,}", file=sys.stderr, flush=True)
            seen.add(stage)
            due = elapsed + max(_SECONDS_BETWEEN_LINES, _SHARE_BETWEEN_LINES * elapsed)

    return report


@contextmanager
def _bar() -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import Progress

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

    with bars:
        # A kill would leave the cursor hidden.
        bars.console.show_cursor(True)
        yield report


def _can_redraw() -> bool:
    """On a terminal, or in a notebook that has the widgets which rich draws with."""
    if "ipykernel" not in sys.modules:
        return sys.stderr.isatty()
    from importlib.util import find_spec

    return find_spec("ipywidgets") is not None


@contextmanager
def showing_progress(comm: MPI.Comm, wanted: bool) -> Iterator[None]:
    """If it is `wanted`, rank 0 shows the progress of the work inside on the standard error."""
    with ExitStack() as stack:
        if wanted and comm.rank == 0:
            report = stack.enter_context(_bar()) if _can_redraw() else _lines()
            stack.callback(progress.reset, progress.set(report))
        yield


@contextmanager
def without_progress() -> Iterator[None]:
    """Silence the work inside, whose stages would hide the one that it is part of."""
    token = progress.set(lambda stage, done, total: None)
    try:
        yield
    finally:
        progress.reset(token)


class Clock:
    """Seconds per stage on this rank."""

    def __init__(self, **seconds: float):
        self.seconds = {"setup": 0.0, "offline": 0.0, "stepping": 0.0, "estimate": 0.0} | seconds

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start

    def slowest(self, comm: MPI.Comm) -> dict[str, float]:
        """Each stage's seconds on the rank that took longest. Collective."""
        return {stage: comm.allreduce(seconds, MPI.MAX) for stage, seconds in self.seconds.items()}
