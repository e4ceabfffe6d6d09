"""What a run of a case is asked to do, and what it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ...errors import unknown
from ...readable import Row
from ...results.folder.destination import Destination
from ..inputs import Inputs
from ..messages import Messages
from ..schema import Case

_COMPARISONS = ("fine", "unsplit", "grid")


@dataclass(frozen=True)
class Request:
    """The arguments of `run_case`, which describes them."""

    case: str | PathLike[str] | Case
    out: Path | None
    overrides: Sequence[str]
    compare: str | Sequence[str]
    resume: bool
    overwrite: bool
    petsc_options: Any
    callback: Callable[[float, Any], Any] | None = None
    progress: bool = True
    #: Whether every rank is to get the solutions, and not only the files.
    keeps_solutions: bool = False

    def comparisons(self) -> list[str]:
        words = self.compare.split(",") if isinstance(self.compare, str) else self.compare
        words = [*dict.fromkeys(word.strip() for word in words if word.strip())]
        for word in set(words).difference(_COMPARISONS):
            raise unknown("comparison", word, _COMPARISONS)
        return words


@dataclass(frozen=True)
class Job:
    """A request whose case and files are read, and whose folder is held."""

    request: Request
    case: Case
    inputs: Inputs
    destination: Destination
    messages: Messages


@dataclass(frozen=True)
class Finished:
    #: What `run_case` returns.
    result: Any
    #: The closing table.
    rows: list[Row]
    folder: Path
    title: str = ""
