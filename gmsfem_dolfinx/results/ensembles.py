"""The files of an ensemble; docs/many-media.md describes them."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..parallel.collective import on_root
from ..parametric.ensemble import Ensemble
from .export import units_on
from .folder import files
from .folder.destination import held_for_write
from .store.atomic import replacing
from .store.hdf5 import created
from .store.tables import write_json, write_table
from .summary import VERSION, versions

H5_VERSION = 1


class EnsembleFiles:
    """The summary, the tables and the picture of an ensemble, with percentiles at the `levels`."""

    def __init__(self, ensemble: Ensemble, levels: Sequence[float]):
        self.ensemble, self.levels = ensemble, levels
        self.percentiles = ensemble.percentiles(levels)

    def figure(self, title: str) -> Any:
        from .pictures.charts import percentile_figure

        ensemble = self.ensemble
        units = units_on(ensemble._operators)  # noqa: SLF001
        return percentile_figure(ensemble.times, self.levels, self.percentiles, title, units)

    def summary(self, ranks: int) -> dict[str, Any]:
        """The content of summary.json, apart from what only a case knows."""
        ensemble, basis, methods = self.ensemble, self.ensemble.basis, self.ensemble.methods
        final = {
            label: {f"P{level:g}": row[-1] for level, row in zip(self.levels, rows, strict=True)}
            for label, rows in self.percentiles.items()
        }
        return {
            "ensemble": {
                "samples": len(ensemble.names),
                "methods": {method: methods.count(method) for method in sorted(set(methods))},
                "ranges": basis.ranges if basis else {},
                "percentiles": final,
            },
            "estimate": ensemble.estimate,
            "format_version": VERSION,
            "ranks": ranks,
            "steps": len(ensemble.times) - 1,
            "coarse_dofs": basis.size if basis else None,
            "method": basis.method if basis else max(methods, key=methods.count),
            "seconds": ensemble.seconds,
            "warnings": ensemble.warnings,
            "notes": ensemble.notes,
            "versions": versions(),
        }

    def write(self, folder: Path, summary: dict[str, Any], pictures: bool) -> None:
        """Serial. The summary comes last, and marks the run as finished."""
        ensemble, histories = self.ensemble, self.ensemble.histories()
        columns = [row for rows in self.percentiles.values() for row in rows]
        header = [f"{label}:P{level:g}" for label in self.percentiles for level in self.levels]
        rows = zip(ensemble.times, *columns, strict=True)
        write_table(folder / files.PERCENTILES, ["time", *header], rows)
        ends = ensemble.parameters | {label: values[:, -1] for label, values in histories.items()}
        errors = ["" if np.isnan(error) else error for error in ensemble.errors]
        rows = zip(ensemble.names, ensemble.methods, *ends.values(), errors, strict=True)
        write_table(folder / files.SAMPLES, ["name", "method", *ends, "estimated error"], rows)
        path = folder / files.ENSEMBLE
        with replacing(path) as temporary, created(temporary, "ensemble", H5_VERSION) as file:
            file["names"], file["labels"] = json.dumps(ensemble.names), json.dumps(list(histories))
            file["times"] = ensemble.times
            file["histories"] = np.reshape([*histories.values()], (-1, *ensemble.stored.shape))
        if pictures and histories:
            self.figure(summary["case"]).save(folder / files.ENSEMBLE_PICTURE)
        write_json(folder / files.SUMMARY, summary)


def plot_ensemble(comm: MPI.Comm, ensemble: Ensemble, levels: Sequence[float]) -> Any:
    """`Ensemble.plot`. Every rank checks the `levels`, and rank 0 draws."""
    content = EnsembleFiles(ensemble, levels)
    return content.figure("") if comm.rank == 0 else None


def write_ensemble(
    comm: MPI.Comm,
    ensemble: Ensemble,
    folder: Path,
    levels: Sequence[float],
    pictures: bool,
    overwrite: bool,
) -> None:
    """`Ensemble.write`. Collective."""
    content = EnsembleFiles(ensemble, levels)
    with held_for_write(comm, folder, overwrite) as place:
        summary = {"case": place.name} | content.summary(comm.size)
        place.claim()
        on_root(comm, lambda: content.write(folder, summary, pictures))
