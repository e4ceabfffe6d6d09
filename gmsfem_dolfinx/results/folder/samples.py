"""Keep an ensemble's finished samples in its folder's checkpoint, so that it can be resumed."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...parallel.collective import on_root
from ...parametric.outcomes import Keeper, Outcome, as_arrays, from_arrays
from ...parametric.solving import EnsembleRun
from ..store.basis_file import save_basis
from ..store.checkpoint import Checkpoint, write_checkpoint
from . import files
from .destination import Destination
from .recorder import stopped


class SampleKeeper(Keeper):
    """The first checkpoint claims the folder. All but `is_due` is collective.

    Args:
        seconds: between checkpoints, or None for no checkpoint.
        identity: what a resumed run must share with this one.
        received: the signals that have come.
    """

    def __init__(
        self,
        run: EnsembleRun,
        destination: Destination,
        seconds: float | None,
        identity: dict[str, Any],
        received: list[int],
    ):
        self._run, self._destination, self._seconds = run, destination, seconds
        self._identity, self._received, self._last = identity, received, time.monotonic()
        self._folder: Path | None = None
        if saved := destination.checkpoint:
            with destination.reading_checkpoint():
                own = run.family.grid.times
                if not (
                    saved.grid
                    and saved.grid.times.shape == own.shape
                    and np.allclose(saved.grid.times, own, 1e-9, 0)
                ):
                    raise InputError("An ensemble cannot be resumed with other time levels.")
                self.found = from_arrays(saved.state)

    def is_due(self) -> bool:
        return bool(self._received) or time.monotonic() > self._last + (self._seconds or np.inf)

    def keep(self, found: Mapping[int, Outcome]) -> None:
        run, comm, grid = self._run, self._destination.comm, self._run.family.grid
        if self._seconds:
            if self._folder is None:
                self._folder = self._destination.claim()
                if run.basis and run.basis.ranges and not self._destination.checkpoint:
                    save_basis(run.basis, self._folder / files.BASIS)
            path, end = self._folder / files.CHECKPOINT, float(grid.times[-1])
            on_root(
                comm,
                lambda: write_checkpoint(
                    path, Checkpoint(as_arrays(found), self._identity, end, grid)
                ),
            )
        self._last = time.monotonic()
        if number := comm.allreduce(max(self._received, default=0), MPI.MAX):
            where = f"after {len(found):,} of {len(run.members):,} samples"
            raise stopped(number, where, self._destination if self._seconds else None)

    def folder(self) -> Path:
        """The folder for the results, claimed."""
        return self._folder or self._destination.claim()
