"""checkpoint.h5: the state of a run, for any number of ranks. docs/command.md has the format."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...algebra.time_grid import Formula, TimeGrid
from .atomic import replacing
from .hdf5 import created, opened

VERSION = 4


@dataclass(frozen=True)
class Checkpoint:
    #: `Simulation.state()`.
    state: dict[str, np.ndarray]
    #: What a resumed run must share with this one, by the keys of the case.
    identity: dict[str, Any]
    end: float
    #: None in formats 1 and 2, whose steps are equal.
    grid: TimeGrid | None

    @property
    def level(self) -> int:
        return int(self.state["level"])


def _keys_of(grid: TimeGrid) -> dict[str, Any]:
    return {
        "times": grid.times,
        "lengths": grid.lengths[1:],
        "order": grid.formula.steps,
        "points": grid.formula.points,
        "restarts": grid.restarts,
        "is_cut": grid.is_cut,
        "shortest": grid.shortest,
        "follows_data": grid.follows_data,
    }


def _grid_of(keys: dict[str, Any]) -> TimeGrid:
    formula = Formula(int(keys["order"]), points=int(keys.get("points", 0)))
    return TimeGrid(
        keys["times"], keys["lengths"], formula, keys["restarts"],
        keys["is_cut"], keys["shortest"], keys["follows_data"],
    )  # fmt: skip


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    with replacing(path) as temporary, created(temporary, "checkpoint", VERSION) as file:
        file.attrs["end"] = checkpoint.end
        file["case"] = json.dumps(checkpoint.identity)
        arrays = {f"state/{name}": values for name, values in checkpoint.state.items()}
        if grid := checkpoint.grid:
            arrays |= {f"grid/{key}": np.asarray(value) for key, value in _keys_of(grid).items()}
        for name, values in arrays.items():
            file.create_dataset(name, data=values, fletcher32=bool(values.ndim and values.size))


def read_checkpoint(path: Path) -> Checkpoint:
    with opened(path, "checkpoint", VERSION, advice="") as file:
        state = {name: np.asarray(values[()]) for name, values in file["state"].items()}
        grid = _grid_of({k: v[()] for k, v in file["grid"].items()}) if "grid" in file else None
        return Checkpoint(state, json.loads(file["case"][()]), float(file.attrs["end"]), grid)
