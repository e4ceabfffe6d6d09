"""Wall time by stage."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Clock:
    """Seconds per stage on this rank."""

    def __init__(self, **seconds: float):
        self.seconds = {"setup": 0.0, "offline": 0.0, "stepping": 0.0, "estimate": 0.0} | seconds

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start
