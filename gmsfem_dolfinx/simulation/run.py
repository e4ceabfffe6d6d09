"""`Run`: a `Simulation` that makes its own plan, as programs of release 0.1.0 expect."""

from collections.abc import Sequence
from typing import Any

from ..parallel.collective import warn
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.schemes import BDF2, EULER
from .basis import Basis
from .settings import RunSettings
from .simulation import Simulation
from .solution import Solution, named_warnings
from .solve import plan_run
from .task import Task


class Run(Simulation):
    """A run on a basis or, with None, on the fine grid. The keywords are those of `RunSettings`."""

    def __init__(
        self,
        problem: Problem,
        basis: Basis | None,
        *,
        scenarios: Sequence[Scenario] | None = None,
        **settings: Any,
    ):
        super().__init__(plan_run(Task(problem, basis, RunSettings(**settings), scenarios)))
        if self.scheme in (EULER, BDF2) or self.grid.is_exact:
            self.scheme = self.scheme.name  # type: ignore[assignment]

    def finish(self, estimate: bool = True, fields: bool = True) -> list[Solution]:
        solutions = super().finish(estimate, fields)
        warn(self.comm, *named_warnings(dict(zip(self.names, solutions, strict=True))))
        return solutions
