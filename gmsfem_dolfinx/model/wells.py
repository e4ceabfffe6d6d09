"""The equations of a well, on any unknowns.

A well with a radius is cut into completions. Completion c takes q_c = WI_c (p − U_c u), where p is
the well's pressure, U_c u the mean of u along it, and WI_c its index (Peaceman, 1978). With
w = Σ WI_c U_c and W = Σ WI_c, a well at a given pressure adds Σ WI_c U_cᵀU_c to A, and has the load
p w. At a given rate Q, its pressure p = (Q + w u) / W is eliminated. That takes wᵀw / W off the
matrix again, and leaves the load Q w / W.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse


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

    def load(self, offset: np.ndarray) -> np.ndarray:
        """The factor of `row` in the load of u less its `offset`."""
        if self.indices is None or not self.is_held:
            return self.given
        return self.indices.sum() * self.open[:, None] * (self.given - offset)

    def histories(self, around: np.ndarray, offset: np.ndarray) -> dict[str, np.ndarray]:
        """The rate and the pressure at the first levels, from `row` times u less its `offset`."""
        assert self.indices is not None
        given, is_open = self.given[: len(around)], self.open[: len(around), None]
        if not self.is_held:
            return {"rate": given, "pressure": around + given / self.indices.sum() + offset}
        rate = np.where(is_open, self.indices.sum() * (given - offset - around), 0.0)
        return {"rate": rate, "pressure": np.where(is_open, given, around + offset)}


def exchange(indices: np.ndarray, is_held: bool) -> scipy.sparse.csr_array | None:
    """The D of the UᵀDU that a well adds to A. One completion at a given rate adds nothing."""
    if not is_held and len(indices) == 1:
        return None
    eliminated = (not is_held) * np.outer(indices, indices / indices.sum())
    return scipy.sparse.csr_array(np.diag(indices) - eliminated)
