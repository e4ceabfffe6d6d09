"""A case as the keyword arguments of `build_basis` and `solve`."""

from typing import Any

from ..stepping.schemes import TIME_TOLERANCE
from .schema import Case

_AS_THEY_ARE = ("accurate_from", "placement")


def basis_arguments(case: Case) -> dict[str, Any]:
    """For `build_basis(problem, **...)`."""
    return {"end": case.time and case.time.end} | case.basis.given("file")


def solve_arguments(case: Case) -> dict[str, Any]:
    """For `solve(problem, basis, **...)` and `solve_scenarios`."""
    time = case.time
    arguments = {
        "end": time and time.end,
        "step": time and time.step,
        "scheme": time.chosen_scheme() if time else "auto",
        **({key: getattr(time, key) for key in _AS_THEY_ARE} if time else {}),
        "estimate": case.output.estimate,
    }
    if time:
        is_given = "tolerance" in time.model_fields_set
        arguments["tolerance"] = time.tolerance if is_given else TIME_TOLERANCE
    return arguments
