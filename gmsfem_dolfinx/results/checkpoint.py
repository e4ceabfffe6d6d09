"""checkpoint.h5: the state of a run, for any number of ranks. docs/command.md has the format."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import replacing
from .hdf5 import created, opened

VERSION = 2


@dataclass(frozen=True)
class Checkpoint:
    #: `Simulation.state()`.
    state: dict[str, np.ndarray]
    #: What a resumed run must share with this one, by the keys of the case.
    identity: dict[str, Any]
    end: float

    @property
    def level(self) -> int:
        return int(self.state["level"])


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    with replacing(path) as temporary, created(temporary, "checkpoint", VERSION) as file:
        file.attrs["end"] = checkpoint.end
        file["case"] = json.dumps(checkpoint.identity)
        for name, values in checkpoint.state.items():
            file.create_dataset(f"state/{name}", data=values, fletcher32=values.ndim > 0)


def read_checkpoint(path: Path) -> Checkpoint:
    with opened(path, "checkpoint", VERSION, advice="") as file:
        state = {name: np.asarray(values[()]) for name, values in file["state"].items()}
        return Checkpoint(state, json.loads(file["case"][()]), float(file.attrs["end"]))
