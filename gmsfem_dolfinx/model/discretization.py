"""What a discretization gives the solver. Nothing beyond this interface knows how it was made."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from ..algebra.elements import Elements
from ..algebra.terms import Terms
from ..algebra.time_grid import TimeGrid
from ..errors import InputError
from ..expressions.tree import Node
from ..problem.affine import NotAffine
from ..problem.conditions import Scenario
from ..problem.observations import Series
from ..problem.parameters import Parameter, Values
from ..problem.time.schedule import Schedule
from ..problem.time.timeline import Timeline
from .forcing import Forcing
from .operators import Operators, Transfer


class Expansion:
    """How a discretization depends on some parameters, as sums Σ g(parameters) · h.

    Each method gives the pairs (g, h) of one sum, or none if that part does not depend on them.
    """

    #: Whether positive factors are enough to make the medium valid. It is known once all the
    #: matrices have been asked for.
    has_positive_terms = True

    def matrices(self, part: str) -> Iterator[tuple[Node, Elements]]:
        """Of the "diffusion" or of the "mass"."""
        return iter(())

    def transfer(self, side: str) -> Iterator[tuple[Node, Transfer]]:
        return iter(())

    def sources(self) -> list[tuple[Node, Terms]]:
        return []

    def rate(self, well: str) -> list[tuple[Node, np.ndarray]]:
        """Each h has a value for every level."""
        return []

    def indices(self, well: str, values: Values) -> np.ndarray | None:
        """The indices of a well with a radius at these values, if they depend on them.

        Only the first call may be collective.
        """
        return None


class Discretization(Protocol):
    """A problem as matrices and loads. Every method is collective.

    A class that derives from this one must give `operators`, `forcing` and `fingerprint`, and `at`
    if it has parameters. All else has a default.
    """

    operators: Operators
    timeline: Timeline = Timeline()
    parameters: Mapping[str, Parameter] = {}
    #: Whether backward Euler keeps u within the range of its data.
    is_monotone: bool = False

    def forcing(
        self,
        grid: TimeGrid,
        scenarios: Sequence[Scenario],
        offset: np.ndarray | None = None,
        finer: TimeGrid | None = None,
    ) -> Forcing:
        """The data at the levels of a grid, and of a `finer` one. It may take out an `offset`."""

    def fingerprint(self) -> dict[str, str | None]:
        """By name, a digest of each thing that a basis depends on."""

    def at(self, values: Values) -> "Discretization":
        """The same with other values for some parameters."""
        raise InputError("This discretization has no parameters.")

    @property
    def comm(self) -> MPI.Comm:
        return self.operators.comm

    def field(self, vector: np.ndarray, name: str = "u") -> Any:
        """What users get for a fine vector."""
        return vector

    def vector_of(self, field: Any) -> np.ndarray:
        """The inverse of `field`."""
        return np.asarray(field)

    def field_rows(self) -> int:
        """How many of the owned unknowns have a place of their own in a field."""
        return self.operators.owned

    def schedule(self, scenarios: Sequence[Scenario], end: float) -> Schedule:
        """Where the data bend and jump in time."""
        return Schedule(self.timeline.start, end)

    def on_grid(self, vector: np.ndarray) -> np.ma.MaskedArray:
        """A fine vector as an array of cells."""
        raise InputError("This discretization has no grid of cells.")

    def starts_steady(self, scenario: Scenario) -> bool:
        """Whether a scenario is to start from the steady state."""
        return False

    def observed(self) -> list[Series]:
        """What was measured at the probes and wells."""
        return []

    def warnings(self) -> list[str]:
        """Where the discretization may not be what the user meant."""
        return []

    def notes(self) -> list[str]:
        return []

    def field_warnings(self, fields: Iterable[np.ndarray], scenarios: int) -> list[list[str]]:
        """For each scenario, where its fine vectors at a few times show the grid to be poor."""
        return [[] for _ in range(scenarios)]

    def expansion(self, names: Sequence[str], grid: TimeGrid) -> Expansion:
        """The dependence on these parameters. Without one, each sample is projected again."""
        raise NotAffine("the problem")

    def halved(self, scenarios: Sequence[Scenario]) -> tuple["Discretization", list[Scenario]]:
        """The same problem and scenarios on a grid that is twice as fine."""
        raise InputError("This discretization cannot be refined, so compare_grid is not possible.")

    def flux(self, u: np.ndarray) -> Any:
        """−κ grad u as a field."""
        raise InputError("This discretization gives no flux.")

    def on_support(self, vectors: np.ndarray) -> tuple[Any, list[Any]]:
        """The part of the domain where the first column is not zero, and each column as a field."""
        return None, [self.field(column) for column in vectors.T]
