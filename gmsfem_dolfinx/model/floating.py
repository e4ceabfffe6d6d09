"""Pieces of the domain in which nothing fixes the level of u."""

import numpy as np
import scipy.sparse

from ..algebra.terms import dense, join
from ..algebra.unknowns import lowest_in_piece
from ..errors import InputError, point_text
from ..parallel.collective import reduce_array
from .forcing import Forcing
from .operators import Operators, Transfer


class Floating:
    """Pieces with no Dirichlet unknown, no transfer and, unless `steady`, no storage.

    A spring at one unknown of each makes A regular. It carries no flux when the piece's sources
    add up to zero, so it changes u by a constant only. Every method is collective.
    """

    def __init__(self, operators: Operators, forcing: Forcing, steady: bool):
        self.operators = operators
        held = operators.unknowns.spread(~operators.free).copy()
        changing = [one.matrix for one in forcing.additions if isinstance(one.matrix, Transfer)]
        for one in [*operators.transfers.values(), *changing]:
            held[one.touched[one.matrices.totals() != 0]] = True
        if not steady:
            held[operators.unknowns.connectivity[operators.mass.totals() > 0]] = True
        roots = self._joined_by_wells(forcing, np.where(held, -1, operators.unknowns.ids))
        self._is_root = roots == operators.unknowns.ids
        roots = roots[: operators.owned]
        own_roots = np.unique(roots[roots >= 0])
        self._roots = np.unique(np.concatenate(operators.comm.allgather(own_roots)))
        self._loose = np.flatnonzero(roots >= 0)
        self._piece = np.searchsorted(self._roots, roots[self._loose])
        self.count = len(self._roots)
        members = np.ones(len(self._loose)), (self._piece, self._loose)
        self._members = scipy.sparse.csr_array(members, shape=(self.count, operators.owned))

    def _joined_by_wells(self, forcing: Forcing, roots: np.ndarray) -> np.ndarray:
        """The lowest of `roots` in each piece. A well joins pieces, and its pressure holds them."""
        operators, comm = self.operators, self.operators.comm
        coupled = {name: well for name, well in forcing.well_data.items() if well.coupling}
        wells = [(name, w, w.coupling.rows) for name, w in coupled.items() if w.open[1:].any()]
        while True:
            roots = lowest_in_piece(operators.unknowns, operators.unknowns.connectivity, roots)
            before, loose = roots.copy(), []
            for name, well, rows in wells:
                found = np.concatenate([[-1] * well.is_held, *comm.allgather(before[rows])])
                if well.open[1:].all():
                    roots[rows] = found.min()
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
        """The springs' stiffness at the owned unknowns."""
        diagonal = self.operators.unknowns.diagonal(self.operators.stiffness)
        return diagonal * self._is_root[: self.operators.owned]

    def check_balance(self, forcing: Forcing) -> None:
        """Refuse sources that add up to more than rounding in a floating piece."""
        loads = join([terms.mapped(self._sums) for terms in forcing.loads()])
        gross = join([t.mapped(lambda shapes: self._sums(abs(shapes))) for t in forcing.loads()])
        net, gross = loads.history(loads.shapes)[1:], gross.weighted(abs(gross.weights))
        unbalanced = abs(net) > 1e-9 * gross.history(gross.shapes)[1:]
        if unbalanced.any():
            level, piece, scenario = np.argwhere(unbalanced)[0]
            here = self.operators.x[self.operators.unknowns.ids == self._roots[piece]]
            place = np.vstack(self.operators.comm.allgather(here))[0]
            raise InputError(
                f"There is no solution: the closed part of the domain at {point_text(place)} "
                f"has a net source of {net[level, piece, scenario]:g} and cannot store it. Balance "
                "the sources, give a side a value, or solve in time with storage above zero."
            )

    def offsets(self, u: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """What to add to `u` so that each piece keeps the amount it started with."""
        stored, volume = self.operators.M.sums[:, None], self.operators.l2_product.sums[:, None]
        weights = volume.copy()
        stores = self._loose[self._sums(stored)[self._piece, 0] > 0]
        weights[stores] = stored[stores]
        shift = self._sums(weights * (initial - u)) / self._sums(weights)
        result = np.zeros_like(u)
        result[self._loose] = shift[self._piece]
        return result

    def _sums(self, vectors: np.ndarray) -> np.ndarray:
        return reduce_array(self.operators.comm, dense(self._members @ vectors))
