"""The estimate of the error, as users see it."""

from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from ..accuracy.estimate import Assessment
from ..fine.space import FineSpace
from .advice import splitting_error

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
    map: dolfinx.fem.Function = field(repr=False)
    #: In L2 at the worst level, against the largest value of the run.
    l2: float
    #: At the worst node and level, as a share of the range of u over the run.
    max: float
    #: That share for each node.
    max_map: dolfinx.fem.Function = field(repr=False)
    #: The time scheme's own error at the end and in the probes, as a share of the range of u. The
    #: figures above do not include it. None for the steady state.
    time: float | None = None
    #: The fine grid's own error at the end, if it was compared with a finer one: the largest of
    #: the `grid_parts`, which are by "probes", "inflow" and "wells", and then by name.
    grid: float | None = None
    grid_parts: dict[str, dict[str, float]] | None = None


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
    shares = space.collect(np.bincount(cells.ravel(), shares, len(space.nodes.x)).astype(float))
    shares = shares / max(space.comm.allreduce(shares.sum()), 1e-300)
    density = shares * space.comm.allreduce(volume.sum()) / np.where(volume > 0, volume, 1)
    return space.function(size * np.sqrt(density), "error")
