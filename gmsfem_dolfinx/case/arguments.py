"""A case as the keyword arguments of `build_basis` and `solve`."""

from typing import Any

from ..stepping.schemes import TIME_TOLERANCE
from .schema import Case


def basis_arguments(case: Case) -> dict[str, Any]:
    """The case's keywords for `build_basis(problem, **...)`."""
    time = case.time
    end = None if time is None else time.times[-1] if time.end is None and time.times else time.end
    return {"end": end} | case.basis.given("file")


def solve_arguments(case: Case) -> dict[str, Any]:
    """The case's keywords for `solve(problem, basis, **...)` and `solve_scenarios`."""
    arguments: dict[str, Any] = {
        "end": None,
        "step": None,
        "scheme": "auto",
        "estimate": case.output.estimate,
    }
    if time := case.time:
        is_given = "tolerance" in time.model_fields_set
        arguments |= {
            "scheme": time.chosen_scheme(),
            "tolerance": time.tolerance if is_given else TIME_TOLERANCE,
            "accurate_from": None,
            "placement": time.placement,
        }
    # `every` only matters to what is saved, and these calls save nothing.
    timing = case.timing_keys() | {"every": None}
    return arguments | {key: value for key, value in timing.items() if value is not None}
