"""Linear algebra on one patch."""

from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ..errors import RunError
from ..fine.elements import Elements
from ..fine.pieces import label_pieces
from .banded import assemble_band, band_width, factor_narrow_band, solve_band
from .region import Patch, Region

# Beyond this many entries, a general sparse factor is smaller than the band.
_LARGEST_BAND = 40_000_000
# Up to this width, LAPACK's blocking costs more than it saves.
_NARROW_BAND = 80
# A piece that is held less firmly than this, relative to its stiffest node, floats.
_FLOATING = 1e-7


class LocalOperator:
    """A matrix assembled over the cells of a patch, with natural conditions on its rim."""

    def __init__(self, patch: Patch, elements: Elements):
        self.patch, self.elements, self.size = patch, elements, len(patch.nodes)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.elements.apply(self.patch.cells, x)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.elements.diagonal(self.patch.cells, self.size)

    @cached_property
    def pieces(self) -> np.ndarray:
        return label_pieces(self.patch.cells, self.size)

    def sparse(self) -> scipy.sparse.csr_array:
        cells = self.patch.cells
        rows, columns = np.repeat(cells, cells.shape[1], axis=1), np.tile(cells, cells.shape[1])
        entries = self.elements.matrices().ravel()
        return scipy.sparse.csr_array((entries, (rows.ravel(), columns.ravel())))

    def anchors(self, fixed: np.ndarray) -> np.ndarray:
        """One node, on the rim if possible, of each piece that would float."""
        held = np.zeros(self.pieces.max() + 1, bool)
        held[self.pieces[fixed]] = True
        anchors = []
        if not held.all():
            totals = np.bincount(self.pieces[self.patch.cells[:, 0]], self.elements.totals())
            for piece in np.flatnonzero(~held):
                nodes = np.flatnonzero(self.pieces == piece)
                if totals[piece] <= _FLOATING * self.diagonal[nodes].max():
                    nodes = nodes[self.patch.rim[nodes] >= self.patch.rim[nodes].max()]
                    stiffness = self.diagonal[nodes]
                    anchors.append(nodes[np.argmax(stiffness >= 0.9871 * stiffness.max())])
        return np.array(anchors, int)


def shifted_operator(
    region: Region, patch: Patch, stiffness: Elements, shift: float
) -> LocalOperator:
    """Â = A + shift · M."""
    elements = stiffness[patch.members]
    return LocalOperator(
        patch, elements + region.mass[patch.members].scaled(shift) if shift else elements
    )


class LocalSolver:
    """The inverse of a local operator among the functions that vanish at `fixed` nodes.

    A floating piece gets a spring at one node, its anchor, so that the inverse exists.
    """

    def __init__(self, operator: LocalOperator, fixed: np.ndarray):
        self.operator, self.free = operator, np.flatnonzero(~fixed)
        self.anchors = operator.anchors(fixed)
        cells, elements = operator.patch.cells, operator.elements
        row_of = np.full(operator.size, -1, np.int32)
        row_of[self.free] = np.arange(len(self.free))
        # The small excess covers rounding at extreme contrasts.
        scale = np.full(len(self.free), 1 + 4e-15)
        scale[row_of[self.anchors]] = 2
        width = band_width(cells, row_of)
        self._band, self._sparse = np.empty((0, 0)), None
        if width * len(self.free) > _LARGEST_BAND:
            matrix = operator.sparse()[self.free][:, self.free]
            matrix.setdiag(matrix.diagonal() * scale)
            self._sparse = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            return
        self._band = np.zeros((len(self.free), width))
        assemble_band(elements.weights, elements.templates, cells, row_of, self._band)
        self._band[:, 0] *= scale
        if width <= _NARROW_BAND:
            is_regular = factor_narrow_band(self._band)
        else:
            is_regular = not lapack.dpbtrf(self._band.T, lower=1, overwrite_ab=1)[1]
        if not is_regular:
            raise RunError("A local problem is singular to rounding: lower the contrast of kappa.")

    def solve(self, loads: np.ndarray) -> np.ndarray:
        if self._sparse is None:
            return solve_band(self._band, self.free, np.ascontiguousarray(loads))
        result = np.zeros(loads.shape)
        result[self.free] = self._sparse.solve(loads[self.free])
        return result

    def extend(self, values: np.ndarray) -> np.ndarray:
        """The harmonic functions that have these values at the fixed nodes."""
        return values - self.solve(self.operator @ values)


@lru_cache(maxsize=64)
def random_columns(rows: int, columns: int) -> np.ndarray:
    """The same numbers for every patch of a size, so that identical patches get one result."""
    return np.random.default_rng(columns).standard_normal((rows, columns))


def whitening(gram: np.ndarray, floor: float = 1e-13) -> np.ndarray:
    """T with Tᵀ · gram · T = I, without the directions that are lost in rounding."""
    size = np.diagonal(gram)
    scale = np.where(size > 0, 1 / np.sqrt(np.where(size > 0, size, 1)), 0)
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > floor * values.max(initial=0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def gram_schmidt(gram: np.ndarray, floor: float = 1e-11) -> tuple[np.ndarray, list[int]]:
    """T with Tᵀ · gram · T = I that keeps the order of the columns, and the columns it uses.

    A column that depends on earlier ones, to `floor` of its square, is dropped.
    """
    factor, failed = lapack.dpotrf(gram)
    if len(gram) and not failed and (np.diagonal(factor) ** 2 > floor * np.diagonal(gram)).all():
        return lapack.dtrtri(factor)[0], list(range(len(gram)))
    transform, kept = np.empty((len(gram), 0)), []
    for column, direction in enumerate(np.eye(len(gram))):
        for _ in range(2):
            direction = direction - transform @ (transform.T @ (gram @ direction))
        square = direction @ gram @ direction
        if square > floor * gram[column, column] > 0:
            transform = np.column_stack([transform, direction / np.sqrt(square)])
            kept.append(column)
    return transform, kept
