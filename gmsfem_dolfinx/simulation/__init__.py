"""Ties the layers together: build a basis, control its error, and solve on it."""

import mpi4py.MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

from .basis import Basis, build_basis
from .run import Run
from .solution import Solution
from .solve import solve, solve_fine, solve_scenarios

__all__ = ["Basis", "Run", "Solution", "build_basis", "solve", "solve_fine", "solve_scenarios"]
