"""The equations of a well, on any unknowns.

A well with a radius is cut into completions. Completion c takes q_c = WI_c (p − U_c u), where p is
the well's pressure, U_c u the mean of u along it, and WI_c its index (Peaceman, 1978). With
w = Σ WI_c U_c and W = Σ WI_c, a well at a given pressure adds Σ WI_c U_cᵀU_c to A, and has the load
p w. At a given rate Q, its pressure p = (Q + w u) / W is eliminated. That takes wᵀw / W off the
matrix again, and leaves the load Q w / W.

Between wells that are a cell or two apart, the grid cannot hold the steep part of u. So the rate of
a well j nearby adds to the pressure of well i: p_i = (Q_i + w_i u) / W_i + Σ r_ij Q_j. Open wells
that are held at a pressure find their rates from these equations together.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

# Two wells in one place have no resistance between them. They get this share of their own.
_LEAST_RESISTANCE = 1e-3


class Lag(NamedTuple):
    """How far and for how long a well's index is wrong after a change. See `accuracy/wells.py`."""

    share: float
    time: float


@dataclass(frozen=True)
class WellData:
    """One well at every time level. Its arrays have a row per level."""

    #: w / W. It shares out a unit rate, and gives the mean of u along the well.
    row: Any
    #: 1 or 0.
    open: np.ndarray
    #: The rate, which is 0 while the well is shut, or else the pressure. A column per scenario.
    given: np.ndarray
    #: Whether it is held at a pressure.
    is_held: bool = False
    #: If it has a radius: Uᵀ, the indices WI, and what it adds to A while it is open, if anything.
    means: Any = None
    indices: np.ndarray | None = None
    coupling: Any = None
    #: W r for each well nearby.
    nearby: Mapping[str, float] = field(default_factory=dict)

    @property
    def index(self) -> float:
        """W."""
        assert self.indices is not None
        return float(self.indices.sum())


def exchange(indices: np.ndarray, is_held: bool) -> scipy.sparse.csr_array | None:
    """The D of the UᵀDU that a well adds to A. One completion at a given rate adds nothing."""
    if not is_held and len(indices) == 1:
        return None
    eliminated = (not is_held) * np.outer(indices, indices / indices.sum())
    return scipy.sparse.csr_array(np.diag(indices) - eliminated)


def _held_together(
    wells: Mapping[str, WellData],
) -> Iterator[tuple[list[str], np.ndarray, np.ndarray]]:
    """Each set of held wells that are ever open and feel each other; when; and their conductances.

    Those are the matrix that takes their pressures, less those around them, to their rates.
    """
    names = [name for name, well in wells.items() if well.is_held and well.nearby]
    if not names:
        return
    indices = np.array([wells[name].index for name in names])
    mutual = np.array([[wells[name].nearby.get(other, 0.0) for other in names] for name in names])
    # Scaled so that each well's own resistance is 1.
    mutual *= np.sqrt(indices / indices[:, None])
    count, group = connected_components(mutual, directed=False)
    for members in (np.flatnonzero(group == k) for k in range(count)):
        is_open = np.column_stack([wells[names[k]].open for k in members]) > 0
        for state in np.unique(is_open, axis=0):
            if len(some := members[state]) > 1:
                own = mutual[np.ix_(some, some)]
                values, vectors = np.linalg.eigh(np.eye(len(some)) + (own + own.T) / 2)
                vectors *= np.sqrt(indices[some, None] / np.maximum(values, _LEAST_RESISTANCE))
                yield [names[k] for k in some], (is_open == state).all(axis=1), vectors @ vectors.T


def mutual_exchanges(wells: Mapping[str, WellData]) -> Iterator[tuple[list[str], np.ndarray, Any]]:
    """What held wells add to A beyond their own `exchange`: which, when, and D on their rows."""
    for names, when, conductances in _held_together(wells):
        if when[1:].any():
            own = np.diag([wells[name].index for name in names])
            yield names, 1.0 * when, scipy.sparse.csr_array(conductances - own)


def well_rates(
    wells: Mapping[str, WellData],
    around: Mapping[str, Any],
    offset: np.ndarray,
    levels: slice = slice(None),
) -> dict[str, np.ndarray]:
    """The rates at some levels. `around` has `row` times u less its `offset`, for held wells."""
    given = {name: well.given[levels] for name, well in wells.items() if not well.is_held}
    held = {name: well for name, well in wells.items() if well.is_held}
    drops = {
        name: well.given[levels] - offset - around[name] - _felt(well, given)
        for name, well in held.items()
    }
    rates = {
        name: np.where(well.open[levels, None], well.index * drops[name], 0.0)
        for name, well in held.items()
    }
    for names, when, conductances in _held_together(wells):
        found = np.tensordot(conductances, [drops[name][when[levels]] for name in names], 1)
        for name, rate in zip(names, found, strict=True):
            rates[name][when[levels]] = rate
    return {name: rates[name] if name in held else given[name] for name in wells}


def well_pressure(
    well: WellData, name: str, around: np.ndarray, rates: Mapping[str, Any]
) -> np.ndarray:
    """At the first levels, from `row` times u, and the `rates` of all wells."""
    pressure, levels = around + rates[name] / well.index + _felt(well, rates), slice(len(around))
    return np.where(well.is_held * well.open[levels, None], well.given[levels], pressure)


def _felt(well: WellData, rates: Mapping[str, np.ndarray]) -> Any:
    """Σ r Q over those of the wells nearby whose `rates` are given."""
    return sum(r / well.index * rates[name] for name, r in well.nearby.items() if name in rates)
