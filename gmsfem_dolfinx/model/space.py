"""The spaces that a model can be projected on. The fine grid is one of them."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse

from ..algebra.matrices import Matrices
from ..algebra.terms import Terms, join
from ..errors import InputError
from ..parallel.exchange import rank_in_order
from .fine_matrices import FineMatrices
from .operators import Operators

NO_BLOCKS = 'The fine grid has no blocks: its schemes are "euler" and "bdf2".'


class Space(Protocol):
    """The span of the columns of a matrix R. Every method is collective.

    A vector z in it has a row for each of this rank's `rows`, and a column for each scenario.
    """

    size: int
    #: Whether R is more than the identity.
    is_reduced: bool = True

    def prolong(self, z: np.ndarray) -> np.ndarray:
        """R z."""

    def restrict(self, fine: Any) -> Any:
        """Rᵀ f, for dense or sparse columns."""

    def lift(self, data: np.ndarray) -> np.ndarray:
        """Extend Dirichlet values, so that the functions need not cancel a jump beside a side."""
        return data

    def project_loads(self, loads: Sequence[Terms]) -> list[Terms]:
        return [join([terms.mapped(self.restrict) for terms in loads])]

    def project_matrices(self, fine: FineMatrices) -> Matrices:
        """RᵀMR and RᵀA(t)R."""
        raise InputError("This space is not one of the fine grid.")

    def can_be_factored(self) -> bool:
        """Whether the factor of an unsplit step fits in memory."""
        return True

    def default_blocks(self) -> list[int]:
        """The blocks of a scheme that needs some, but names none."""
        raise InputError(NO_BLOCKS)

    def placed(self, scheme: Any, placement: str) -> Self:
        """The same space, with its rows laid out over the ranks to suit a scheme."""
        return self

    def for_steps(self, model: Any, scheme: Any, placement: str) -> "Space":
        """The like, in the coordinates in which the fine model's steps cost least."""
        return self.placed(scheme, placement)

    @property
    def rows(self) -> np.ndarray:
        """The place of each of this rank's rows, in an order that no partition changes."""
        return np.arange(self.size)

    def whole(self, z: np.ndarray) -> np.ndarray:
        """The rows of all ranks, in that order."""
        return z

    def own(self, whole: np.ndarray) -> np.ndarray:
        """The reverse of that."""
        return whole[self.rows]


class FineGrid(Space):
    """R is the identity on the free unknowns. All others keep their rows, which stay zero."""

    is_reduced = False

    def __init__(self, operators: Operators):
        self.operators, self.size = operators, operators.unknowns.window.total

    def prolong(self, z: np.ndarray) -> np.ndarray:
        return z

    def restrict(self, fine: Any) -> Any:
        if scipy.sparse.issparse(fine):
            return (scipy.sparse.diags_array(self.operators.free * 1.0) @ fine).tocsc()
        return fine * self.operators.free[:, None]

    def project_loads(self, loads: Sequence[Terms]) -> list[Terms]:
        # They stay apart, since the shapes of wells are sparse.
        return [terms.mapped(self.restrict) for terms in loads]

    def project_matrices(self, fine: FineMatrices) -> Matrices:
        kind = fine.costs.solver(1, fine.scenarios)
        fine.costs.require_solver(kind, "The fine solve", "Use more machines, or leave it out.")
        return fine

    @property
    def rows(self) -> np.ndarray:
        return rank_in_order(self.operators.comm, self.operators.stored_ids())

    def whole(self, z: np.ndarray) -> np.ndarray:
        result = np.empty((self.size, z.shape[1]))
        for rows, values in self.operators.comm.allgather((self.rows, z)):
            result[rows] = values
        return result
