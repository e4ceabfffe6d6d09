"""Pieces of the domain in which nothing fixes the level of u."""

import numpy as np
import scipy.sparse

from ..errors import InputError
from ..parallel.collective import reduce_array
from ..problem.geometry import point_text
from .forcing import Forcing
from .pieces import lowest_in_piece
from .space import FineSpace
from .terms import dense, join


class Floating:
    """Pieces with no Dirichlet node, no transfer and, unless `steady`, no storage.

    A spring at one node of each makes A regular. It carries no flux when the piece's sources
    add up to zero, so it changes u by a constant only. Every method is collective.
    """

    def __init__(self, space: FineSpace, forcing: Forcing, steady: bool):
        self.space = space
        geometry = space.geometry
        held = space.spread(space.dirichlet | (space.valence == 0)).copy()
        for side, mass in [*space.robin, *((one.side, one.mass) for one in forcing.transfer)]:
            held[side.nodes[mass.totals() != 0]] = True
        if not steady:
            held[space.cells[space.medium.storage > 0]] = True
        roots = lowest_in_piece(geometry, space.cells, np.where(held, -1, geometry.ids))
        self._is_root = roots == geometry.ids
        roots = roots[: space.owned]
        self._roots = np.unique(np.concatenate(space.comm.allgather(np.unique(roots[roots >= 0]))))
        self._nodes = np.flatnonzero(roots >= 0)
        self._piece = np.searchsorted(self._roots, roots[self._nodes])
        self.count = len(self._roots)
        members = np.ones(len(self._nodes)), (self._piece, self._nodes)
        self._members = scipy.sparse.csr_array(members, shape=(self.count, space.owned))

    def springs(self) -> np.ndarray:
        """The springs' stiffness at the owned nodes."""
        return self.space.diagonal(self.space.stiffness) * self._is_root[: self.space.owned]

    def check_balance(self, forcing: Forcing) -> None:
        """Refuse sources that add up to more than rounding in a floating piece."""
        loads = join([terms.mapped(self._sums) for terms in forcing.loads()])
        gross = join([t.mapped(lambda shapes: self._sums(abs(shapes))) for t in forcing.loads()])
        net, gross = loads.history(loads.shapes)[1:], gross.weighted(abs(gross.weights))
        unbalanced = abs(net) > 1e-9 * gross.history(gross.shapes)[1:]
        if unbalanced.any():
            level, piece, scenario = np.argwhere(unbalanced)[0]
            geometry = self.space.geometry
            here = geometry.x[geometry.ids == self._roots[piece], : geometry.dim]
            place = np.vstack(self.space.comm.allgather(here))[0]
            raise InputError(
                f"There is no solution: the closed part of the domain at {point_text(place)} "
                f"has a net source of {net[level, piece, scenario]:g} and cannot store it. Balance "
                "the sources, give a side a value, or solve in time with storage above zero."
            )

    def offsets(self, u: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """What to add to `u` so that each piece keeps the amount it started with."""
        stored, volume = self.space.M.sums[:, None], self.space.l2_product.sums[:, None]
        weights = volume.copy()
        stores = self._nodes[self._sums(stored)[self._piece, 0] > 0]
        weights[stores] = stored[stores]
        shift = self._sums(weights * (initial - u)) / self._sums(weights)
        result = np.zeros_like(u)
        result[self._nodes] = shift[self._piece]
        return result

    def _sums(self, vectors: np.ndarray) -> np.ndarray:
        return reduce_array(self.space.comm, dense(self._members @ vectors))
