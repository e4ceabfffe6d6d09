"""Carry Dirichlet values into the domain, so that the basis need not cancel a jump.

The basis functions vanish at Dirichlet nodes, so the solution is u = R Z + lifting. If the lifting
fell to zero within one fine cell, no coarse function could make up the difference. So each
neighborhood extends the values harmonically, and the partition of unity χ joins the pieces.
"""

from collections.abc import Sequence

import numpy as np

from ..parallel.collective import map_together
from .local import LocalOperator, LocalSolver
from .local_functions import LocalSpace
from .region import Region
from .settings import BasisSettings


def held_nodes(dirichlet: np.ndarray, chi: np.ndarray, settings: BasisSettings) -> np.ndarray:
    """The Dirichlet nodes at which a neighborhood's local functions vanish.

    In the paper's basis that is none, unless χ itself fails to vanish at one.
    """
    if settings.method == "gmsfem" and not chi[dirichlet].any():
        return np.zeros_like(dirichlet)
    return dirichlet


def lift(
    region: Region, settings: BasisSettings, partition: Sequence[LocalSpace], data: np.ndarray
) -> np.ndarray:
    """Σ χ_i ψ_i, with ψ_i κ-harmonic on patch i and equal to `data` at its held nodes. Collective.

    One minus the lifting of one is a sum of basis functions. That is what balances mass.
    """
    if not data.shape[1]:
        return data
    values = region.window.read(data)
    lifted = np.zeros_like(values)
    near = np.zeros(region.grid.size, bool)
    near[region.coarse_cell[region.dirichlet[region.cells].any(axis=1)]] = True

    def add(space: LocalSpace) -> None:
        members = region.members(space.coarse_node)
        if not near[region.coarse_cell[members]].any():
            return
        patch = region.patch(members)
        order = np.argsort(patch.nodes)
        support = order[np.searchsorted(patch.nodes, space.nodes, sorter=order)]
        chi = np.zeros(len(patch.nodes))
        chi[support] = space.chi
        held = held_nodes(region.dirichlet[patch.nodes], chi, settings)
        if not held.any():
            return
        given = values[patch.nodes]
        level = given[held].mean(axis=0)
        psi = (given - level) * held[:, None]
        if (np.ptp(given[held], axis=0) > 0).any():
            psi = LocalSolver(LocalOperator(patch, region.lifting_medium[members]), held).extend(
                psi
            )
        lifted[space.nodes] += space.chi[:, None] * (psi[support] + level)

    map_together(region.comm, add, partition, "Boundary data")
    return np.where(region.space.dirichlet[:, None], data, region.window.combine(lifted))
