"""Pieces of the domain in which nothing fixes the level of u."""

import numpy as np

from ..errors import InputError
from ..parallel.collective import reduce_array
from ..problem.geometry import point_text
from .forcing import Forcing
from .pieces import lowest_in_piece
from .space import FineSpace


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

    def springs(self) -> np.ndarray:
        """The springs' stiffness at the owned nodes."""
        space = self.space
        diagonal = space.collect(space.stiffness.diagonal(space.cells, len(space.geometry.x)))
        return diagonal * self._is_root[: space.owned]

    def check_balance(self, forcing: Forcing) -> None:
        """Refuse sources that add up to more than rounding in a floating piece."""
        loads = forcing.loads()
        net = loads.history(self._sums(loads.shapes))[1:]
        gross = loads.weighted(abs(loads.weights))
        unbalanced = abs(net) > 1e-9 * gross.history(self._sums(abs(gross.shapes)))[1:]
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
        space, ones = self.space, np.ones((self.space.owned, 1))
        stored, volume = space.apply(space.mass, ones), space.apply(space.unit_mass, ones)
        weights = volume.copy()
        stores = self._nodes[self._sums(stored)[self._piece, 0] > 0]
        weights[stores] = stored[stores]
        shift = self._sums(weights * (initial - u)) / self._sums(weights)
        result = np.zeros_like(u)
        result[self._nodes] = shift[self._piece]
        return result

    def _sums(self, vectors: np.ndarray) -> np.ndarray:
        sums = np.zeros((self.count, vectors.shape[1]))
        np.add.at(sums, self._piece, vectors[self._nodes])
        return reduce_array(self.space.comm, sums)
