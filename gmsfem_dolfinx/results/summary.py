"""What a run reports: summary.json and the closing table."""

import json
import platform
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from .. import __version__
from ..accuracy.scales import Errors
from ..basis.methods import FINE, method_of
from ..basis.settings import BasisSettings
from ..errors import InputError
from ..fem.space import FineSpace
from ..parallel.collective import on_root
from ..parallel.progress import Clock
from ..readable import (
    NORMS,
    Row,
    final_values,
    labelled,
    other_errors,
    output_rows,
    ranges,
    stages,
    worst_errors,
)
from ..simulation.playback import Playback
from ..simulation.solution import Solution, named_warnings
from .folder import files
from .store.hdf5 import check_version
from .store.keys import BASIS_SETTINGS, stored
from .store.tables import write_json

VERSION = 2


def versions() -> dict[str, str]:
    vendor, number = MPI.get_vendor()
    return {
        "gmsfem_dolfinx": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, number))}",
    }


def basis_keys(settings: BasisSettings) -> dict[str, Any]:
    """The settings of a basis, as the keys of a case."""
    keys = stored(settings, BASIS_SETTINGS)
    given = {key: value for key, value in keys.items() if value is not None}
    if method_of(settings).is_local:
        return given
    return {key: given[key] for key in ("method", "tolerance")}


def settings_of(solution: Solution, playback: Playback) -> dict[str, Any]:
    """Those keys of a case that a run from Python has too."""
    given = playback.settings
    used = {"basis": basis_keys(solution.basis.settings) if solution.basis else {"method": "fine"}}
    if not playback.grid.steady:
        keys = ("start", "end", "step", "growth", "times", "tolerance", "placement")
        time = {key: getattr(given, key) for key in keys if getattr(given, key) is not None}
        used["time"] = time | playback.scheme.keys()
    return used


