"""Multiscale simulation of transient diffusion in high-contrast media."""

import sys
from importlib import import_module
from importlib.metadata import version
from typing import Any

from .errors import AccuracyWarning, InputError, RunError
from .moved import MovedModules

sys.meta_path.insert(0, MovedModules())

__version__ = version("gmsfem-dolfinx")

# Imported on first use, so that the command can refuse bad input before DOLFINx loads.
_HOMES = {
    "problem.problem": ("Problem",),
    "problem.conditions": (
        "Dirichlet", "Flux", "Leakage", "Region", "Robin", "Scenario", "Table", "Well",
    ),
    "problem.parameters": ("Observed", "Parameter", "Scaled", "Zones"),
    "problem.meshes": ("box_mesh", "grid_mesh"),
    "problem.generators": ("channels", "inclusions", "lognormal"),
    "stepping.schemes": ("Corrected", "Split"),
    "simulation": ("Basis", "Solution", "build_basis", "solve", "solve_fine", "solve_scenarios"),
    "fem.effective": ("effective",),
    "parametric.ensemble": ("Ensemble",),
    "parametric.solving": ("solve_ensemble",),
    "parametric.fit_result": ("Fit",),
    "parametric.fitting": ("fit",),
    "case.files.well_table": ("read_wells",),
    "readers": ("read_field",),
    "results.loading": ("load_result",),
    "case.commands.running": ("run_case",),
    "results.store.basis_file": ("load_basis", "save_basis"),
}  # fmt: skip
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = ["AccuracyWarning", "InputError", "RunError", *_MODULE_OF]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_module(".parallel.environment", __name__).check_stack()
    globals()[name] = getattr(import_module("." + _MODULE_OF[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
