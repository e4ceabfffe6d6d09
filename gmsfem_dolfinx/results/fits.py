"""The files of a fit; docs/fitting.md describes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..parallel.collective import on_root
from ..parametric.fit_result import Fit
from ..problem.observations import Series
from .export import units_on
from .folder import files
from .folder.destination import held_for_write
from .store.keys import FIT_VERSION
from .store.tables import write_json, write_table
from .summary import versions


def _data(fit: Fit, series: Sequence[Series]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return {one.label: one.points(fit.solution.times[-1]) for one in series}


def plot_fit(comm: MPI.Comm, fit: Fit, series: Sequence[Series], title: str = "") -> Any:
    from .pictures.charts import fit_figure

    if comm.rank:
        return None
    units = units_on(fit.solution._fields().operators)  # noqa: SLF001
    model = {one.label: one.history(fit.solution) for one in series}
    return fit_figure(fit.solution.times, model, _data(fit, series), title, units)


def write_into(
    comm: MPI.Comm, folder: Path, fit: Fit, series: Sequence[Series], title: str, pictures: bool
) -> None:
    """Collective. fit.json comes last, and marks the fit as finished."""
    names, estimate = list(fit.values), fit.solution.estimate
    content = {
        "format_version": FIT_VERSION,
        "case": title,
        "parameters": {
            name: {"value": fit.values[name], "standard_error": fit.standard_errors[name]}
            for name in names
        },
        "correlations": {
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, fit.correlations, strict=True)
        },
        "misfit": {name: np.sqrt(np.mean(values**2)) for name, values in fit.residuals.items()},
        "check": {
            "method": fit.solution.method,
            "difference": fit.check,
            "time": estimate and estimate.time,
        },
        "seconds": fit.seconds,
        "warnings": fit.warnings,
        "notes": fit.notes,
        "versions": versions(),
    }
    rows = [
        (one.label, time, value, value + residual)
        for one, (times, values) in zip(series, _data(fit, series).values(), strict=True)
        for time, value, residual in zip(times, values, fit.residuals[one.name], strict=True)
    ]

    def write() -> None:
        write_table(folder / files.FIT_TABLE, ["name", "time", "observed", "model"], rows)
        if pictures:
            plot_fit(comm, fit, series, title).save(folder / files.FIT_PICTURE)
        write_json(folder / files.FIT, content)

    on_root(comm, write)


def write_fit(
    comm: MPI.Comm,
    fit: Fit,
    series: Sequence[Series],
    folder: Path,
    pictures: bool,
    overwrite: bool,
) -> None:
    """`Fit.write`. Collective."""
    with held_for_write(comm, folder, overwrite) as place:
        write_into(comm, place.claim(), fit, series, place.name, pictures)