def final_of(solution: Solution, inflow: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The figures at the end time, with the `inflow` under the user's names for the sides."""
    norms = {"l2_norm": solution.l2_norm, "energy_norm": solution.energy_norm}
    values = final_values(solution.probes, inflow, solution.wells)
    return norms | values | ranges(solution.range, solution.probes)


class Summary:
    """The content of summary.json, as a run adds to it.

    Building it and every method that writes or compares are collective.

    Args:
        clock: the time spent on setup and output beside that of the solutions.
        about: the keys that only the caller knows, such as the case's name and settings.
    """

    def __init__(
        self, space: FineSpace, by_name: Mapping[str, Solution], clock: Clock, about: dict[str, Any]
    ):
        self.space, self.names = space, list(by_name)
        self.solutions = solutions = list(by_name.values())
        slowest = clock.slowest(space.comm)
        self._shared_setup, output = slowest["setup"], slowest["output"]
        one = solutions[0]
        setup = one.seconds["setup"] + self._shared_setup
        self.common: dict[str, Any] = {
            "format_version": VERSION,
            "ranks": space.comm.size,
            "steps": one.steps,
            "first_step": 0,
            "fine_dofs": one.fine_dofs,
            "coarse_dofs": one.coarse_dofs,
            "method": one.method,
            "scheme": one.scheme,
            "seconds": one.seconds | {"setup": setup, "output": output},
            "warnings": named_warnings(by_name),
            "notes": one.notes,
            **about,
            "versions": versions(),
        }
        self.results: list[dict[str, Any]] = [{"final": self._final(s)} for s in solutions]
        self.add_estimates(by_name)

    def add_estimates(self, solutions: Mapping[str, Solution]) -> None:
        for result, solution in zip(self.results, solutions.values(), strict=True):
            if estimate := solution.estimate:
                parts = [
                    *NORMS,
                    "basis",
                    "splitting",
                    "time",
                    "bound",
                    "outputs",
                    "movements",
                    "final",
                ]
                if estimate.grid_parts is not None:
                    parts += ["grid", "grid_parts"]
                    self.common["seconds"]["grid"] = solution.seconds["grid"]
                result["estimate"] = {part: getattr(estimate, part) for part in parts}

    def _final(self, solution: Solution) -> dict[str, Any]:
        return final_of(solution, self.space.by_label(solution.inflow))

    def compare(self, reference: str, others: Sequence[Solution], over_time: Errors | None) -> None:
        """Add the distances from the `others`. Only the fine solve has errors `over_time`."""
        for k, (result, other) in enumerate(zip(self.results, others, strict=True)):
            norms = ("l2", "energy", *["max"] * (over_time is not None))
            errors: dict[str, Any] = self.solutions[k].errors(other, norms)
            result.setdefault("errors", {})[reference] = errors
            if over_time is not None:
                errors["over_time"] = {norm: getattr(over_time, norm)[k] for norm in NORMS}
                labels = labelled(other.probes, self.space.by_label(other.inflow), other.wells)
                errors["outputs"] = dict(zip(labels, over_time.outputs[:, k], strict=True))
                setup = other.seconds["setup"] + self._shared_setup
                seconds = {"setup": setup, "stepping": other.seconds["stepping"]}
                result["fine"] = self._final(other) | {"seconds": seconds}

    def content(self) -> dict[str, Any]:
        """The content of the folder's own summary, as against those of its scenarios."""
        if not self.names[0]:
            return self.results[0] | self.common
        places = files.scenario_folders(Path(), self.names)
        listed = zip(self.names, places, self.results, strict=True)
        scenarios = {name: {"folder": str(place)} | result for name, place, result in listed}
        return {"scenarios": scenarios} | self.common

    def write(self, folder: Path) -> None:
        """The folder's own summary comes last, and marks the run as finished."""
        common = {key: value for key, value in self.common.items() if key != "settings"}
        places = files.scenario_folders(folder, self.names)
        listed = zip(self.names, places, self.results, strict=True)
        contents = {place: {"scenario": name} | one | common for name, place, one in listed if name}
        contents[folder] = self.content()

        def write_all() -> None:
            for place, content in contents.items():
                write_json(place / files.SUMMARY, content)

        on_root(self.space.comm, write_all)


def read_summary(folder: Path) -> dict[str, Any]:
    """Read a folder's summary, which is empty if the run has not reached its end. Serial."""
    path = folder / files.SUMMARY
    try:
        content = json.loads(path.read_text()) if path.exists() else {}
        version = content["format_version"] if content else 0
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a summary as gmsfem writes it ({error}).") from error
    check_version(path, version, VERSION)
    return dict(content)


def summary_rows(content: dict[str, Any]) -> Iterator[Row]:
    """The closing table, from a summary of any version."""
    results = list(content["scenarios"].values()) if "scenarios" in content else [content]
    first, method = results[0], content.get("method") or "local functions"
    yield "method", method
    has_basis = method != FINE.name and content["coarse_dofs"]
    coarse = f"{content['coarse_dofs']:,} coarse, " if has_basis else ""
    yield "unknowns", f"{coarse}{content['fine_dofs']:,} fine"
    steps = f"{content['steps']:,} steps, " if content["steps"] else ""
    yield "time scheme", steps + content["scheme"]
    yield "ranks", str(content["ranks"])
    yield "seconds", stages(content["seconds"])
    if "fine" in first:
        yield "seconds, fine grid", stages(first["fine"]["seconds"])
    if "scenarios" in content:
        yield "scenarios", f"{len(results)}; errors are the largest among them"
    else:
        final = first["final"]
        yield "norms of u", f"L2 {final['l2_norm']:.9g}, energy {final['energy_norm']:.9g}"
        yield from output_rows(final, first.get("estimate", {}), 7)
    if "estimate" in first:
        yield "estimated error, whole run", worst_errors([one["estimate"] for one in results])
    estimates = [one["estimate"] for one in results if "estimate" in one]
    yield from other_errors(estimates, "--compare grid")
    for reference in first.get("errors", ()):
        errors = [result["errors"][reference] for result in results]
        if "over_time" in errors[0]:
            yield (
                f"error against {reference}, whole run",
                worst_errors([e["over_time"] | {"outputs": e.get("outputs")} for e in errors]),
            )
        yield (
            f"error against {reference}, at the end",
            worst_errors([e | {"outputs": None} for e in errors]),
        )
