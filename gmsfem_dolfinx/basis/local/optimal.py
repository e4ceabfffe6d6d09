"""Optimal local spaces on one patch.

Over a run of length T, the solution on an oversampled patch is close to a function that is
harmonic for Â = A + (2/T) M, plus responses to the loads inside the patch. The best few harmonic
functions φ have the largest ratio Â(χφ, χφ) / Â(φ, φ) (Babuška and Lipton, 2011).
Here they compete with the responses in a single eigenproblem: each candidate has a set energy on
the patch, and the leading principal directions of χ · candidates are kept. χ · 1 always comes
first, so that the space conserves mass.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ...algebra.orthonormal import leading_directions, whitening
from ...parallel.simd import LANES
from .eigen import EigenSolver, settle
from .patches import LocalOperator, LocalSolver, random_columns

# The size that a response counts for against a harmonic function: to a well or a boundary load,
# to any other load, and in addition where storage outweighs diffusion.
_SHARP_WEIGHT, _EVEN_WEIGHT, _SLOW_WEIGHT = 3.0, 0.25, 4.0
# More loads serve patches with several wells better, but each takes a local solve.
_MOST_LOADS = 3
# A load that differs from the bubble's by less than this share needs no response of its own.
_EVEN = 0.25
# Above this contrast on a patch, snapshots are orthonormalized first, at the cost of a QR.
_MILD_CONTRAST = 1e4
# Rim unknowns within this factor in stiffness share their snapshots. A lower one costs more solves.
_GRADE = 5e3
# Caps the ratio of functions with no energy of their own, such as a constant on a pocket.
_RATIO_FLOOR = 1e-4


def uneven_loads(
    loads: np.ndarray, bubble: np.ndarray, volume: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bubble's load, the few loads that are far from multiples of it, and which are sharp.

    `volume` is the lumped mass, by which a load becomes a density.
    """
    densities, even = loads / np.sqrt(volume), bubble / np.sqrt(volume)
    sizes = np.linalg.norm(densities, axis=0)
    along = (even.T @ densities)[0] / max(np.linalg.norm(even), 1e-300)
    chosen = along**2 < (1 - _EVEN**2) * sizes**2
    densities = densities[:, chosen] / sizes[chosen]
    if densities.shape[1] > _MOST_LOADS:
        # Loads that lie apart are equally large. This keeps rounding from choosing among them.
        densities *= 1 - 1e-6 * np.arange(densities.shape[1])
        densities = densities @ np.linalg.eigh(densities.T @ densities)[1][:, -_MOST_LOADS:]
    loads = densities * np.sqrt(volume)
    covered = abs(loads).sum(axis=0) ** 2 / (volume.sum() * (densities**2).sum(axis=0))
    return np.hstack([bubble, loads]), np.append(False, covered < 0.1)


