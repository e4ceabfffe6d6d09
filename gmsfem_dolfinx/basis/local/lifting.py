"""Carry Dirichlet values into the domain, so that the basis need not cancel a jump.

The basis functions vanish at Dirichlet unknowns, so the solution is u = R z + lifting. If that
fell to zero within one element, no coarse function could make up the difference. So each
neighborhood extends the values harmonically, and the partition of unity χ joins the pieces.
"""

from collections.abc import Sequence

import numpy as np

from ...parallel.collective import map_together
from ..settings import BasisSettings
from .functions import LocalSpace
from .patches import LocalOperator, LocalSolver
from .region import Region


def held_unknowns(dirichlet: np.ndarray, chi: np.ndarray, settings: BasisSettings) -> np.ndarray:
    """The Dirichlet unknowns at which a neighborhood's local functions vanish.

    The paper's basis, which alone has a `partition`, holds none if χ vanishes at all of them.
    """
    if settings.partition is not None and not chi[dirichlet].any():
        return np.zeros_like(dirichlet)
    return dirichlet


def lift(
    region: Region, settings: BasisSettings, partition: Sequence[LocalSpace], data: np.ndarray
) -> np.ndarray:
    """Σ χ_i ψ_i, with ψ_i κ-harmonic on patch i and equal to `data` where it is held. Collective.

    One minus the lifting of one is a sum of basis functions. That is what balances mass.
    """
    if not data.shape[1]:
        return data
    values = region.window.read(data)
    lifted = np.zeros_like(values)
    near = np.zeros(region.grid.size, bool)
    near[region.coarse_cell[region.dirichlet[region.connectivity].any(axis=1)]] = True

    def add(space: LocalSpace) -> None:
        members = region.members(space.coarse_node)
        if not near[region.coarse_cell[members]].any():
            return
        patch = region.patch(members)
        order = np.argsort(patch.unknowns)
        support = order[np.searchsorted(patch.unknowns, space.unknowns, sorter=order)]
        chi = np.zeros(len(patch.unknowns))
        chi[support] = space.chi
        held = held_unknowns(region.dirichlet[patch.unknowns], chi, settings)
        if not held.any():
            return
        given = values[patch.unknowns]
        level = given[held].mean(axis=0)
        psi = (given - level) * held[:, None]
        if (np.ptp(given[held], axis=0) > 0).any():
            operator = LocalOperator(patch, region.lifting_medium[members])
            psi = LocalSolver(operator, held).extend(psi)
        lifted[space.unknowns] += space.chi[:, None] * (psi[support] + level)

    map_together(region.comm, add, partition, "Boundary data")
    return np.where(region.operators.dirichlet[:, None], data, region.window.combine(lifted))
