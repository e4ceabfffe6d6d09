"""The folder of a run: which files are ours, and when they may be replaced. Serial."""

import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ..store.atomic import reporting_failure

RESULTS = Path("results")
CHECKPOINT, BASIS = "checkpoint.h5", "checkpoint-basis.h5"
SUMMARY, FRAMES, XDMF, HISTORY = "summary.json", "solution.h5", "solution.xdmf", "history.csv"
#: Holds the last field while it is drawn, if no fields are saved.
SCRATCH = ".picture.h5"
OBSERVED = "observed.json"
FIT, FIT_TABLE, FIT_PICTURE = "fit.json", "fit.csv", "fit.png"
ENSEMBLE, ENSEMBLE_PICTURE = "ensemble.h5", "percentiles.png"
PERCENTILES, SAMPLES = "percentiles.csv", "ensemble.csv"
PICTURES = ("solution.png", "error.png", "history.png", "solution.gif", "3d.png", "3d.gif")
# In the order of removal: whatever a kill leaves refers to nothing that is gone.
_PER_SCENARIO = (CHECKPOINT, SUMMARY, XDMF, HISTORY, OBSERVED, *PICTURES, FRAMES, BASIS, SCRATCH)
OWN_NAMES = (FIT, *_PER_SCENARIO, FIT_PICTURE, ENSEMBLE, ENSEMBLE_PICTURE)
# A user's own file may have such a name, so these count as ours only beside their main file.
_COMPANIONS = {FIT: (FIT_TABLE,), ENSEMBLE: (PERCENTILES, SAMPLES)}


def scenario_folders(folder: Path, names: Sequence[str]) -> list[Path]:
    """Where each scenario's files go. The one unnamed scenario of a plain run has `folder`."""
    safe = [re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:40] for name in names]
    return [folder / "scenarios" / f"{k}-{n}" if n else folder for k, n in enumerate(safe, 1)]


def present(folder: Path, names: Sequence[str] = OWN_NAMES) -> list[Path]:
    """The files of these names that a run has left, in the folder and its scenarios'."""
    scenarios = sorted(folder.glob("scenarios/[0-9]*-*/"))
    places = {name: (folder, *scenarios * (name in _PER_SCENARIO)) for name in names}
    paths = [place / name for name in places for place in places[name]]
    return [path for path in paths if os.path.lexists(path)]


def clear(folder: Path, names: Sequence[str] = OWN_NAMES) -> None:
    """Remove our files of these names, and what killed runs left half written."""
    partial = [f".{Path(name).stem}.partial{Path(name).suffix}" for name in OWN_NAMES]
    halves = [p for p in folder.glob("scenarios/*/.*.partial.*") if p.name in partial]
    found = [name for name in names if (folder / name).exists()]
    tables = [one for name in found for one in _COMPANIONS.get(name, ())]
    for path in (*present(folder, [*tables, *names, *partial]), *halves):
        with reporting_failure(path):
            path.unlink()
    for empty in (*folder.glob("scenarios/[0-9]*-*/"), folder / "scenarios"):
        with suppress(OSError):
            empty.rmdir()


def make(*folders: Path) -> None:
    for folder in folders:
        with reporting_failure(folder):
            folder.mkdir(parents=True, exist_ok=True)


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, and leave no trace."""
    try:
        with suppress(FileNotFoundError):
            folder.stat()
        tempfile.TemporaryFile(dir=_nearest_existing(folder)).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from None


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(_nearest_existing(folder)).free


def _numbered(name: str) -> dict[int, Path]:
    pattern = re.compile(re.escape(name) + r"(?:-([0-9]+))?")
    matches = ((pattern.fullmatch(path.name), path) for path in RESULTS.glob("*"))
    return {int(match[1] or 1): path for match, path in matches if match}


def latest(name: str) -> Path:
    """The folder that `fresh` last took for a case."""
    taken = _numbered(name)
    return taken[max(taken)] if taken else RESULTS / name


def fresh(name: str) -> Path:
    """Make results/NAME or, if that is taken, results/NAME-2 and so on."""
    make(RESULTS)
    number = max(_numbered(name), default=0)
    while True:
        number += 1
        folder = RESULTS / (f"{name}-{number}" if number > 1 else name)
        # Another run may have taken it just now.
        with reporting_failure(folder), suppress(FileExistsError):
            folder.mkdir()
            return folder
