"""Local spaces that know the time scale: `method = "transient"`.

Over a run of length T, the solution on an oversampled patch is close to a function that is
harmonic for Â = A + (2/T) M, plus responses to the loads inside the patch. The best few harmonic
functions φ have the largest ratio Â(χφ, χφ) / Â(φ, φ) (Babuška and Lipton's optimal local spaces).
Here they compete with the responses in a single eigenproblem: each candidate has a set energy on
the patch, and the leading principal directions of χ · candidates are kept. χ · 1 always comes
first, so that the space conserves mass.
"""

import os
import numpy as np
from scipy.linalg import block_diag

from .eigen import EigenSolver, settle
from .local import LocalOperator, LocalSolver, random_columns, whitening
P = lambda n, d: float(os.environ.get(n, d))
# The energy that a bubble, and the response to an uneven load, counts for against a harmonic.
_BUBBLE_WEIGHT, _LOAD_WEIGHT = P("WB", 1.0), P("WL", 3.0)
_MOST_LOADS = 3
# A load that differs from the bubble's by less than this share needs no response of its own.
_EVEN = 0.25
# Caps the ratio of functions with no energy of their own, such as a constant on a pocket.
_RATIO_FLOOR = 1e-4


def uneven_loads(loads: np.ndarray, bubble: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """The few loads on a patch that are far from multiples of the bubble's load.

    `volume` is the lumped mass, by which a load becomes a density.
    """
    densities, even = loads / np.sqrt(volume), bubble / np.sqrt(volume)
    sizes = np.linalg.norm(densities, axis=0)
    along = (even.T @ densities)[0] / max(np.linalg.norm(even), 1e-300)
    chosen = along**2 < (1 - _EVEN**2) * sizes**2
    densities = densities[:, chosen] / sizes[chosen]
    if densities.shape[1] > _MOST_LOADS:
        densities = densities @ np.linalg.eigh(densities.T @ densities)[1][:, -_MOST_LOADS:]
    return densities * np.sqrt(volume)


def harmonic_snapshots(
    operator: LocalOperator, inner: LocalSolver, held: np.ndarray, chi: np.ndarray, count: int
) -> np.ndarray:
    """Harmonic functions, zero at `held` nodes, that nearly span the best ones.

    They start as responses to random fluxes through the rim. Unlike random values there, these
    bring out the functions that are flat along channels, whatever the contrast.
    """
    rim = operator.patch.rim & ~held
    if not rim.any():
        return np.empty((operator.size, 0))
    outer = LocalSolver(operator, held)
    count = min(count, np.count_nonzero(rim))
    fluxes = np.zeros((operator.size, count))
    fluxes[rim] = random_columns(np.count_nonzero(rim), count) * np.sqrt(operator.diagonal[rim, None])
    snapshots = outer.solve(fluxes)
    anchors = outer.anchors[rim[outer.anchors]]
    for _ in range(int(P("Q", 1))):
        # A step of subspace iteration for the ratio; the difference is the harmonic part.
        snapshots = np.linalg.qr(snapshots)[0]
        loads = chi * (operator @ (chi * snapshots))
        snapshots = outer.solve(loads) - inner.solve(loads)
    if len(anchors):
        # A spring hides the constant on its piece from the iteration.
        pulls = np.zeros((operator.size, len(anchors)))
        pulls[anchors, np.arange(len(anchors))] = 1
        snapshots = np.hstack([outer.solve(pulls), snapshots])
    return _independent(snapshots)


def _independent(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span, less those that rounding alone sets apart."""
    sizes = np.linalg.norm(columns, axis=0)
    q, r = np.linalg.qr(columns[:, sizes > 0] / sizes[sizes > 0])
    directions, values, _ = np.linalg.svd(r, full_matrices=False)
    return q @ directions[:, values > 1e-11]


def _responses(
    inner: LocalSolver, shifted_mass: LocalOperator | None, loads: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """w₁ = Â⁻¹ load, scaled to the weights, and w₂ = Â⁻¹ sM w₁, … which follow it in time."""
    first = inner.solve(loads)
    energy = (first * loads).sum(axis=0)
    chain = [first[:, energy > 0] * weights[energy > 0] / np.sqrt(energy[energy > 0])]
    for _ in range(int(P("CH", 2)) if shifted_mass is not None else 0):
        chain.append(P("G", 1) * inner.solve(shifted_mass @ chain[-1]))
    return np.hstack(chain)


def transient_functions(
    operator: LocalOperator,
    shifted_mass: LocalOperator | None,
    chi: np.ndarray,
    held: np.ndarray,
    bubble: np.ndarray,
    loads: np.ndarray,
    count: int,
    eigen: EigenSolver,
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` Â-orthonormal functions on the patch, and the eigenvalue of each."""
    chi = chi[:, None]
    inner = LocalSolver(operator, operator.patch.rim | held)
    snapshots = harmonic_snapshots(operator, inner, held, chi, int(P("NS", 8 * -(-(count + 3) // 8))))
    weights = np.array([_BUBBLE_WEIGHT] + [_LOAD_WEIGHT] * loads.shape[1])
    responses = _responses(inner, shifted_mass, np.hstack([bubble, loads]), weights)
    # Near a Dirichlet side the lifting carries the constant, but not on pieces apart from it.
    constant = ~np.isin(operator.pieces, operator.pieces[held]) if held.any() else ~held

    candidates = chi * np.hstack([constant[:, None], snapshots, responses])
    gram = candidates.T @ (operator @ candidates)
    harmonic = slice(1, 1 + snapshots.shape[1])
    energy = snapshots.T @ (operator @ snapshots) + _RATIO_FLOOR * gram[harmonic, harmonic]
    scaled = block_diag(np.empty((1, 0)), whitening(energy), np.eye(responses.shape[1]))
    first = np.empty((len(gram), 0))
    if gram[0, 0] > 0:
        first = np.eye(len(gram), 1) / np.sqrt(gram[0, 0])
        scaled -= first @ (first.T @ gram @ scaled)

    values, vectors = eigen.largest(scaled.T @ gram @ scaled, count - first.shape[1])
    kept = values > 1e-10
    functions = candidates @ np.hstack([first, scaled @ vectors[:, kept] / np.sqrt(values[kept])])
    functions[held] = 0
    settle(values[kept], functions[:, first.shape[1] :], random_columns(len(chi), 8))
    return functions[:, :count], np.concatenate([[np.inf] * first.shape[1], values[kept]])[:count]
