"""The files of an ensemble; docs/many-media.md describes them."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..parallel.collective import on_root
from ..parametric.ensemble import Ensemble
from .folder import files
from .folder.destination import Destination, flags_as_arguments
from .store.atomic import replacing
from .store.hdf5 import created
from .store.tables import write_json, write_table
from .summary import VERSION, versions

HISTORIES_VERSION = 1


def plot_ensemble(
    comm: MPI.Comm, ensemble: Ensemble, levels: Sequence[float], title: str = ""
) -> Any:
    from .pictures.charts import percentile_figure

    found = ensemble.percentiles(levels)
    return percentile_figure(ensemble.times, levels, found, title) if comm.rank == 0 else None


def ensemble_summary(ensemble: Ensemble, levels: Sequence[float], ranks: int) -> dict[str, Any]:
    """The content of summary.json, apart from what only a case knows."""
    basis = ensemble.basis
    final = {
        label: {f"P{level:g}": row[-1] for level, row in zip(levels, rows, strict=True)}
        for label, rows in ensemble.percentiles(levels).items()
    }
    own = {
        "samples": len(ensemble.names),
        "methods": {
            method: ensemble.methods.count(method) for method in sorted(set(ensemble.methods))
        },
        "ranges": basis.ranges if basis else {},
        "percentiles": final,
    }
    return {
        "ensemble": own,
        "estimate": ensemble.estimate,
        "format_version": VERSION,
        "ranks": ranks,
        "steps": len(ensemble.times) - 1,
        "coarse_dofs": basis.size if basis else None,
        "method": basis.method if basis else max(ensemble.methods, key=ensemble.methods.count),
        "seconds": ensemble.seconds,
        "warnings": ensemble.warnings,
        "notes": ensemble.notes,
        "versions": versions(),
    }


def write_files(
    folder: Path,
    ensemble: Ensemble,
    levels: Sequence[float],
    summary: dict[str, Any],
    pictures: bool,
) -> None:
    """Serial. The summary comes last, and marks the run as finished."""
    histories, percentiles = ensemble.histories(), ensemble.percentiles(levels)
    columns = [row for rows in percentiles.values() for row in rows]
    header = [f"{label}:P{level:g}" for label in percentiles for level in levels]
    write_table(
        folder / files.PERCENTILES, ["time", *header], zip(ensemble.times, *columns, strict=True)
    )
    ends = ensemble.parameters | {label: values[:, -1] for label, values in histories.items()}
    rows = zip(ensemble.names, ensemble.methods, *ends.values(), strict=True)
    write_table(folder / files.SAMPLES, ["name", "method", *ends], rows)
    with (
        replacing(folder / files.ENSEMBLE) as temporary,
        created(temporary, "ensemble", HISTORIES_VERSION) as file,
    ):
        file["names"], file["labels"] = json.dumps(ensemble.names), json.dumps(list(histories))
        file["times"] = ensemble.times
        file["histories"] = np.reshape([*histories.values()], (-1, *ensemble.stored.shape))
    if pictures and histories:
        plot_ensemble(MPI.COMM_SELF, ensemble, levels, summary["case"]).save(
            folder / files.ENSEMBLE_PICTURE
        )
    write_json(folder / files.SUMMARY, summary)


def write_ensemble(
    comm: MPI.Comm,
    ensemble: Ensemble,
    folder: Path,
    levels: Sequence[float],
    pictures: bool,
    overwrite: bool,
) -> None:
    """`Ensemble.write`. Collective."""
    summary = {"case": folder.resolve().name} | ensemble_summary(ensemble, levels, comm.size)
    with (
        flags_as_arguments("folder"),
        Destination(comm, summary["case"], folder, None, overwrite) as place,
    ):
        place.claim()
        on_root(comm, lambda: write_files(folder, ensemble, levels, summary, pictures))