def snapshot_count(modes: int, operator: LocalOperator) -> int:
    """How many snapshots it takes to find the modes: more in 3D, where eigenvalues fall slowly."""
    wanted = modes + 3 if operator.patch.dim == 2 else 2 * modes + 4
    return LANES * -(-wanted // LANES)


def harmonic_snapshots(solver: LocalSolver, held: np.ndarray, count: int) -> np.ndarray:
    """Harmonic functions, zero at `held` unknowns, that nearly span the best ones.

    They are responses to random fluxes through the rim. Unlike random values there, these bring
    out smooth functions, and those that are flat along channels whatever the contrast.

    Each grade of stiffness on the rim gets `count` snapshots of its own. A snapshot with equal
    energy in sand and in clay is larger in the clay by the root of the contrast. The modes would
    inherit that mixture, and a solution that uses them for the sand would be far off in the clay.
    """
    operator = solver.operator
    rim = np.flatnonzero(operator.patch.rim & ~held)
    # A spring hides the constant on its piece, so it gets a pull of its own.
    anchors = solver.anchors[operator.patch.rim[solver.anchors]]
    count = min(max(count - len(anchors), count - 1), len(rim) - len(anchors))
    if count + len(anchors) == 0:
        return np.zeros((operator.size, 0))
    sizes = np.sqrt(operator.diagonal[rim])
    grades, parts = np.log(sizes.max() / sizes) // np.log(np.sqrt(_GRADE)), []
    for grade in np.unique(grades):
        unknowns, scale = rim[grades == grade], sizes[grades == grade, None]
        parts.append(np.zeros((operator.size, min(count, len(unknowns)))))
        parts[-1][unknowns] = random_columns(len(unknowns), parts[-1].shape[1]) * scale
    pulls = np.zeros((operator.size, len(anchors)))
    pulls[anchors, np.arange(len(anchors))] = sizes.max()
    parts[0] = np.hstack([parts[0], pulls])
    snapshots = solver.solve(np.hstack(parts))
    if operator.diagonal.max() < _MILD_CONTRAST * operator.diagonal.min():
        return snapshots
    # One channel's response would otherwise drown all else in the Gram matrices.
    by_grade = np.hsplit(snapshots, np.cumsum([part.shape[1] for part in parts])[:-1])
    units = (one / np.linalg.norm(one, axis=0) for one in by_grade if one.size)
    directions = [leading_directions(MPI.COMM_SELF, one, 1e-11) for one in units]
    return np.hstack(directions) * ~held[:, None]


def _responses(
    solve: Callable[[np.ndarray], np.ndarray],
    operator: LocalOperator,
    shifted_mass: LocalOperator | None,
    loads: np.ndarray,
    sharp: np.ndarray,
    length: int,
) -> np.ndarray:
    """w₁ = Â⁻¹ load, and w₂ = Â⁻¹ sM w₁, … which follow it in time; scaled by their importance."""
    first = solve(loads)
    energy = np.einsum("ij,ij->j", first, operator @ first)
    # In a closed patch the response to an even load is flat, and may be all rounding.
    kept = energy > 1e-14 * (operator.diagonal @ first**2)
    chain = [first[:, kept] / np.sqrt(energy[kept])]
    weights = np.where(sharp, _SHARP_WEIGHT, _EVEN_WEIGHT)[kept]
    if shifted_mass is not None and kept.any():
        stored = shifted_mass @ chain[0]
        # The slower diffusion is against the run, the more of the solution is such responses.
        slowness = abs(np.einsum("ij,ij->j", stored, chain[0]))
        weights += _SLOW_WEIGHT * np.sqrt(slowness)
        chain.append(solve(stored))
        while len(chain) < length:
            # Laguerre's recurrence, as plain powers soon look alike.
            chain.append(0.7 * (chain[-1] - 2 * solve(shifted_mass @ chain[-1])))
    return np.hstack([link * weights for link in chain])


def local_candidates(
    operator: LocalOperator,
    shifted_mass: LocalOperator | None,
    held: np.ndarray,
    loads: np.ndarray,
    sharp: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Harmonic snapshots followed by responses to `loads`, and the snapshots' Gram matrix in Â."""
    solver = LocalSolver(operator, held)
    snapshots = harmonic_snapshots(solver, held, snapshot_count(count, operator))
    image = operator @ snapshots
    energy = snapshots.T @ image
    white = whitening(energy + 1e-14 * np.diag(operator.diagonal @ snapshots**2))

    def solve(right: np.ndarray) -> np.ndarray:
        # Less its harmonic part, a response is nearly the one with zero values on the rim.
        response = solver.solve(right)
        return response - snapshots @ (white @ (white.T @ (image.T @ response)))

    length = min(max(count // 2, 2), 6)
    responses = _responses(solve, operator, shifted_mass, loads, sharp, length)
    return np.hstack([snapshots, responses]), energy


def principal_functions(
    operator: LocalOperator,
    chi: np.ndarray,
    held: np.ndarray,
    candidates: np.ndarray,
    energy: np.ndarray,
    count: int,
    eigen: EigenSolver,
) -> tuple[np.ndarray, np.ndarray]:
    """χ · 1 and the principal directions of χ · candidates, Â-orthonormal, with their eigenvalues.

    The first candidates, whose Gram matrix is `energy`, count as their span's unit ball.
    """
    # Near a Dirichlet side the lifting carries the constant, but not on pieces apart from it.
    constant = ~np.isin(operator.pieces, operator.pieces[held]) if held.any() else ~held
    columns = np.column_stack([constant, candidates])
    columns *= chi[:, None]
    gram = columns.T @ (operator @ columns)
    ball = slice(1, 1 + len(energy))
    white = whitening(energy + _RATIO_FLOOR * gram[ball, ball])
    scaled = np.hstack([np.eye(len(gram))[:, ball] @ white, np.eye(len(gram))[:, ball.stop :]])
    first = np.empty((len(gram), 0))
    if gram[0, 0] > 0:
        first = np.eye(len(gram), 1) / np.sqrt(gram[0, 0])
        scaled -= first @ (first.T @ gram @ scaled)

    values, vectors = eigen.largest(scaled.T @ gram @ scaled, count - first.shape[1])
    kept = values > 1e-10
    functions = columns @ np.hstack([first, scaled @ vectors[:, kept] / np.sqrt(values[kept])])
    settle(values[kept], functions[:, first.shape[1] :], random_columns(len(chi), 8))
    return functions[:, :count], np.concatenate([[np.inf] * first.shape[1], values[kept]])[:count]
