"""A case as the keyword arguments of `build_basis` and `solve`."""

from typing import Any

from .schema import Case


def basis_arguments(case: Case) -> dict[str, Any]:
    """For `build_basis(problem, **...)`."""
    return {"end": case.time and case.time.end} | case.basis.given("file")


def solve_arguments(case: Case) -> dict[str, Any]:
    """For `solve(problem, basis, **...)` and `solve_scenarios`."""
    time = case.time
    return {
        "end": time and time.end,
        "step": time and time.step,
        "scheme": time.chosen_scheme() if time else "auto",
        **({"tolerance": time.tolerance, "placement": time.placement} if time else {}),
        "estimate": case.output.estimate,
    }
