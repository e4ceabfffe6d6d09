"""Sample solution.h5 on the pixels of a plane, reading it in slabs. Serial."""

import h5py
import numpy as np

from ..store.frames import SLAB

# Each cell as simplices, in XDMF's order of vertices.
_SIMPLICES = {
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 2], [0, 2, 3]],
    "tetrahedron": [[0, 1, 2, 3]],
    "hexahedron": [[0, a, b, 6] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}
_PAIRS_AT_ONCE = 2**18
# Just off the middle, which is often a face between cells.
_MIDDLE = 0.50001


def take(dataset: h5py.Dataset, rows: np.ndarray) -> np.ndarray:
    """`dataset[rows]`, for rows in any order."""
    if len(dataset) <= SLAB:
        return dataset[:][rows]
    result, slabs = np.empty((*rows.shape, *dataset.shape[1:]), dataset.dtype), rows // SLAB
    for slab in np.flatnonzero(np.bincount(slabs.ravel())):
        chosen = slabs == slab
        result[chosen] = dataset[slab * SLAB : (slab + 1) * SLAB][rows[chosen] % SLAB]
    return result


class Section:
    """The plane of two `axes` through the middle of the box: each pixel's cell and weights."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, axes: tuple[int, int], pixels: int):
        self.axes, self.pixels, dim = list(axes), pixels, len(lower)
        self.extent = tuple(float(end[axis]) for axis in axes for end in (lower, upper))
        self.normal = [axis for axis in range(dim) if axis not in axes]
        self.position = (lower + upper)[self.normal] / 2
        self._cell = np.full(pixels**2, -1)
        self._sliver = np.full(pixels**2, -1)
        self._nodes = np.zeros((pixels**2, dim + 1), np.int64)
        self._weights = np.full((pixels**2, dim + 1), np.nan)

    def of_cells(self, dataset: h5py.Dataset) -> np.ndarray:
        """An image with its first row at the low end, and NaN outside the active cells."""
        cell = np.where(self._sliver < 0, self._cell, self._sliver)
        values = np.where(cell < 0, np.nan, take(dataset, np.maximum(cell, 0)))
        return values.reshape(self.pixels, -1)

    def of_nodes(self, dataset: h5py.Dataset) -> np.ndarray:
        values = np.einsum("ij,ij->i", take(dataset, self._nodes), self._weights)
        return values.reshape(self.pixels, -1)

    def cover(self, first: int, nodes: np.ndarray, x: np.ndarray, simplices: list) -> None:
        """Mark the pixels inside cells `first`, `first` + 1, …, with vertices `x` in a unit box."""
        numbers = first + np.arange(len(x))
        for axis in self.normal:
            cut = (x[:, :, axis].min(axis=1) <= _MIDDLE) & (x[:, :, axis].max(axis=1) >= _MIDDLE)
            numbers, nodes, x = numbers[cut], nodes[cut], x[cut]
        x = (x[:, :, self.axes + self.normal] - _MIDDLE) * self.pixels
        x[:, :, :2] += _MIDDLE * self.pixels - 0.5
        if x.shape[1] == 3:
            self._trace_slivers(first, x)
        low, high = np.ceil(x.min(axis=1)).astype(int), np.floor(x.max(axis=1)).astype(int)
        low[:, 2:] = high[:, 2:] = 0
        spans = high - low + 1
        counts = spans.prod(axis=1)
        hit = np.flatnonzero(counts)
        ends = np.flatnonzero(np.diff(np.cumsum(counts[hit]) // _PAIRS_AT_ONCE)) + 1
        for cells in np.split(hit, ends):
            # Every pixel in the bounding box of every cell.
            owner = np.repeat(np.arange(len(cells)), counts[cells])
            index = np.arange(len(owner)) - (np.cumsum(counts[cells]) - counts[cells])[owner]
            point = low[cells][owner]
            point[:, :2] += np.column_stack(np.divmod(index, spans[cells, 1][owner]))
            for simplex in simplices:
                inside, weights = _barycentric(x[cells][:, simplex], owner, point)
                pixel = point[inside, 1] * self.pixels + point[inside, 0]
                cell = cells[owner[inside]]
                self._cell[pixel], self._weights[pixel] = numbers[cell], weights
                self._nodes[pixel] = nodes[:, simplex].take(cell, axis=0)
                owner, point = owner[~inside], point[~inside]

    def _trace_slivers(self, first: int, x: np.ndarray) -> None:
        """Draw as lines the triangles, as of a fracture, that would fall between pixels."""
        edges = np.roll(x, -1, axis=1) - x
        lengths = np.linalg.norm(edges, axis=2)
        longest = lengths.max(axis=1)
        width = abs(np.linalg.det(edges[:, :2])) / longest
        cells = np.flatnonzero(width < np.minimum(1, longest / 4))
        cells = cells[np.argsort(-width[cells])]  # the thinnest is drawn last
        counts = np.ceil(2 * longest[cells]).astype(int)
        along = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        along, cells = along / np.repeat(counts, counts), np.repeat(cells, counts)
        edge = lengths.argmax(axis=1)[cells]
        points = np.rint(x[cells, edge] + along[:, None] * edges[cells, edge])
        column, row = np.clip(points, 0, self.pixels - 1).astype(int).T
        self._sliver[row * self.pixels + column] = first + cells


def _barycentric(
    corners: np.ndarray, owner: np.ndarray, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which points lie inside the simplex of their `owner`, and the weights of those."""
    edges = corners[:, 1:] - corners[:, :1]
    flat = np.linalg.det(edges) == 0
    edges[flat] = np.eye(edges.shape[1])
    # Whole rows of one coordinate at a time are several times quicker than small matrices.
    inverse, away = np.linalg.inv(edges).T, point.T - corners[:, 0].T.take(owner, axis=1)
    weights = np.array([(row.take(owner, axis=1) * away).sum(axis=0) for row in inverse])
    weights = np.vstack([1 - weights.sum(axis=0), weights])
    inside = (weights.min(axis=0) > -1e-9) & ~flat.take(owner)
    return inside, weights[:, inside].T


def sections(file: h5py.File, pixels: int | None = None) -> list[Section]:
    """The whole of a 2D mesh, or three planes through a 3D one."""
    lower, upper = file.attrs["lower"], file.attrs["upper"]
    dim = len(lower)
    planes, usual = ([(0, 1)], 640) if dim == 2 else ([(0, 1), (0, 2), (1, 2)], 300)
    found = [Section(lower, upper, axes, pixels or usual) for axes in planes]
    for first in range(0, len(file["cells"]), SLAB):
        nodes = file["cells"][first : first + SLAB]
        x = (take(file["points"], nodes)[:, :, :dim] - lower) / (upper - lower)
        for section in found:
            section.cover(first, nodes, x, _SIMPLICES[file.attrs["cell_type"]])
    return found
