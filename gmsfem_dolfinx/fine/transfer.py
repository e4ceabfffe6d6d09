"""Robin transfer that varies in time: A(t) = A + Σ_k change_k(t) · mass_k."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..parallel.collective import together
from .elements import Elements
from .sides import Side
from .space import FineSpace
from .terms import Terms


@dataclass(frozen=True)
class TransferChange:
    """One term of the difference between a side's transfer and its value at the start."""

    side: Side
    #: On the side's facets.
    mass: Elements
    #: At each time level.
    change: np.ndarray

    def apply(self, space: FineSpace, vectors: np.ndarray) -> np.ndarray:
        """Collective."""
        return space.apply_on_side(self.side, self.mass, vectors)

    def times(self, space: FineSpace, terms: Terms) -> Terms:
        """This part of A(t) times a function of time. Collective."""
        scaled = terms.weighted(terms.weights * self.change[:, None])
        return scaled.mapped(lambda shapes: self.apply(space, shapes))


def transfer_changes(
    space: FineSpace, side: Side, transfer: Terms, times: np.ndarray
) -> list[TransferChange]:
    """From the transfer at a side's nodes. Its first rows belong to `times`. Collective."""
    on_facets = space.spread(transfer.shapes)[side.nodes].mean(axis=1)[:, transfer.column]
    rounding = 1e-12 * abs(on_facets).max(axis=0, initial=0) @ abs(transfer.weights).max(axis=0)
    with together(space.comm):
        for time, weights in zip(times, transfer.weights, strict=False):
            if (on_facets @ weights < -rounding).any():
                raise InputError(f"The transfer on side {side.label} is negative at t = {time:g}.")
    mass = space.assembler.facet_mass(space.medium.cells[side.cells], side.facets)
    changes = (transfer.weights - transfer.weights[0]).T
    return [
        TransferChange(side, mass.scaled(values), change)
        for values, change in zip(on_facets.T, changes, strict=True)
        if change.any()
    ]
