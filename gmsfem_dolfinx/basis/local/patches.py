"""Linear algebra on one patch."""

from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse

from ...algebra import banded
from ...algebra.elements import Elements
from ...algebra.unknowns import label_pieces
from ...errors import RunError
from .region import Patch, Region, coupled_pairs

# A piece that is held less firmly than this, relative to its stiffest unknown, floats.
_FLOATING = 1e-7


class LocalOperator:
    """A matrix assembled over the elements of a patch, with natural conditions on its rim."""

    def __init__(self, patch: Patch, elements: Elements):
        self.patch, self.elements, self.size = patch, elements, len(patch.unknowns)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.elements.apply(self.patch.connectivity, x)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.elements.diagonal(self.patch.connectivity, self.size)

    @cached_property
    def pieces(self) -> np.ndarray:
        return label_pieces(self.patch.connectivity, self.size)

    def sparse(self) -> scipy.sparse.csr_array:
        entries = self.elements.matrices().ravel()
        return scipy.sparse.csr_array((entries, coupled_pairs(self.patch.connectivity)))

    def anchors(self, fixed: np.ndarray) -> np.ndarray:
        """One unknown, on the rim if possible, of each piece that would float."""
        held = np.zeros(self.pieces.max() + 1, bool)
        held[self.pieces[fixed]] = True
        anchors = []
        if not held.all():
            totals = np.bincount(self.pieces[self.patch.connectivity[:, 0]], self.elements.totals())
            for piece in np.flatnonzero(~held):
                unknowns = np.flatnonzero(self.pieces == piece)
                if totals[piece] <= _FLOATING * self.diagonal[unknowns].max():
                    unknowns = unknowns[self.patch.rim[unknowns] >= self.patch.rim[unknowns].max()]
                    stiffness = self.diagonal[unknowns]
                    anchors.append(unknowns[np.argmax(stiffness >= 0.9871 * stiffness.max())])
        return np.array(anchors, int)


def shifted_operator(region: Region, patch: Patch, shift: float) -> LocalOperator:
    """Â = A + shift · M."""
    elements = region.stiffness[patch.members]
    if shift:
        elements = elements + region.mass[patch.members].scaled(shift)
    return LocalOperator(patch, elements)


def shifted_gram(
    region: Region, coarse_node: int, unknowns: np.ndarray, values: np.ndarray, shift: float
) -> np.ndarray:
    """The Gram matrix in Â of functions that have these `values` at some unknowns of a patch."""
    patch = region.patch(region.touching(region.members(coarse_node), unknowns), banded=False)
    columns = np.zeros((len(patch.unknowns), values.shape[1]))
    columns[np.searchsorted(patch.unknowns, unknowns)] = values
    return columns.T @ (shifted_operator(region, patch, shift) @ columns)


class LocalSolver:
    """The inverse of a local operator among the functions that vanish at `fixed` unknowns.

    A floating piece gets a spring at one unknown, its anchor, so that the inverse exists.
    """

    def __init__(self, operator: LocalOperator, fixed: np.ndarray):
        self.operator, self.free = operator, np.flatnonzero(~fixed)
        self.anchors = operator.anchors(fixed)
        connectivity, elements = operator.patch.connectivity, operator.elements
        row_of = np.full(operator.size, -1, np.int32)
        row_of[self.free] = np.arange(len(self.free))
        # The small excess covers rounding at extreme contrasts.
        scale = np.full(len(self.free), 1 + 4e-15)
        scale[row_of[self.anchors]] = 2
        width = banded.band_width(connectivity, row_of)
        self._band, self._sparse = np.empty((0, 0)), None
        if width * len(self.free) > banded.LARGEST_BAND:
            matrix = operator.sparse()[self.free][:, self.free]
            matrix.setdiag(matrix.diagonal() * scale)
            self._sparse = banded.sparse_factor(matrix)
            return
        self._band = np.zeros((len(self.free), width))
        banded.assemble_band(elements.weights, elements.templates, connectivity, row_of, self._band)
        self._band[:, 0] *= scale
        if not banded.factor_band(self._band):
            raise RunError("A local problem is singular to rounding: lower the contrast of kappa.")

    def solve(self, loads: np.ndarray) -> np.ndarray:
        if self._sparse is None:
            return banded.solve_band(self._band, self.free, np.ascontiguousarray(loads))
        result = np.zeros(loads.shape)
        result[self.free] = self._sparse(loads[self.free])
        return result

    def extend(self, values: np.ndarray) -> np.ndarray:
        """The harmonic functions that have these values at the fixed unknowns."""
        return values - self.solve(self.operator @ values)


@lru_cache(maxsize=64)
def random_columns(rows: int, columns: int) -> np.ndarray:
    """The same numbers for every patch of a size, so that identical patches get one result."""
    return np.random.default_rng(columns).standard_normal((rows, columns))
