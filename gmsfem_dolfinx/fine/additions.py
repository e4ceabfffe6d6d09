"""What a run adds to the A of its fine space: A(t) = A + Σ_k change_k(t) · matrix_k.

These are the wells with a radius, and any transfer's difference from its value at the start. No
basis depends on them.
"""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..parallel.collective import together
from .coupling import Coupling
from .elements import Elements
from .sides import Side
from .space import FineSpace
from .sparse import Product
from .terms import Terms


@dataclass(frozen=True)
class SideMatrix:
    side: Side
    #: On the side's facets or cells.
    mass: Elements


@dataclass(frozen=True)
class Addition:
    """One term. Every method is collective."""

    matrix: SideMatrix | Coupling
    #: At each time level.
    change: np.ndarray
    #: Whether `change` is 1 throughout, so that solvers can make the matrix a part of A.
    is_fixed: bool = False

    def apply(self, space: FineSpace, vectors: np.ndarray) -> np.ndarray:
        if isinstance(self.matrix, Coupling):
            return self.matrix(vectors)
        return space.apply_on_side(self.matrix.side, self.matrix.mass, vectors)

    def assembled(self, space: FineSpace) -> Product:
        if isinstance(self.matrix, Coupling):
            return self.matrix
        return space.pattern.assemble(space.on_all_cells([(self.matrix.side, self.matrix.mass)]))

    def times(self, space: FineSpace, terms: Terms) -> Terms:
        """This part of A(t) times a function of time."""
        scaled = terms.weighted(terms.weights * self.change[:, None])
        return scaled.mapped(lambda shapes: self.apply(space, shapes))


def transfer_changes(
    space: FineSpace, side: Side, transfer: Terms, times: np.ndarray
) -> list[Addition]:
    """From the transfer at a side's nodes. Its first rows belong to `times`. Collective."""
    on_facets = space.spread(transfer.shapes)[side.nodes].mean(axis=1)[:, transfer.column]
    rounding = 1e-12 * abs(on_facets).max(axis=0, initial=0) @ abs(transfer.weights).max(axis=0)
    with together(space.comm):
        for time, weights in zip(times, transfer.weights, strict=False):
            if (on_facets @ weights < -rounding).any():
                raise InputError(f"The {side.name_of('transfer')} is negative at t = {time:g}.")
    mass, changes = space.unit_mass_on(side), (transfer.weights - transfer.weights[0]).T
    return [
        Addition(SideMatrix(side, mass.scaled(values)), change)
        for values, change in zip(on_facets.T, changes, strict=True)
        if change.any()
    ]
