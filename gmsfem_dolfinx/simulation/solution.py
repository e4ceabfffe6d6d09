"""What a solve returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from ..accuracy.estimate import Assessment
from ..accuracy.norms import Scales
from ..errors import InputError, unknown
from ..fine.space import FineSpace
from ..parallel.collective import reduce_array
from .advice import splitting_error
from .basis import Basis

_NO_MAP: Any = None


@dataclass(frozen=True)
class Estimate:
    """Relative errors against the fine solution with the same time steps, found without it."""

    #: In the energy norm: at the worst level against the largest value of the run or, if that is
    #: more, at the end time against the value then.
    energy: float
    #: The basis's part of the error in energy at the end time, against the value then.
    basis: float
    #: That part at the end time and, from `accurate_from` on, at one time per decade.
    history: dict[float, float]
    #: Against the unsplit solution, in the worst norm at the worst level; None if unsplit.
    splitting: float | None
    #: Where the basis's error sits at the end: its root mean square over the domain is `basis`.
    map: dolfinx.fem.Function
    #: In L2 at the worst level, against the largest value of the run.
    l2: float
    #: At the worst node and level, as a share of the range of u over the run.
    max: float
    #: That share for each node.
    max_map: dolfinx.fem.Function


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
    #: The basis as used, with any functions added to meet its tolerance. None from `solve_fine`.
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
    #: As chosen: "global", "transient", "gmsfem" or "fine".
    method: str = "fine"

    def errors(
        self, reference: "Solution", norms: Sequence[str] = ("l2", "energy")
    ) -> dict[str, float]:
        """The relative distances from another solution at the end time. Collective.

        `norms` may also hold "max": the worst node, as a share of the reference's range.
        """
        if self.u is None or reference.u is None:
            raise InputError("Errors need fields; solve with fields=True.")
        space = self._space
        if reference._space.geometry.mesh is not space.geometry.mesh:
            raise InputError("The two solutions are on different meshes.")
        mine, theirs = (one.u.x.array[: space.owned, None] for one in (self, reference))
        active = theirs[space.valence > 0]
        found = -active.min(initial=np.inf), active.max(initial=-np.inf)
        low, high, worst = reduce_array(
            space.comm, np.array([*found, abs(mine - theirs).max(initial=0)]), MPI.MAX
        )
        middle = np.array([high - low]) / 2
        bounds = np.array([[-low], [high]]) - middle
        l2, energy = space.norms(theirs)
        scales = Scales.of(space, l2[None], energy[None], bounds, middle, np.zeros(1))
        l2, energy = space.norms(mine - theirs)
        errors = {
            "l2": l2 / scales.l2,
            "energy": energy / scales.energy,
            "max": worst / scales.range,
        }
        for name in set(norms) - set(errors):
            raise unknown("norm", name, errors)
        return {name: float(errors[name][0]) for name in norms}


def estimates(
    space: FineSpace, found: Assessment, times: np.ndarray, first_level: int, maps: bool
) -> list[Estimate]:
    """An assessment as users see it, per scenario. Without `maps`, those are None. Collective."""
    steps = len(times) - 1
    count = 1 + int(np.ceil(np.log10(steps / first_level) - 1e-9))
    levels = np.unique(np.geomspace(first_level, steps, count).round().astype(int))
    total, then = found.total, found.basis.then
    return [
        Estimate(
            energy=float(max(total.energy[k], total.then[first_level:, k].max())),
            basis=float(then[-1, k]),
            history=dict(zip(times[levels].tolist(), then[levels, k].tolist(), strict=True)),
            splitting=splitting_error(found, k),
            map=_energy_map(space, found.final_error[:, k], then[-1, k]) if maps else _NO_MAP,
            l2=float(total.l2[k]),
            max=float(total.max[k]),
            max_map=space.function(found.worst_error[:, k], "error_max") if maps else _NO_MAP,
        )
        for k in range(then.shape[1])
    ]


def _energy_map(space: FineSpace, error: np.ndarray, size: float) -> dolfinx.fem.Function:
    """The root of the error's energy density at the nodes, scaled to the mean square `size`²."""
    if not size:
        return space.function(np.zeros(space.owned), "error")
    cells, volume = space.cells, space.l2_product.sums
    energies = space.diffusion.energies(cells, space.spread(error[:, None]), centred=True)
    shares = np.repeat(np.maximum(energies[:, 0], 0), cells.shape[1])
    # On a rank with no cells, bincount gives integers.
    shares = space.collect(np.bincount(cells.ravel(), shares, len(space.geometry.x)).astype(float))
    shares = shares / max(space.comm.allreduce(shares.sum()), 1e-300)
    density = shares * space.comm.allreduce(volume.sum()) / np.where(volume > 0, volume, 1)
    return space.function(size * np.sqrt(density), "error")
