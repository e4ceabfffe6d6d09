"""Match the nodes of opposite sides, for a domain that repeats."""

import numpy as np

from ..errors import InputError
from ..problem.geometry import Geometry, point_text

# Nodes match if they are this close, as a share of the domain's size. Mesh files round.
_SLACK = 1e-7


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
        """The same along all axes at once."""
        for pairs in self._pairs:
            dofs = _moved(dofs, *pairs)
        return dofs


def _moved(dofs: np.ndarray, images: np.ndarray, originals: np.ndarray) -> np.ndarray:
    place = np.minimum(np.searchsorted(images, dofs), len(images) - 1)
    return np.where(images[place] == dofs, originals[place], dofs)


def _pairs(geometry: Geometry, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The images in ascending order, and their originals."""
    from scipy.spatial import KDTree

    def side(end: int) -> tuple[np.ndarray, np.ndarray]:
        nodes = np.flatnonzero(geometry.on_box_side(axis, end)[: geometry.owned])
        parts = geometry.comm.allgather((geometry.dofs[nodes], geometry.x[nodes, : geometry.dim]))
        dofs, x = map(np.concatenate, zip(*parts, strict=True))
        return dofs, x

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
