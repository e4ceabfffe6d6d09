"""What is known of each sample of an ensemble, and how that is kept while the others are solved."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError, RunError
from ..model.outputs import map_histories
from ..parallel.collective import together
from ..parallel.progress import Clock, progress, without_progress
from .samples import Readings

#: The method of a sample that was solved on the ensemble's basis.
SHARED = "shared"
_MOST_WARNINGS = 5


@dataclass(frozen=True)
class Outcome:
    method: str
    readings: Readings
    #: By the names that an `Estimate` has, as far as they are known.
    errors: Mapping[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: Its `signs_of_error`, if it has any, and the worst error of its basis, if that is known.
    signs: Sequence[float] = ()
    error: float = np.nan


class Keeper:
    """Keeps outcomes, so that a stopped ensemble can go on. This one keeps nothing."""

    #: Those of an earlier run, by the samples' numbers.
    found: Mapping[int, Outcome] = {}

    def is_due(self) -> bool:
        """Whether this rank wants `keep` to be called."""
        return False

    def keep(self, found: Mapping[int, Outcome]) -> None:
        """It may raise, to stop the ensemble. Collective."""


class Outcomes:
    """Those of all members so far. Every rank of the `team` has them all."""

    def __init__(self, names: Sequence[str], team: MPI.Comm, clock: Clock, keeper: Keeper):
        self.names, self.team, self.clock, self.keeper = names, team, clock, keeper
        self.found = dict(keeper.found)

    def find(
        self,
        numbers: list[int],
        solve: Callable[[int], Outcome],
        is_apart: bool,
        stage: str,
        kind: str,
    ) -> None:
        """Find these members' outcomes. With `is_apart`, each rank finds a share and gets them all.

        The ranks meet whenever the keeper is due. The time counts as of this `kind`. Collective.
        """
        team, report, keeper = self.team, progress.get(), self.keeper
        mine, done = numbers[team.rank :: team.size] if is_apart else numbers, 0
        while team.allreduce(done < len(mine), MPI.LOR):
            found = {}
            with self.clock(kind), without_progress(), together(team):
                for k in mine[done:]:
                    try:
                        found[k], done = solve(k), done + 1
                    except (InputError, RunError) as error:
                        raise type(error)(f"Sample {self.names[k]}: {error}") from error
                    report(stage, done * len(numbers) // len(mine), len(numbers))
                    if keeper.is_due() if is_apart else team.allreduce(keeper.is_due(), MPI.LOR):
                        break
            for part in team.allgather(found) if is_apart else [found]:
                self.found |= part
            if team.allreduce(keeper.is_due(), MPI.LOR):
                keeper.keep(self.found)

    def unsolved(self, numbers: Iterable[int]) -> list[int]:
        return [k for k in numbers if k not in self.found]

    def warnings(self) -> list[str]:
        """One for each kind. Warnings that differ only in their numbers are of one kind."""
        kinds: dict[str, list[tuple[str, str]]] = {}
        for k, name in enumerate(self.names):
            for text in self.found[k].warnings:
                kinds.setdefault(re.sub(r"-?\d[\d.,e+-]*", "", text), []).append((name, text))
        warnings = []
        for (name, text), *others in list(kinds.values())[:_MOST_WARNINGS]:
            more = f" and {len(others):,} more" * bool(others)
            warnings.append(f"Sample {name}{more}: {text}")
        if (left := len(kinds) - _MOST_WARNINGS) > 0:
            warnings.append(f"The samples have {left:,} more kinds of warning.")
        return warnings


def as_arrays(found: Mapping[int, Outcome]) -> dict[str, np.ndarray]:
    """The state of an ensemble's checkpoint."""
    rows: list[np.ndarray] = []

    def place(*values: Any) -> int:
        rows.append(np.array(values))
        return len(rows) - 1

    layout = map_histories(place, *(vars(one.readings) for one in found.values())) if found else {}
    keys = "method", "errors", "warnings", "signs", "error"
    samples = [{"number": k} | {key: getattr(one, key) for key in keys} for k, one in found.items()]
    text = json.dumps({"layout": layout, "samples": samples})
    arrays = {f"readings-{k}": values for k, values in enumerate(rows)}
    return arrays | {"samples": np.frombuffer(text.encode(), np.uint8)}


def from_arrays(state: Mapping[str, np.ndarray]) -> dict[int, Outcome]:
    content, found = json.loads(state["samples"].tobytes()), {}
    arrays = map_histories(lambda k: state[f"readings-{k}"], content["layout"])
    for row, sample in enumerate(content["samples"]):
        number, readings = sample.pop("number"), map_histories(itemgetter(row), arrays)
        found[number] = Outcome(readings=Readings(**readings), **sample)
    return found
