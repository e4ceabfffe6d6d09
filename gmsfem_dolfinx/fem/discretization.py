"""A `Problem` as the solver sees it."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from ..algebra.time_grid import TimeGrid
from ..errors import InputError
from ..model.discretization import Discretization, Expansion
from ..model.forcing import Forcing
from ..problem.conditions import Scenario
from ..problem.earlier import is_steady
from ..problem.halving import halved
from ..problem.observations import Series, series_of
from ..problem.parameters import Values, checked
from ..problem.problem import Problem
from ..problem.structure import structure_of
from ..problem.time.schedule import Schedule
from ..problem.time.timeline import Timeline
from .assembly.expansion import ProblemExpansion
from .checks.barriers import Barriers
from .checks.fingerprint import fingerprint
from .loads.forcing import evaluate_forcing
from .space import FineSpace, fine_space, flux_values


class FiniteElements(Discretization):
    """First-order Lagrange elements on the problem's mesh."""

    def __init__(self, problem: Problem):
        self.problem, self.parameters = problem, checked(problem.parameters)
        self.is_monotone = bool(problem.monotone)

    @cached_property
    def operators(self) -> FineSpace:  # type: ignore[override]
        return fine_space(self.problem)

    @cached_property
    def timeline(self) -> Timeline:  # type: ignore[override]
        return structure_of(self.problem).sampler.timeline

    @property
    def comm(self) -> MPI.Comm:
        return self.problem.mesh.comm

    def forcing(
        self,
        grid: TimeGrid,
        scenarios: Sequence[Scenario],
        offset: np.ndarray | None = None,
        finer: TimeGrid | None = None,
    ) -> Forcing:
        return evaluate_forcing(self.problem, self.operators, grid, scenarios, offset, finer)

    def fingerprint(self) -> dict[str, str | None]:
        return fingerprint(self.operators)

    def at(self, values: Values) -> "FiniteElements":
        return FiniteElements(self.problem.replace(parameters=values))

    def field(self, vector: np.ndarray, name: str = "u") -> dolfinx.fem.Function:
        return self.operators.function(vector, name)

    def vector_of(self, field: dolfinx.fem.Function) -> np.ndarray:
        if field.function_space.mesh is not self.operators.geometry.mesh:
            raise InputError("The two solutions are on different meshes.")
        return self.operators.vector_of(field)

    def on_grid(self, vector: np.ndarray) -> np.ma.MaskedArray:
        return self.operators.on_grid(vector)

    def field_rows(self) -> int:
        return self.operators.geometry.owned

    def schedule(self, scenarios: Sequence[Scenario], end: float) -> Schedule:
        return Schedule(self.timeline.start, end, self.problem, self.operators.sampler, scenarios)

    def starts_steady(self, scenario: Scenario) -> bool:
        return is_steady(self.problem.initial if scenario.initial is None else scenario.initial)

    def observed(self) -> list[Series]:
        return series_of(self.problem)

    def warnings(self) -> list[str]:
        return [*self.operators.warnings]

    def notes(self) -> list[str]:
        notes = []
        if self.is_monotone and not _has_maximum_principle(self.operators):
            notes.append(
                "monotone is no guarantee here: some cells have obtuse angles, or axes other than "
                "those of kappa."
            )
        if self.operators.geometry.mesh.geometry.cmaps[0].degree > 1:
            notes.append("The mesh's cells are of higher order. Only their corners are used.")
        return notes

    def field_warnings(self, fields: Iterable[np.ndarray], scenarios: int) -> list[list[str]]:
        barriers = Barriers(self.operators)
        return barriers.warnings(fields) if barriers.count else [[] for _ in range(scenarios)]

    def expansion(self, names: Sequence[str], grid: TimeGrid) -> Expansion:
        return ProblemExpansion(self.problem, self.operators, names, grid)

    def halved(self, scenarios: Sequence[Scenario]) -> tuple[Discretization, list[Scenario]]:
        problem, scenarios = halved(self.problem, scenarios)
        return FiniteElements(problem), list(scenarios)

    def flux(self, u: np.ndarray) -> dolfinx.fem.Function:
        """At the centre of each cell, and 0 in inactive ones."""
        space = self.operators
        values, dim = flux_values(space, u), space.geometry.dim
        V = dolfinx.fem.functionspace(space.geometry.mesh, ("DG", 0, (dim,)))
        flux = dolfinx.fem.Function(V, name="flux")
        flux.x.array.reshape(-1, dim)[V.dofmap.list[space.medium.cells, 0]] = values
        flux.x.scatter_forward()
        return flux

    def on_support(self, vectors: np.ndarray) -> tuple[dolfinx.mesh.Mesh, list[Any]]:
        space, geometry = self.operators, self.operators.geometry
        values = space.unknowns.spread(vectors)
        cells = space.medium.cells[(values[:, 0] != 0)[space.cells].any(axis=1)].astype(np.int32)
        mesh, cell_map, _, _ = dolfinx.mesh.create_submesh(geometry.mesh, geometry.dim, cells)
        V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        cells = np.arange(len(V.dofmap.list), dtype=np.int32)
        parents = cell_map.sub_topology_to_topology(cells, False)
        functions = [dolfinx.fem.Function(V) for _ in values.T]
        for function, column in zip(functions, values.T, strict=True):
            column = column[space.nodes.of_geometry]
            function.x.array[V.dofmap.list] = column[geometry.V.dofmap.list[parents]]
            function.x.scatter_forward()
        return mesh, functions


def _has_maximum_principle(space: FineSpace) -> bool:
    """Whether no entry of A beside its diagonal is positive. Collective."""
    matrix, starts = space.energy_product, space.pattern.starts
    diagonal = np.repeat(matrix.data[starts[:-1]], np.diff(starts))
    is_positive = matrix.data > 1e-10 * diagonal
    is_positive[starts[:-1]] = False
    return not space.comm.allreduce(bool(is_positive.any()), MPI.LOR)


def discretize(problem: Problem | Discretization) -> Discretization:
    """The default discretization of a problem. One that is given stays as it is."""
    if isinstance(problem, Problem):
        return FiniteElements(problem)
    if Discretization not in type(problem).__mro__:
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}.")
    return problem
