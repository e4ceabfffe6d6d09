"""What `solve_ensemble` returns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..model.outputs import map_histories
from ..problem.time.timeline import Timeline
from ..readable import NORMS, Readable, Row, labelled, percent, stages
from ..simulation.basis import Basis
from ..simulation.solution import Solution, exporter

PERCENTILES = (10, 50, 90)


@dataclass(frozen=True, repr=False)
class Ensemble(Readable):
    """The histories of many samples, each indexed [sample, level] and named as in a `Solution`.

    Attributes are plain data, equal on all ranks. Methods are collective.
    """

    names: list[str]
    #: Each parameter's value in each sample.
    parameters: dict[str, np.ndarray]
    times: np.ndarray
    dates: np.ndarray | None
    probes: dict[str, np.ndarray]
    wells: dict[str, dict[str, np.ndarray]]
    inflow: dict[str, np.ndarray]
    stored: np.ndarray
    source: np.ndarray
    #: At the end time, for each sample.
    l2_norm: np.ndarray
    energy_norm: np.ndarray
    scheme: str
    #: For each sample: "shared" if it was solved on `basis`, and else the method of its own solve.
    methods: list[str]
    basis: Basis | None
    #: The worst errors that were found: "energy", "l2", "max", "outputs" and "time".
    estimate: dict[str, float]
    seconds: dict[str, float]
    warnings: list[str]
    notes: list[str]
    _solve: Callable[[int], Solution]
    _comm: MPI.Comm
    _operators: Any
    #: For each sample, the error of its basis in the worst measure. NaN if `estimate` was off.
    errors: np.ndarray

    def histories(self) -> dict[str, np.ndarray]:
        """Those of the probes, inflows and wells with a radius, as "probe:NAME" and so on."""
        return labelled(self.probes, self.inflow, self.wells)

    def percentiles(self, levels: Sequence[float] = PERCENTILES) -> dict[str, np.ndarray]:
        """For each of `histories`, the values that so many percent of the samples stay below."""
        if not (np.ndim(levels) == 1 and len(levels) and all(0 <= one <= 100 for one in levels)):
            raise InputError(f"Percentiles are a list of numbers from 0 to 100, not {levels}.")
        return {k: np.percentile(values, levels, axis=0) for k, values in self.histories().items()}

    def solution(self, sample: int) -> Solution:
        """One sample, counted from 0, solved again in the same way with its fields and estimate."""
        return self._solve(range(len(self.names))[sample])

    def plot(self, percentiles: Sequence[float] = PERCENTILES) -> Any:
        """A Matplotlib figure of the percentiles on rank 0, and None on other ranks."""
        return exporter("ensembles").plot_ensemble(self._comm, self, percentiles)

    def write(
        self,
        folder: str | PathLike[str],
        *,
        percentiles: Sequence[float] = PERCENTILES,
        pictures: bool = True,
        overwrite: bool = False,
    ) -> None:
        """Write the files that the command would."""
        write = exporter("ensembles").write_ensemble
        write(self._comm, self, Path(folder), percentiles, pictures, overwrite)

    def rows(self) -> Iterator[Row]:
        """The summary that is printed, as labelled rows."""
        counts = {method: self.methods.count(method) for method in dict.fromkeys(self.methods)}
        yield "samples", ", ".join(f"{count:,} {method}" for method, count in counts.items())
        if self.basis and "shared" in counts:
            yield "shared basis", f"{self.basis.size:,} functions, {self.basis.method}"
        labels = NORMS | {"outputs": "outputs", "time": "time steps"}
        if errors := [f"{labels[k]} {percent(v)}" for k, v in self.estimate.items() if k in labels]:
            yield "worst error found", ", ".join(errors)
        if not np.isnan(self.errors).any():
            typical, worst = percent(np.median(self.errors)), percent(self.errors.max())
            yield "error of a sample", f"{typical} in the median, and {worst} at the most"
        for label, values in list(self.percentiles().items())[:12]:
            yield f"{label} at the end", "P10 {:.6g}, P50 {:.6g}, P90 {:.6g}".format(*values[:, -1])
        yield "seconds", stages(self.seconds)

    def _rows(self) -> list[Row]:
        return [*self.rows(), *(("warning", one) for one in self.warnings)]


def without_fields(ensemble: Ensemble, sample: int, fine_dofs: int, timeline: Timeline) -> Solution:
    """A sample on the shared basis, as `solve_scenarios` gives one with `fields` off."""
    assert ensemble.basis is not None
    each = ("l2_norm", "energy_norm", "probes", "inflow", "stored", "source", "wells")
    shared = ("times", "basis", "scheme", "seconds", "warnings", "notes")
    return Solution(
        **map_histories(lambda rows: rows[sample], {key: getattr(ensemble, key) for key in each}),
        **{key: getattr(ensemble, key) for key in shared},
        **dict.fromkeys(("u", "estimate", "_playback")),  # type: ignore[arg-type]
        steps=len(ensemble.times) - 1,
        fine_dofs=fine_dofs,
        coarse_dofs=ensemble.basis.size,
        method=ensemble.basis.method,
        _scenario=0,
        _timeline=timeline,
    )
