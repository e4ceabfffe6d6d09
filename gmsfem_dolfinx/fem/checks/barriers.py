"""Find the flow that slips through a tight barrier at the corners of its cells.

Where a barrier of low κ is one cell thick and runs diagonally, conducting cells on its two sides
share a node. A point carries no flow in the exact solution, but a shared node carries about as much
as a facet. A barrier is a connected set of tight cells with conducting ones all around.
"""

from collections.abc import Iterable

import numpy as np

from ...algebra.elements import CONNECTIVITY
from ...algebra.unknowns import lowest_in_piece
from ...errors import point_text
from ...parallel.collective import gather_rows
from ...parallel.jit import kernel
from ..mesh.nodes import groups_at_nodes
from ..space import FineSpace

# At a node, all conducting cells must exceed all tight ones by this factor in κ.
_GAP = 100.0
# A cell belongs to a thin barrier if it is tight at this share of its vertices. In a field that is
# merely rough, cells are so at one or two.
_THIN = 0.75
# The share of the flow that one barrier may let through without a warning. Less than this is
# common in any rough medium, and is a part of the error of the grid.
_LEAK = 0.25


@kernel(f"f8[:,::1]({CONNECTIVITY},f8[::1],f8[::1])")
def _nearest(cells: np.ndarray, kappa: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Per node, the two values of κ among its cells that are nearest to its limit.

    Column 0 holds the largest below the limit. Column 1 holds minus the least of the others, so
    that one maximum over the ranks completes both.
    """
    found = np.full((len(limits), 2), -np.inf)
    for cell in range(len(cells)):
        for k in range(cells.shape[1]):
            node, value = cells[cell, k], kappa[cell]
            if value < limits[node]:
                found[node, 0] = max(found[node, 0], value)
            else:
                found[node, 1] = max(found[node, 1], -value)
    return found


class Barriers:
    """Finds the thin barriers of a medium, and the flow that leaks through them.

    Building it and every method are collective.
    """

    def __init__(self, space: FineSpace):
        self.space, self.count = space, 0
        if space.contrast < _GAP:
            return
        nodes, cells = space.nodes, space.cells
        kappa = np.ascontiguousarray(space.kappa.mean(axis=1))

        def nearest(limits: np.ndarray) -> np.ndarray:
            found = _nearest(cells, kappa, limits)
            if space.comm.size > 1:
                found = nodes.window.read(nodes.window.combine(found, np.maximum, -np.inf))
            return found.T * [[1], [-1]]

        lowest = nearest(np.zeros(len(nodes.x)))[1]
        tight, conducting = nearest(_GAP * lowest)
        # At a node with such a gap, the least κ that conducts. Elsewhere no cell counts as tight.
        limits = np.where(np.isfinite(conducting) & (conducting >= _GAP * tight), conducting, 0)
        near = np.unique(np.flatnonzero((limits > 0).take(cells)) // cells.shape[1])
        is_tight = kappa[near, None] < limits[cells[near]]
        walls = near[is_tight.mean(axis=1) >= _THIN]
        on_wall = space.unknowns.spread(space.unknowns.count(cells[walls]) > 0) & (limits > 0)
        cell, vertex = np.nonzero(on_wall[cells[near]] & ~is_tight)
        cell = near[cell]
        groups = groups_at_nodes(space.geometry, nodes.images, space.medium.cells[cell], vertex)
        # What enters a node from its other groups leaves into the first.
        self.cells, self._vertex = cell[groups > 0], vertex[groups > 0]
        self._pinches = np.flatnonzero(space.unknowns.count(cells[self.cells, self._vertex]))
        self.count = space.comm.allreduce(len(self._pinches))
        if self.count:
            barrier = lowest_in_piece(space.unknowns, cells[walls], nodes.ids)
            self._barrier = barrier[self._pinches]

    def warnings(self, fields: Iterable[np.ndarray]) -> list[list[str]]:
        """The warnings of each scenario, judged from its fine vectors at a few times."""
        space, leaks = self.space, []
        for u in fields:
            low, high = ends = space.extremes(u)
            drops = np.where(high - low > 1e-8 * abs(ends).max(axis=0), high - low, 0)
            values = space.unknowns.spread(u)[space.cells[self.cells]]
            leaks.append(self.worst_leaks(values, drops, space.norms(u)[1] ** 2))
        return [leak_warnings(*max(found)) for found in zip(*leaks, strict=True)]

    def worst_leaks(
        self, values: np.ndarray, drops: np.ndarray, energies: np.ndarray
    ) -> list[tuple[float, str]]:
        """Per field, the largest share of the flow that crosses one barrier, and where it does.

        Args:
            values: of the fields on `cells`, indexed [cell, vertex, field].
            drops, energies: a field's range, and ∫ κ |∇u|², which is its flow times that range.
        """
        space, each = self.space, np.arange(len(self.cells))
        rows = space.diffusion[self.cells].matrices()[each, self._vertex]
        through = np.zeros((len(space.nodes.x), len(drops)))
        flows = np.einsum("cv,cvk->ck", rows, values - values[:, :1])
        np.add.at(through, space.cells[self.cells, self._vertex], flows)
        pinches, x = self._pinches, space.nodes.x[:, : space.geometry.dim]
        mine = self._barrier, abs(space.unknowns.collect(through)[pinches]), x[pinches]
        barrier, through, x = gather_rows(space.comm, *mine)
        barrier, found = np.unique(barrier, return_inverse=True)[1], []
        for flow, drop, energy in zip(through.T, drops, energies, strict=True):
            totals = np.bincount(barrier, flow)
            place = x[(flow * (barrier == totals.argmax())).argmax()]
            found.append((totals.max() * drop / energy if energy else 0.0, point_text(place)))
        return found


def leak_warnings(share: float, place: str) -> list[str]:
    if share <= _LEAK:
        return []
    return [
        f"About {min(share, 1):.0%} of the flow slips through a thin barrier of low kappa, where "
        f"conducting cells touch only at a corner, as at {place}. The exact solution lets far less "
        "through. A higher domain.refine shows how much the result depends on this, but closes "
        "such gaps only slowly. To close them, make the barrier two cells thick, or its kappa 0."
    ]
