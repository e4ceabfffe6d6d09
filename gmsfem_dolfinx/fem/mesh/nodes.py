"""Find how cells join at facets, and from that the nodes that carry the unknowns.

These nodes are the mesh's own, with two exceptions.

Cells that touch only at a corner or along an edge must exchange nothing. So where the active cells
around a node fall into groups that share no facet, each further group gets a copy of the node.

In a periodic domain, cells use the original of a node in place of its image. The image keeps its
row, which stays empty like that of an inactive node.
"""

import numpy as np

from ...algebra.elements import CONNECTIVITY
from ...algebra.unknowns import label_pieces
from ...errors import InputError, point_text
from ...parallel.collective import gather_rows
from ...parallel.exchange import Route, Window, scrambled
from ...parallel.jit import kernel
from ...problem.geometry import Geometry

# Nodes match if they are this close, as a share of the domain's size. Mesh files round.
_SLACK = 1e-7


@kernel(f"u8[::1]({CONNECTIVITY},u8[::1],i8[:,::1])")
def _facet_parities(cells: np.ndarray, hashes: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """The exclusive or of the facets at each node, in which one that two cells share cancels."""
    parities = np.zeros(len(hashes), np.uint64)
    for cell in range(len(cells)):
        for facet in range(len(facets)):
            key = np.uint64(0)
            for k in range(facets.shape[1]):
                key += hashes[cells[cell, facets[facet, k]]]
            key *= key >> np.uint64(32) | np.uint64(1)
            for k in range(facets.shape[1]):
                parities[cells[cell, facets[facet, k]]] ^= key
    return parities


def on_surface(geometry: Geometry, cells: np.ndarray) -> np.ndarray:
    """Which of the geometry's nodes lie on the surface of these rows of its cells. Collective."""
    parities = _facet_parities(cells, scrambled(geometry.ids), geometry.facet_vertices)
    return geometry.window.read(geometry.window.combine(parities, np.bitwise_xor)) != 0


def facet_sums(geometry: Geometry, facets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row of the geometry's nodes, the sum of `values` over all rows of the same facet.

    Collective.
    """
    keys = scrambled(geometry.ids)[facets].sum(axis=1)
    route = Route(geometry.comm, (keys % np.uint64(geometry.comm.size)).astype(int))
    facet = np.unique(route.send(keys), return_inverse=True)[1]
    return route.reply(np.bincount(facet, route.send(values)).astype(float)[facet])


class Images:
    """Along each periodic axis, a node of the high side is the image of one on the low side.

    Nodes are known by the geometry's global numbers. Building it is collective.
    """

    def __init__(self, geometry: Geometry, axes: tuple[int, ...]):
        self.axes = axes
        self._pairs = [_pairs(geometry, axis) for axis in axes]

    def along_each_axis(self, dofs: np.ndarray) -> list[np.ndarray]:
        """The nodes that these are images of along one axis; any other node stands for itself."""
        return [_moved(dofs, *pairs) for pairs in self._pairs]

    def originals(self, dofs: np.ndarray) -> np.ndarray:
        """The nodes that these are images of, along all periodic axes at once."""
        for pairs in self._pairs:
            dofs = _moved(dofs, *pairs)
        return dofs


def _moved(dofs: np.ndarray, images: np.ndarray, originals: np.ndarray) -> np.ndarray:
    place = np.minimum(np.searchsorted(images, dofs), len(images) - 1)
    return np.where(images[place] == dofs, originals[place], dofs)


def _pairs(geometry: Geometry, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The images in ascending order, and their originals."""
    from scipy.spatial import KDTree

    def side(end: int) -> list[np.ndarray]:
        nodes = np.flatnonzero(geometry.on_box_side(axis, end)[: geometry.owned])
        return gather_rows(geometry.comm, geometry.dofs[nodes], geometry.x[nodes, : geometry.dim])

    (originals, low), (images, high) = side(0), side(1)
    shift = geometry.size[axis] * np.eye(geometry.dim)[axis]
    for points, others in ((low, high - shift), (high, low + shift)):
        distances, nearest = KDTree(others / geometry.size).query(points / geometry.size)
        if (lone := points[distances > _SLACK]).size or len(low) < geometry.dim:
            place = point_text(min(map(tuple, lone if lone.size else low)))  # type: ignore[arg-type]
            raise InputError(
                f"The domain is periodic in {'xyz'[axis]}, so its two sides there must be flat and "
                f"have matching nodes. The node at {place} has no match."
            )
    return images, originals[nearest]


def groups_at_nodes(
    geometry: Geometry, images: Images, cells: np.ndarray, vertices: np.ndarray
) -> np.ndarray:
    """Sort some of the geometry's cells around some of their vertices into groups. Collective.

    Cells are in one group if facets at that node lead from one to the other. The groups at a node
    are numbered from 0, in an order that no partition changes.
    """
    corners, dofs = geometry.cells[cells], geometry.dofs
    each = range(corners.shape[1])
    at_vertex = np.array([[f for f in geometry.facet_vertices if v in f] for v in each])
    facets = corners[np.arange(len(cells))[:, None, None], at_vertex[vertices]]
    keys = scrambled(dofs)[facets].sum(axis=2)
    for moved in images.along_each_axis(dofs):
        is_image = (moved != dofs)[facets].all(axis=2)
        keys[is_image] = scrambled(moved)[facets[is_image]].sum(axis=1)

    nodes = images.originals(dofs[corners[np.arange(len(cells)), vertices]])
    route = Route(geometry.comm, geometry.window.owners(nodes))
    keys = route.send(scrambled(keys) + nodes.astype(np.uint64)[:, None])
    nodes, order = route.send(nodes), route.send(geometry.keys[cells])
    distinct, links = np.unique(keys, return_inverse=True)
    links = links.reshape(keys.shape).astype(np.int32)
    group = label_pieces(links, len(distinct))[links[:, 0]]

    order = np.lexsort([order, nodes])
    leaders = order[np.sort(np.unique(group[order], return_index=True)[1])]
    numbers = np.empty(len(leaders), np.int64)
    first_at_node = np.searchsorted(nodes[leaders], nodes[leaders])
    numbers[group[leaders]] = np.arange(len(leaders)) - first_at_node
    return route.reply(numbers[group])


class Nodes:
    """Nodal arrays list the geometry's owned nodes, then their copies, and then ghosts.

    Building it is collective.

    Args:
        active: those of the geometry's cells that take part.
        periodic: the axes along which the domain repeats.
    """

    def __init__(self, geometry: Geometry, active: np.ndarray, periodic: tuple[int, ...]):
        self.geometry, self.comm, self.images = geometry, geometry.comm, Images(geometry, periodic)
        self.owned, self.dofs, self.window = geometry.owned, geometry.dofs, geometry.window
        #: The nodes of each active cell.
        self.cells = geometry.cells[active]
        #: For each copy, the geometry's node and its number among that node's groups, from 1.
        self.copied, self.copy_numbers = np.empty((2, 0), np.int64)
        #: The node that stands for each of the geometry's.
        self.of_geometry: np.ndarray | slice = slice(None)

        cell = vertex = groups = np.empty(0, np.int64)
        if not geometry.is_box or self.comm.allreduce(len(geometry.cells) - len(active)):
            cell, vertex = np.nonzero(on_surface(geometry, self.cells)[self.cells])
            groups = groups_at_nodes(geometry, self.images, active[cell], vertex)
        #: Whether the nodes are just the geometry's.
        self.is_plain = not (periodic or self.comm.allreduce(int(groups.any())))
        if not self.is_plain:
            self._renumber(*(values[groups > 0] for values in (cell, vertex, groups)))
        self.x, self.ids = self.from_geometry(geometry.x), self.numbered(geometry.ids)

    def in_geometry(self, nodes: np.ndarray | slice) -> np.ndarray | slice:
        """The geometry's nodes at the places of some owned ones."""
        if not len(self.copied):
            return nodes
        return np.append(np.arange(self.geometry.owned), self.copied)[nodes]

    def from_geometry(self, values: np.ndarray) -> np.ndarray:
        """Carry values from the geometry's nodes over to these nodes. Collective."""
        if self.is_plain:
            return values
        return self.window.read(values[self.in_geometry(slice(self.owned))])

    def numbered(self, ids: np.ndarray) -> np.ndarray:
        """A numbering of the geometry's nodes, with higher numbers for the copies. Collective."""
        if self.is_plain:
            return ids
        count = max(self.comm.allgather(int(ids.max(initial=0)))) + 1
        copies = ids[self.copied] + count * self.copy_numbers
        return self.window.read(np.append(ids[: self.geometry.owned], copies))

    def _renumber(self, cell: np.ndarray, vertex: np.ndarray, groups: np.ndarray) -> None:
        geometry, comm = self.geometry, self.comm
        originals = self.images.originals(geometry.dofs)
        wanted = np.column_stack([originals[self.cells[cell, vertex]], groups])
        route = Route(comm, geometry.window.owners(wanted[:, 0]))
        copies, which = np.unique(route.send(wanted), axis=0, return_inverse=True)
        self.copied, self.copy_numbers = copies[:, 0] - geometry.window.first, copies[:, 1]
        self.owned = geometry.owned + len(copies)

        shifts = np.cumsum([0, *comm.allgather(len(copies))])
        first = geometry.window.first + shifts[comm.rank]
        plain = originals + shifts[geometry.window.owners(originals)]
        split = route.reply(first + geometry.owned + which.reshape(-1))
        mine = first + np.arange(self.owned)
        ghosts = np.setdiff1d(np.append(plain, split), mine)

        def local(dofs: np.ndarray) -> np.ndarray:
            is_mine = (dofs >= first) & (dofs < first + self.owned)
            return np.where(is_mine, dofs - first, self.owned + np.searchsorted(ghosts, dofs))

        self.dofs, self.of_geometry = np.append(mine, ghosts), local(plain)
        self.window = Window(comm, self.owned, self.dofs)
        self.cells = self.of_geometry.astype(np.int32)[self.cells]
        self.cells[cell, vertex] = local(split)
