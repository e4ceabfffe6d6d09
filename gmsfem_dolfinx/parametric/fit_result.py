"""What `fit` returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..problem.observations import Series
from ..readable import Readable, Row, percent, stages
from ..simulation.solution import Solution, exporter


@dataclass(frozen=True, repr=False)
class Fit(Readable):
    """What `fit` found: the best values, how sure they are, and the solution with them.

    Attributes are plain data, equal on all ranks. Methods are collective.
    """

    #: By the name of each fitted parameter. An error is infinite if the data say nothing of it.
    values: dict[str, float]
    standard_errors: dict[str, float]
    #: A row and a column for each of `values`, in their order.
    correlations: np.ndarray
    #: By the name of each observed probe or well: the model less the data, at the data's times.
    residuals: dict[str, np.ndarray]
    #: By the same names: the derivatives of the model, indexed [time, parameter].
    sensitivities: dict[str, np.ndarray]
    #: The run at the optimum, by which the optimum is checked.
    solution: Solution
    #: The most by which the optimizer's model differs from that run, as a share of the data's
    #: range.
    check: float
    seconds: dict[str, float]
    warnings: list[str]
    notes: list[str]
    _series: list[Series]
    _comm: MPI.Comm

    def plot(self) -> Any:
        """A Matplotlib figure of the data against the model on rank 0, and None on other ranks."""
        return exporter("fits").plot_fit(self._comm, self, self._series)

    def write(
        self, folder: str | PathLike[str], *, pictures: bool = True, overwrite: bool = False
    ) -> None:
        """Write the files that the command would."""
        write = exporter("fits").write_fit
        write(self._comm, self, self._series, Path(folder), pictures, overwrite)

    def rows(self) -> Iterator[Row]:
        """The summary that is printed, as labelled rows."""
        names = list(self.values)
        for name, value in self.values.items():
            yield name, f"{value:.6g} ± {self.standard_errors[name]:.2g}"
        if len(names) > 1:
            others = abs(self.correlations) - 2 * np.eye(len(names))
            i, j = sorted(np.unravel_index(others.argmax(), others.shape))
            correlation = f"{self.correlations[i, j]:.3f}"
            yield "strongest correlation", f"{correlation}, {names[i]} and {names[j]}"
        for name, misfit in list(self.residuals.items())[:12]:
            typical = np.sqrt(np.mean(misfit**2))
            yield f"misfit at {name}", f"{typical:.4g} in {len(misfit):,} values"
        distance = f"the model is off by {percent(self.check)} of the data's range"
        yield f"check ({self.solution.method})", distance
        yield "seconds", stages(self.seconds)

    def _rows(self) -> list[Row]:
        return [*self.rows(), *(("warning", one) for one in self.warnings)]
