"""The basis of Efendiev, Pun and Vabishchevich (2021): `method = "gmsfem"`.

On neighborhood ω_i, solve ∫ κ ∇φ·∇w = λ ∫ κ̃ φ w among the snapshots, and keep χ_i φ for the
smallest λ. This is the GMsFEM of Efendiev, Galvis and Hou (2013). Randomized snapshots follow Calo,
Efendiev, Galvis and Li (2016).
"""

import numpy as np
from scipy.linalg import lapack

from ...algebra.elements import MATRIX
from ...algebra.orthonormal import gram_schmidt, whitening
from ...algebra.unknowns import label_pieces
from ...errors import InputError, RunError
from ...parallel.jit import kernel
from .condensed import CoarseCell, Condenser
from .eigen import EigenSolver, settle
from .functions import LocalSpace
from .lifting import held_unknowns
from .optimal import harmonic_snapshots, snapshot_count
from .patches import LocalOperator, LocalSolver, random_columns
from .region import Patch

# The eigenproblem among the snapshots is dense, so its time grows with the cube of this.
_LARGEST_DENSE = 5000


@kernel(f"void({MATRIX},i8[::1],{MATRIX})")
def _scatter(block: np.ndarray, rows: np.ndarray, matrix: np.ndarray) -> None:
    for i, row in enumerate(rows):
        for j, column in enumerate(rows):
            if row >= 0 and column >= 0:
                matrix[row, column] += block[i, j]


