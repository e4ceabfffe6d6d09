"""Pieces of the domain in which nothing fixes the level of u."""

import numpy as np
import scipy.sparse

from ..errors import InputError
from ..parallel.collective import reduce_array
from ..problem.geometry import point_text
from .additions import SideMatrix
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
        held = space.spread(space.dirichlet | (space.valence == 0)).copy()
        changing = [one.matrix for one in forcing.additions if isinstance(one.matrix, SideMatrix)]
        for side, mass in [*space.robin, *((one.side, one.mass) for one in changing)]:
            held[side.nodes[mass.totals() != 0]] = True
        if not steady:
            held[space.cells[space.medium.storage > 0]] = True
        roots = self._joined_by_wells(forcing, np.where(held, -1, space.nodes.ids))
        self._is_root = roots == space.nodes.ids
        roots = roots[: space.owned]
        self._roots = np.unique(np.concatenate(space.comm.allgather(np.unique(roots[roots >= 0]))))
        self._nodes = np.flatnonzero(roots >= 0)
        self._piece = np.searchsorted(self._roots, roots[self._nodes])
        self.count = len(self._roots)
        members = np.ones(len(self._nodes)), (self._piece, self._nodes)
        self._members = scipy.sparse.csr_array(members, shape=(self.count, space.owned))

    def _joined_by_wells(self, forcing: Forcing, roots: np.ndarray) -> np.ndarray:
        """The lowest of `roots` in each piece. A well joins pieces, and its pressure holds them."""
        space, comm = self.space, self.space.comm
        wells = [
            (name, well, well.coupling.nodes)
            for name, well in forcing.well_data.items()
            if well.coupling and well.open[1:].any()
        ]
        while True:
            roots = lowest_in_piece(comm, space.nodes.window, space.cells, roots)
            before, loose = roots.copy(), []
            for name, well, nodes in wells:
                found = np.concatenate([[-1] * well.is_held, *comm.allgather(before[nodes])])
                if well.open[1:].all():
                    roots[nodes] = found.min()
                elif np.ptp(found):
                    loose.append(name)
            if not comm.allreduce(int((roots != before).any())):
                break
        if loose:
            raise InputError(
                f"While well {loose[0]!r} is shut, nothing fixes the level of u in a part of the "
                "domain that it drains. Give that part some storage, or one of its sides a value."
            )
        return roots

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
            nodes = self.space.nodes
            here = nodes.x[nodes.ids == self._roots[piece], : nodes.geometry.dim]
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
