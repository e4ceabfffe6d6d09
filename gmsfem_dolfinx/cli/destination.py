"""Where a run writes, and whether it may: decided before any heavy work. Serial."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..case import Case, Inputs
from ..case.values import Section, walk
from ..errors import InputError
from ..io import folder as files
from ..io.checkpoint import Checkpoint, read_checkpoint

# These leave the state at a given step as it is. Files count by their contents.
_MAY_CHANGE = ("output.", "time.end", "time.placement", "domain.mesh")
_MOST_NAMED = 6


@dataclass(frozen=True)
class Destination:
    #: None for a new folder under results/.
    folder: Path | None
    #: Whether earlier files may go.
    replaces: bool
    identity: dict[str, Any]
    checkpoint: Checkpoint | None = None

    def claim(self, name: str) -> Path:
        """Make the folder and remove what the run replaces."""
        folder = self.folder or files.fresh(name)
        if not self.replaces:
            _refuse_results(folder)
        files.make(folder)
        outdated = (files.SUMMARY, *files.PICTURES, files.SCRATCH)
        files.clear(folder, outdated if self.checkpoint else files.OWN_NAMES)
        return folder


def find_destination(
    case: Case, inputs: Inputs, out: Path | None, resume: bool, overwrite: bool
) -> Destination:
    folder = out
    if out is None and (resume or overwrite):
        folder = files.latest(case.name) if resume else files.RESULTS / case.name
    files.check_writable(folder or files.RESULTS)
    if folder and case.basis.file:
        stored = case.path(case.basis.file).resolve()
        if stored.parent == folder.resolve() and stored.name in files.OWN_NAMES:
            raise InputError(f"basis.file: the run writes its own {stored.name}. Use another name.")
    identity = _identity(case, inputs)
    if folder and resume and (folder / files.CHECKPOINT).exists():
        checkpoint = read_checkpoint(folder / files.CHECKPOINT)
        _refuse_changes(folder, checkpoint, case, identity)
        return Destination(folder, True, identity, checkpoint)
    if folder and resume and not overwrite and (folder / files.SUMMARY).exists():
        raise InputError(
            f"{folder} holds a finished run with no checkpoint to resume from. Add --overwrite to "
            "run it again, or choose another --out."
        )
    if folder and not (resume or overwrite):
        _refuse_results(folder)
    return Destination(folder, resume or overwrite, identity)


def _refuse_results(folder: Path) -> None:
    if found := files.present(folder):
        raise InputError(
            f"{folder} already holds results ({found[0].name}). Add --overwrite to replace them "
            "or --resume to go on, or choose another --out."
        )


def _identity(case: Case, inputs: Inputs) -> dict[str, Any]:
    """The settings and the data, flat, by dotted key."""
    found: dict[str, Any] = {}
    whole_list = "?"
    for key, value in walk(case):
        if key.startswith((*_MAY_CHANGE, whole_list)) or key.endswith(".file") or value is None:
            continue
        if isinstance(value, list) and not any(isinstance(one, Section) for one in value):
            found[key], whole_list = value, key + "."
        elif not isinstance(value, Section | dict | list):
            found[key] = value
    found["basis.method"] = case.basis.chosen_method()
    # The order of the sides is that of the stored inflows.
    found["the list of sides"] = list(case.boundary)
    return found | {f"the data of {key}": digest for key, digest in inputs.digests.items()}


def _refuse_changes(folder: Path, saved: Checkpoint, case: Case, identity: dict[str, Any]) -> None:
    changes = []
    if case.basis.method is None and saved.identity.get("basis.method") == "transient":
        # That was the default in format 1. The run goes on with its own basis in any case.
        identity = identity | {"basis.method": "transient"}
    for key in saved.identity | identity:
        old, new = saved.identity.get(key), identity.get(key)
        if old != new:
            was, now = ("not set" if value is None else str(value)[:60] for value in (old, new))
            changes.append(key if key.startswith("the data") else f"{key} (was {was}, now {now})")
    if case.time and case.time.end < saved.end:
        changes.append(f"time.end (was {saved.end:g}, now {case.time.end:g}; it may only be later)")
    if changes:
        more = f", and {len(changes) - _MOST_NAMED} more" if len(changes) > _MOST_NAMED else ""
        raise InputError(
            f"Cannot resume {folder}, as the case has changed: {', '.join(changes[:_MOST_NAMED])}"
            f"{more}. Undo that, or start a new run."
        )
