"""A case file to the arguments of the Python API. Importing this does not load DOLFINx."""

from .build import basis_arguments, build_problem, build_scenarios, solve_arguments
from .inputs import Inputs, read_inputs
from .loading import load_case
from .schema import Case

__all__ = [
    "Case",
    "Inputs",
    "basis_arguments",
    "build_problem",
    "build_scenarios",
    "load_case",
    "read_inputs",
    "solve_arguments",
]
