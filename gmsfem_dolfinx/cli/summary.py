"""What a run reports: summary.json and the closing table."""

import json
import math
import platform
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from .. import __version__
from ..accuracy.norms import Errors
from ..case import Case, Inputs
from ..case.schema import SPLIT_KEYS
from ..io import folder as files
from ..io.atomic import replacing
from ..simulation import Run, Solution
from ..stepping.schemes import Corrected, Split
from .stopwatch import Stopwatch
from .terminal import Terminal

VERSION = 2
_NORMS = {"energy": "energy", "l2": "L2", "max": "worst node"}
_MOST_LISTED = 8


def _versions() -> dict[str, str]:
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


def _settings(case: Case, inputs: Inputs, run: Run) -> dict[str, Any]:
    """The case, with what the files and the defaults settled."""
    assert run.basis is not None
    used, scheme = case.model_dump(exclude_none=True), run.scheme
    if inputs.mesh is None:
        used["domain"] |= {"size": inputs.size, "cells": inputs.cells, "origin": inputs.origin}
    settings = asdict(run.basis.settings)
    if not run.basis.settings.is_local:
        used["basis"].pop("boundary_nodes")
        settings = {key: settings[key] for key in ("method", "tolerance")}
    used["basis"] |= {key: value for key, value in settings.items() if value is not None}
    if case.time:
        time = {k: v for k, v in used["time"].items() if k not in ("split", *SPLIT_KEYS)}
        if isinstance(scheme, Split):
            time |= {"scheme": "split", "split": scheme.blocks}
            time |= {key: getattr(scheme, key) for key in SPLIT_KEYS[2:]}
            if scheme.coupling != "symmetric":
                time["mu"], time["sigma"] = scheme.weights
        elif isinstance(scheme, Corrected):
            time |= {"scheme": "corrected", "split": scheme.blocks}
        else:
            time["scheme"] = scheme
        used["time"] = time
    return used


def _strict(value: Any) -> Any:
    """Plain JSON values, with null for a number that is not finite."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Summary:
    """Building it and `compare` are collective."""

    def __init__(
        self,
        case: Case,
        inputs: Inputs,
        run: Run,
        solutions: Sequence[Solution],
        sides: dict[str, str],
        watch: Stopwatch,
        terminal: Terminal,
        petsc: str | None,
        first_level: int,
    ):
        self.names = [scenario.name for scenario in case.scenario] or [""]
        self.solutions, self.sides, one = solutions, sides, solutions[0]
        self._shared_setup, output = (
            run.comm.allreduce(watch.seconds[stage], MPI.MAX) for stage in ("setup", "output")
        )
        setup = one.seconds["setup"] + self._shared_setup
        self.common: dict[str, Any] = {
            "format_version": VERSION,
            "case": case.name,
            "ranks": run.comm.size,
            "steps": one.steps,
            "first_step": first_level,
            "fine_dofs": one.fine_dofs,
            "coarse_dofs": one.coarse_dofs,
            "method": one.method,
            "scheme": one.scheme,
            "seconds": one.seconds | {"setup": setup, "output": output},
            "warnings": terminal.warnings,
            "notes": terminal.notes,
            "settings": _settings(case, inputs, run),
            "petsc_options": petsc,
            "versions": _versions(),
        }
        self.results: list[dict[str, Any]] = [{"final": self._final(s)} for s in solutions]
        for result, solution in zip(self.results, solutions, strict=True):
            if estimate := solution.estimate:
                parts = (*_NORMS, "basis", "splitting")
                result["estimate"] = {part: getattr(estimate, part) for part in parts}

    def _final(self, solution: Solution) -> dict[str, Any]:
        return {
            "l2_norm": solution.l2_norm,
            "energy_norm": solution.energy_norm,
            "probes": {name: values[-1] for name, values in solution.probes.items()},
            "inflow": {self.sides[name]: values[-1] for name, values in solution.inflow.items()},
        }

    def compare(self, reference: str, others: Sequence[Solution], over_time: Errors | None) -> None:
        """`over_time` comes with the fine solve alone."""
        for k, (result, other) in enumerate(zip(self.results, others, strict=True)):
            norms = ("l2", "energy", *["max"] * (over_time is not None))
            errors: dict[str, Any] = self.solutions[k].errors(other, norms)
            result.setdefault("errors", {})[reference] = errors
            if over_time is not None:
                errors["over_time"] = {norm: getattr(over_time, norm)[k] for norm in _NORMS}
                setup = other.seconds["setup"] + self._shared_setup
                seconds = {"setup": setup, "stepping": other.seconds["stepping"]}
                result["fine"] = self._final(other) | {"seconds": seconds}

    def write(self, folder: Path) -> None:
        """Serial. The folder's own summary comes last, and marks the run as finished."""
        contents, places = {}, files.scenario_folders(folder, self.names)
        listed = {}
        for name, place, result in zip(self.names, places, self.results, strict=True):
            if name:
                listed[name] = {"folder": str(place.relative_to(folder))} | result
                common = {k: v for k, v in self.common.items() if k != "settings"}
                contents[place] = {"scenario": name} | result | common
        contents[folder] = ({"scenarios": listed} if listed else self.results[0]) | self.common
        for place, content in contents.items():
            with replacing(place / files.SUMMARY) as temporary:
                temporary.write_text(json.dumps(_strict(content), indent=2, allow_nan=False) + "\n")

    def rows(self) -> Iterator[tuple[str, str]]:
        """The closing table."""
        common, first = self.common, self.results[0]
        yield "method", common["method"]
        coarse = f"{common['coarse_dofs']:,} coarse, " * (common["method"] != "fine")
        yield "unknowns", f"{coarse}{common['fine_dofs']:,} fine"
        steps = f"{common['steps']:,} steps, " if common["steps"] else ""
        yield "time scheme", steps + common["scheme"]
        yield "ranks", str(common["ranks"])
        yield "seconds", _stages(common["seconds"])
        if "fine" in first:
            yield "seconds, fine grid", _stages(first["fine"]["seconds"])
        if self.names[0]:
            yield "scenarios", f"{len(self.names)}; errors are the largest among them"
        else:
            final = first["final"]
            yield "norms of u", f"L2 {final['l2_norm']:.9g}, energy {final['energy_norm']:.9g}"
            for kind, label in (("probes", "u at"), ("inflow", "inflow at")):
                for name, value in list(final[kind].items())[:_MOST_LISTED]:
                    yield f"{label} {name}", f"{value:.7g}"
        if "estimate" in first:
            yield "estimated error, whole run", _worst([r["estimate"] for r in self.results])
        for reference in first.get("errors", ()):
            errors = [result["errors"][reference] for result in self.results]
            if "over_time" in errors[0]:
                yield (
                    f"error against {reference}, whole run",
                    _worst([e["over_time"] for e in errors]),
                )
            yield f"error against {reference}, at the end", _worst(errors)


def _worst(errors: Sequence[dict[str, Any]]) -> str:
    """The largest of the scenarios' errors, in each norm that they have."""
    return ", ".join(
        f"{label} {max(one[norm] for one in errors):.2e}"
        for norm, label in _NORMS.items()
        if norm in errors[0]
    )


def _stages(seconds: dict[str, float]) -> str:
    return ", ".join(f"{stage} {spent:.2f}" for stage, spent in seconds.items() if spent >= 0.005)
