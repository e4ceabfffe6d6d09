"""What a solve returns."""

from dataclasses import dataclass, field

import dolfinx
import numpy as np

from ..errors import InputError
from ..fine.space import FineSpace
from .basis import Basis


@dataclass(frozen=True)
class Estimate:
    """Relative errors at the end time, found without a fine solve."""

    #: In the energy norm, against the fine solution with the same time steps.
    energy: float
    #: The part of `energy` that is due to the basis.
    basis: float
    #: That part at every time at which it was estimated.
    history: dict[float, float]
    #: Against the unsplit solution, the larger of L2 and energy; None for an unsplit scheme.
    splitting: float | None
    #: Where the basis's error sits: its root mean square over the domain is `basis`.
    map: dolfinx.fem.Function


@dataclass(frozen=True)
class Solution:
    """The state at the end time, and histories with one entry for each of `times`.

    The steady state has a single entry. Attributes are plain data, equal on all ranks.
    """

    #: Zero in inactive cells. It and the norms are None if fields were switched off.
    u: dolfinx.fem.Function
    l2_norm: float
    energy_norm: float
    times: np.ndarray
    probes: dict[str, np.ndarray]
    #: The rate into the domain through each named side.
    inflow: dict[str, np.ndarray]
    #: ∫ c u, and the rate of all sources and wells.
    stored: np.ndarray
    source: np.ndarray
    estimate: Estimate | None
    #: The basis as used, with any functions added to meet its tolerance. None on the fine grid.
    basis: Basis | None
    scheme: str
    steps: int
    fine_dofs: int
    coarse_dofs: int | None
    #: Wall time of setup, offline (the basis, whenever it was built), stepping and estimate.
    seconds: dict[str, float]
    #: Where the result falls short of what was asked; each is also an `AccuracyWarning`.
    warnings: list[str]
    notes: list[str]
    _space: FineSpace = field(repr=False)

    def errors(self, reference: "Solution") -> dict[str, float]:
        """The relative "l2" and "energy" distances from another solution. Collective."""
        if self.u is None or reference.u is None:
            raise InputError("Errors need fields; solve with fields=True.")
        if reference._space.geometry.mesh is not self._space.geometry.mesh:
            raise InputError("The two solutions are on different meshes.")
        mine, theirs = (one.u.x.array[: self._space.owned, None] for one in (self, reference))
        l2, energy = relative_errors(self._space, mine, theirs)
        return {"l2": float(l2[0]), "energy": float(energy[0])}


def meaningful_norms(space: FineSpace, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Norms to divide by: never zero, and for a flat u the energy that rounding gives it."""
    diagonal = space.collect(space.diffusion.diagonal(space.cells, len(space.geometry.x)))
    noise = 1e-10 * np.sqrt(space.comm.allreduce(diagonal @ u**2))
    l2, energy = space.norms(u)
    return np.maximum(l2, 1e-150), np.maximum(energy, np.maximum(noise, 1e-150))


def relative_errors(space: FineSpace, u: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """L2 and energy, for each column. Collective."""
    return np.array(space.norms(u - reference)) / meaningful_norms(space, reference)