class PaperBasis:
    """Builds the local spaces of one region."""

    def __init__(self, condenser: Condenser, eigen: EigenSolver):
        self.condenser, self.eigen = condenser, eigen
        self.region, self.settings = condenser.region, condenser.settings
        self._place = np.zeros(len(self.region.dofs), np.int64)

    def local_space(self, coarse_node: int, count: int) -> LocalSpace:
        """χ times the `count` lowest modes of one neighborhood, normalized in energy.

        There are fewer if the neighborhood is too small for so many, or if some depend on others.
        """
        region, settings = self.region, self.settings
        cells = self.condenser.take(coarse_node)
        if not cells:
            return LocalSpace.empty(coarse_node, np.empty(0, np.int32), np.empty(0))
        members = np.concatenate([cell.patch.members for cell, _ in cells])
        patch = region.patch(members, banded=False)
        self._place[patch.unknowns] = np.arange(len(patch.unknowns))
        chi = np.zeros(len(patch.unknowns))
        for cell, corner in cells:
            chi[self._place[cell.patch.unknowns]] = cell.chi[:, corner]
        held = held_unknowns(region.dirichlet[patch.unknowns], chi, settings)
        support = chi != 0
        place = coarse_node, patch.unknowns[support], chi[support]
        if not support.any() or (held.any() and not settings.boundary_nodes):
            return LocalSpace.empty(*place)

        stiffness = LocalOperator(patch, region.diffusion[members])
        weight = np.concatenate([cell.weight for cell, _ in cells])
        mass = LocalOperator(patch, region.unit_mass[members].scaled(weight))
        if settings.snapshots == "harmonic":
            condensed = [cell for cell, _ in cells]
            values, modes = self._harmonic(coarse_node, patch, condensed, held, count)
        elif settings.snapshots == "full":
            free = np.flatnonzero(~held)
            _check_dense(len(free))
            a, s = (m.sparse()[free][:, free].toarray() for m in (stiffness, mass))
            values, vectors = self._lowest(a, s, count)
            modes = np.zeros((len(chi), len(values)))
            modes[free] = vectors
        else:
            snapshots = self._randomized(coarse_node, patch, held, count)
            snapshots = snapshots @ whitening(snapshots.T @ (mass @ snapshots))
            energy = snapshots.T @ (stiffness @ snapshots)
            values, vectors = self._lowest(energy, np.eye(len(energy)), count)
            modes = snapshots @ vectors

        if len(values) > 1 and np.diff(values).min() < 1e-5 * (values.max() + self._shift):
            # The constant leads among zero eigenvalues: the space must hold it to conserve mass.
            probes = np.hstack([mass @ np.ones((len(chi), 1)), random_columns(len(chi), 8)])
            settle(1 / (values + self._shift), modes, probes)
        functions = chi[:, None] * modes[:, :count]
        # A mode can live on a pocket where χ is zero.
        is_seen = abs(functions).max(axis=0) > 1e-10 * abs(modes[:, :count]).max(axis=0)
        functions, values = functions[:, is_seen], values[:count][is_seen]
        gram = functions.T @ (stiffness @ functions)
        # χφ can be flat, with no energy, on a pocket.
        sizes = np.maximum(1, stiffness.diagonal @ functions**2 / self._shift)
        gram[np.diag_indices_from(gram)] += 1e-14 * self._shift * sizes
        transform, kept = gram_schmidt(gram)
        if not settings.orthonormalize:
            transform = np.diag(np.diagonal(gram) ** -0.5)[:, kept]
        return LocalSpace(*place, functions[support] @ transform, values[kept])

    @property
    def _shift(self) -> float:
        """About the size of the lowest eigenvalues. It makes the singular stiffness regular."""
        if self.settings.weight == "gradient":
            return 1.0
        return float(((self.region.grid.coarse / self.region.operators.box.size) ** 2).sum())

    def _lowest(
        self, stiffness: np.ndarray, mass: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """With LLᵀ = A + shift · S, the lowest λ belong to the largest eigenvalues of L⁻¹SL⁻ᵀ."""
        if not len(mass):
            return np.empty(0), np.empty((0, 0))
        shifted = stiffness + self._shift * mass
        shifted[np.diag_indices_from(shifted)] *= 1 + 1e-14
        factor, failed = lapack.dpotrf(shifted, lower=1)
        if failed:
            raise RunError("A local problem is singular to rounding: lower the contrast of kappa.")
        inverse = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        values, vectors = self.eigen.largest(inverse @ mass @ inverse.T, count)
        kept = values > 1e-12 * values[0]
        return 1 / values[kept] - self._shift, inverse.T @ vectors[:, kept] / np.sqrt(values[kept])

    def _harmonic(
        self, coarse_node: int, patch: Patch, cells: list[CoarseCell], held: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Snapshots are harmonic extensions from ∂ω; only the inner cross is left to eliminate."""
        condenser, grid = self.condenser, self.region.grid
        skeletons = [self._place[cell.patch.unknowns[cell.skeleton]] for cell in cells]
        coordinate = condenser.coordinate[patch.unknowns]
        away = abs(coordinate - grid.index(coarse_node))
        is_far, is_far_around = away >= 1, np.minimum(away, grid.coarse - away) >= 1
        on_edge = np.where(
            grid.is_periodic, is_far_around, is_far | (coordinate % grid.coarse == 0)
        )
        is_data = on_edge.any(axis=1) | condenser.on_side[patch.unknowns] | patch.rim
        on_skeleton = np.zeros(len(held), bool)
        on_skeleton[np.concatenate(skeletons)] = True
        is_data &= on_skeleton
        pieces = label_pieces(patch.connectivity, len(held))
        if pieces.any() or not is_data.any():
            for piece in np.setdiff1d(pieces, pieces[is_data]):
                is_data[np.argmax(on_skeleton & (pieces == piece))] = True

        data, cross = np.flatnonzero(is_data & ~held), np.flatnonzero(on_skeleton & ~is_data)
        size, d = len(data) + len(cross), len(data)
        _check_dense(size)
        # Held unknowns get row -1, and so the zeros that end `traces`.
        row = np.full(len(held), -1)
        row[np.concatenate([data, cross])] = np.arange(size)
        stiffness, mass = np.zeros((size, size)), np.zeros((size, size))
        for cell, skeleton in zip(cells, skeletons, strict=True):
            _scatter(cell.stiffness, row[skeleton], stiffness)
            _scatter(cell.mass, row[skeleton], mass)

        inner = np.zeros((len(cross), d))
        if inner.size:
            inner = -np.linalg.inv(stiffness[d:, d:]) @ stiffness[d:, :d]
        weighted = mass[:, :d] + mass[:, d:] @ inner
        energy = stiffness[:d, :d] + stiffness[:d, d:] @ inner
        values, vectors = self._lowest(energy, weighted[:d] + inner.T @ weighted[d:], count)
        traces = np.vstack([vectors, inner @ vectors, np.zeros((1, len(values)))])
        modes = np.zeros((len(held), len(values)))
        for cell, skeleton in zip(cells, skeletons, strict=True):
            modes[self._place[cell.patch.unknowns]] = cell.extension @ traces[row[skeleton]]
        return values, modes

    def _randomized(
        self, coarse_node: int, patch: Patch, held: np.ndarray, count: int
    ) -> np.ndarray:
        """The constant and a few harmonic functions of the oversampled patch, restricted to ω."""
        region = self.region
        wide = region.patch(region.members(coarse_node))
        self._place[wide.unknowns] = np.arange(len(wide.unknowns))
        inside = self._place[patch.unknowns]
        wide_held = region.dirichlet[wide.unknowns] & held.any()
        wide.rim[self.condenser.on_side[wide.unknowns]] = True
        operator = LocalOperator(wide, region.diffusion[wide.members])
        solver = LocalSolver(operator, wide_held)
        snapshots = harmonic_snapshots(solver, wide_held, snapshot_count(count, operator))
        constant = ~np.isin(operator.pieces, operator.pieces[wide_held])
        return np.column_stack([constant, snapshots])[inside] * ~held[:, None]


def _check_dense(size: int) -> None:
    if size > _LARGEST_DENSE:
        raise InputError(
            f"A neighborhood has {size} snapshots, and the limit is {_LARGEST_DENSE}. "
            'Use more coarse cells, or snapshots = "randomized".'
        )
