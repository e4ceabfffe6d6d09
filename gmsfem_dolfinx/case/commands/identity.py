"""What a resumed run must share with the one that wrote its checkpoint."""

import json
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...results.folder.destination import Destination
from ...results.store.checkpoint import Checkpoint
from ..inputs import Inputs
from ..schema import Case
from ..values import Section, walk

# These leave the state at a given step as it is. Files count by their contents.
_MAY_CHANGE = ("output.", "units.", "time.end", "time.times", "time.placement", "domain.mesh")
_MOST_NAMED = 6


def identity_of(case: Case, inputs: Inputs) -> dict[str, Any]:
    """The settings and the data, flat, by dotted key."""
    found: dict[str, Any] = {}
    whole_list = "?"
    for key, value in walk(case):
        is_file_name = key.endswith((".file", ".result"))
        if value is None or is_file_name or key.startswith((*_MAY_CHANGE, whole_list)):
            continue
        if isinstance(value, list) and not any(isinstance(one, Section) for one in value):
            found[key], whole_list = value, key + "."
        elif not isinstance(value, Section | dict | list):
            found[key] = value
    found["basis.method"] = case.basis.chosen_method()
    if case.output.flux:
        found["output.flux"] = True
    # The order of the sides is that of the stored inflows.
    found["the list of sides"] = list(case.boundary)
    found |= {f"the data of {key}": digest for key, digest in inputs.digests.items()}
    # As it comes back from a checkpoint, with dates as text.
    return dict(json.loads(json.dumps(found, default=str)))


def refuse_earlier_end(folder: Path, saved: Checkpoint, end: float | None) -> None:
    if end is not None and end < saved.end:
        _refuse(folder, [f"time.end (was {saved.end:g}, now {end:g}; it may only be later)"])


def refuse_changes(destination: Destination, case: Case, inputs: Inputs) -> None:
    """If there is a checkpoint to resume from, refuse a case that differs from its own."""
    folder, saved = destination.folder, destination.checkpoint
    if folder is None or saved is None:
        return
    identity, changes = identity_of(case, inputs), []
    if case.basis.method is None and saved.identity.get("basis.method") == "transient":
        # That was the default in format 1. The run goes on with its own basis in any case.
        identity["basis.method"] = "transient"
    for key in saved.identity | identity:
        old, new = saved.identity.get(key), identity.get(key)
        if old != new:
            was, now = ("not set" if value is None else str(value)[:60] for value in (old, new))
            changes.append(key if key.startswith("the data") else f"{key} (was {was}, now {now})")
    if changes:
        _refuse(folder, changes)


def _refuse(folder: Path, changes: list[str]) -> None:
    more = f", and {len(changes) - _MOST_NAMED} more" if len(changes) > _MOST_NAMED else ""
    raise InputError(
        f"Cannot resume {folder}, as the case has changed: {', '.join(changes[:_MOST_NAMED])}"
        f"{more}. Undo that, or start a new run with --overwrite in place of --resume."
    )
