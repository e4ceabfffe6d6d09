"""Writes a run's fields, histories and checkpoints while it goes on."""

from typing import Any

import numpy as np

from ..parallel.collective import on_root
from ..simulation.simulation import Simulation
from . import folder as files
from .basis_file import save_basis
from .checkpoint import Checkpoint, write_checkpoint
from .destination import Destination
from .history import Histories, write_history
from .series import FieldSeries


class Recorder:
    """Building it claims the folder, which removes the results that the run replaces.

    Every method is collective.

    Args:
        planned: the levels at which fields are to be saved.
        kept: the levels whose fields are on disk from before a resume.
        identity: what a resumed run must share with this one.
    """

    def __init__(
        self,
        simulation: Simulation,
        destination: Destination,
        planned: np.ndarray,
        kept: np.ndarray,
        identity: dict[str, Any],
        with_flux: bool,
    ):
        self.simulation, self.comm, self._identity = simulation, simulation.comm, identity
        self._is_basis_saved = destination.checkpoint is not None
        self.destination, self.folder = destination, destination.claim()
        self._places = files.scenario_folders(self.folder, simulation.names)
        on_root(self.comm, lambda: files.make(*self._places))

        coming = planned[planned >= max(simulation.level, kept.max(initial=-1) + 1)]
        levels, self.series = np.concatenate([kept, coming]), None
        if len(levels):
            space, names, grid = simulation.space, simulation.names, simulation.grid
            self.series = FieldSeries(self.folder, space, names, grid, levels, with_flux, len(kept))

    def flush(self) -> None:
        """Make all that is computed so far readable."""
        if self.series:
            self.series.publish()
        history, grid = self.simulation.history(), self.simulation.grid
        rows = slice(int(grid.steady), len(history.stored))
        inflow = self.simulation.space.by_label(history.inflow)

        def write() -> None:
            for k, place in enumerate(self._places):
                histories = Histories(
                    grid.times[rows],
                    {name: values[rows, k] for name, values in history.probes.items()},
                    {name: values[rows, k] for name, values in inflow.items()},
                    history.stored[rows, k],
                    history.source[rows, k],
                    self.simulation.space.sampler.timeline.dates(grid.times[rows]),
                    {
                        name: {what: values[rows, k] for what, values in well.items()}
                        for name, well in history.wells.items()
                    },
                )
                write_history(place / files.HISTORY, histories)

        on_root(self.comm, write)

    def checkpoint(self) -> None:
        """The checkpoint is written last, so all that it refers to is on disk."""
        basis, end = self.simulation.basis, self.simulation.grid.end
        assert basis is not None and end is not None
        self.flush()
        if not self._is_basis_saved:
            save_basis(basis, self.folder / files.BASIS)
            self._is_basis_saved = True
        saved = Checkpoint(self.simulation.state(), self._identity, end, self.simulation.grid)
        on_root(self.comm, lambda: write_checkpoint(self.folder / files.CHECKPOINT, saved))
