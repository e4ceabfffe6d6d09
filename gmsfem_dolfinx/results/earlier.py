"""A saved field as the initial state of another run. Serial, and needs no DOLFINx."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from ..problem.earlier import EarlierState, StoredField
from ..problem.time.timeline import Moment, Timeline
from .folder import files
from .store.frames import is_steady, mesh_arrays, open_frames, scenario_names
from .store.hdf5 import is_ours


def frame_at(folder: Path, saved: np.ndarray, t: float | None) -> int:
    """The number of the frame that was saved at a time.

    Saved times can lie far apart, so a field between two of them would be a guess.
    """
    if not len(saved):
        raise InputError(f"{folder} holds no fields. Run it again with output.every above 0.")
    if t is None:
        return len(saved) - 1
    nearest = int(abs(saved - t).argmin())
    if not abs(saved[nearest] - t) <= 1e-9 * np.ptp(saved) + 1e-13 * abs(t):
        raise InputError(
            f"{folder} holds no field at t = {t}. The nearest of its `saved_times` is "
            f"{float(saved[nearest])!r}."
        )
    return nearest


def chosen_frame(folder: Path, moment: Moment, scenario: str | None, what: str) -> tuple[int, int]:
    """The numbers of a scenario, and of its frame at a saved time or else at the last one."""
    if not (folder / files.FRAMES).exists():
        if not files.present(folder):
            raise InputError(f"{folder} holds no results of a run.")
        frame_at(folder, np.empty(0), None)  # This refuses a run that saved no fields.
    with open_frames(folder / files.FRAMES, advice="Run that case again.") as file:
        names, timeline = scenario_names(file), Timeline.from_attributes(file.attrs)
        if scenario is None and len(names) > 1:
            raise InputError(f"{folder} has the scenarios {names}. Choose one with `scenario`.")
        if scenario is not None and scenario not in names:
            raise unknown("scenario", scenario, names)
        t = None if moment is None or is_steady(file) else timeline.number(moment, what)
        frame = frame_at(folder, file["times"][: file["written"][0]], t)
    return names.index(scenario) if scenario else 0, frame


def read_state(folder: Path, moment: Moment, scenario: str | None) -> EarlierState:
    """The state at a saved time, or else at the last one."""
    number, frame = chosen_frame(folder, moment, scenario, "The initial time")
    with open_frames(folder / files.FRAMES) as file:
        timeline = replace(Timeline.from_attributes(file.attrs), start=float(file["times"][frame]))
        field = _field(file, f"u/{number}/{frame}", folder)
        return EarlierState(field, None if is_steady(file) else timeline)


def read_named_state(path: Path, name: str) -> EarlierState | None:
    """The dataset `name`, if it is a field in a solution.h5. Its rows belong to that file's points.

    As a plain array it would be taken to have x fastest, which it need not.
    """
    match = re.fullmatch(r"/?u/\d+/(\d+)", name)
    if not match or not path.is_file() or not is_ours(path, "solution"):
        return None
    with open_frames(path, advice="Run that case again.") as file:
        if name not in file or int(match[1]) >= file["written"][0]:
            raise InputError(f"{path} has no field {name}.")
        return EarlierState(_field(file, name, path.parent), None)


def _field(file: Any, name: str, folder: Path) -> StoredField:
    return StoredField(f"The result in {folder}", *mesh_arrays(file), file[name][:])
