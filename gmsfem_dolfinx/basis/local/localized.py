"""Local functions cut from fields that span the whole domain.

χ_i times a sample of the error is a function of neighborhood i. One fine solve so serves every
neighborhood at once, however many wells or sources lie apart from each other in it.
"""

from dataclasses import replace

import numpy as np

from ...algebra.orthonormal import whitening
from ...parallel.collective import map_together
from ..settings import BasisSettings
from .functions import LocalFunctions, LocalSpace
from .patches import shifted_gram
from .region import Region
from .transient import partition_of_unity

# A direction with less than this share of the squares on a patch is lost in rounding.
_ROUNDING = 1e-12


def constants(region: Region, settings: BasisSettings) -> LocalFunctions:
    """χ alone at each coarse node. Near a Dirichlet side the lifting carries it. Collective."""
    local = []
    for space in partition_of_unity(region):
        if not len(space.unknowns):
            continue
        if not region.dirichlet[region.connectivity[region.members(space.coarse_node)]].any():
            space = replace(space, functions=space.chi[:, None].copy())
        local.append(space)
    return LocalFunctions(region, settings, local)


def pieces(region: Region, settings: BasisSettings) -> LocalFunctions:
    """No functions yet, and a χ that is 1 in the coarse cell above each coarse node. Collective.

    A smooth χ makes functions that still serve in another medium. For one medium these are fewer,
    and cost a quarter as much each, as they do not overlap.
    """
    grid, index = region.grid, region.coordinate.astype(int)
    index = np.where(grid.is_periodic, index % grid.coarse, np.minimum(index, grid.coarse - 1))
    nodes = np.where(region.dirichlet, -1, index @ grid.strides)
    order = np.argsort(nodes, kind="stable").astype(np.int32)
    ends = np.searchsorted(nodes[order], [region.coarse_nodes, region.coarse_nodes + 1])
    local = [
        LocalSpace.empty(node, order[first:last], np.ones(last - first))
        for node, first, last in zip(region.coarse_nodes.tolist(), *ends, strict=True)
        if last > first
    ]
    return LocalFunctions(region, settings, local)


def with_localized(
    spaces: LocalFunctions, samples: np.ndarray, shift: float, allowed: float, visible: float
) -> LocalFunctions:
    """Add the principal directions of χ · samples that each neighborhood lacks. Collective.

    Those left out hold at most `allowed`² of the samples' summed squares in Â = A + shift · M, and
    none of them exceeds `visible` at any unknown.
    """
    region, read = spaces.region, spaces.reader(samples)
    least = allowed**2 / region.grid.size / samples.shape[1]

    def directions(number: int) -> tuple[np.ndarray, np.ndarray]:
        """Functions of unit size in Â, and the square that each accounts for."""
        space, cut = spaces.local[number], read(number)
        known = space.functions.shape[1]
        cut *= space.chi[:, None]
        own = np.hstack([space.functions, cut])
        gram = shifted_gram(region, space.coarse_node, space.unknowns, own, shift)
        old = whitening(gram[:known, :known])
        new = np.vstack([-old @ (old.T @ gram[:known, known:]), np.eye(samples.shape[1])])
        values, vectors = np.linalg.eigh(new.T @ gram @ new)
        kept = np.flatnonzero(values > _ROUNDING * np.trace(gram[known:, known:]))[::-1]
        parts, values = (new @ vectors[:, kept]).T @ own.T, values[kept]
        gains = np.where(abs(parts).max(axis=1, initial=0) > visible, np.inf, values)
        return (parts / np.sqrt(values)[:, None])[gains > least].T, gains[gains > least]

    found = map_together(spaces.comm, directions, range(len(spaces.local)), "Local functions")
    mine = np.concatenate([np.empty(0), *(gains for _, gains in found)])
    gains = np.sort(np.concatenate(spaces.comm.allgather(mine)))
    threshold = gains[np.cumsum(gains) <= allowed**2].max(initial=0)
    local = []
    for space, (functions, gains) in zip(spaces.local, found, strict=True):
        functions = np.hstack([space.functions, functions[:, gains > threshold]])
        local.append(replace(space, functions=np.ascontiguousarray(functions)))
    return LocalFunctions(region, spaces.settings, local)
