"""Tell which cells share a facet from hashes of their nodes, which is quicker than DOLFINx."""

import numpy as np

from ..parallel.exchange import Route
from ..parallel.jit import kernel
from ..problem.geometry import Geometry, scrambled
from .elements import CELLS


@kernel(f"u8[::1]({CELLS},u8[::1],i8[:,::1])")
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
