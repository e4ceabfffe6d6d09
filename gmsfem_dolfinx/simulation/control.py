"""Estimate the error against the fine solution, and enrich a basis until it is small enough.

The error e obeys M e' + A e = r, with r the fine residual of the multiscale solution. In a mode
with A v = λ M v, step n adds φₙ(λ) rⁿ to e at the end time, where φₙ decays with the time left.
With ξ = s / (λ + s), which lies in (0, 1], (λ + s) φₙ is close to a polynomial in ξ. So
e ≈ Â⁻¹ Σ_k (s M Â⁻¹)^k r_k for a few weighted sums r_k of the residuals: sums that a coarse run
can collect, and solves that patches can do.
"""

from dataclasses import dataclass

import numpy as np

from ..basis.residual import LocalErrors, enriched, local_errors
from ..parallel.collective import progress, reduce_array
from ..stepping.grid import TimeGrid
from ..stepping.schemes import Scheme
from .basis import Basis
from .clock import Clock
from .solution import meaningful_norms
from .systems import choose_scheme
from .task import Task

# Where the polynomial in ξ is exact, besides ξ = 0.
_NODES = np.array([0.25, 0.6, 1.0])
# Local solves miss the part of the error that reaches past a patch; see docs/accuracy.md.
_SAFETY = 1.1
_MOST_ROUNDS = 20
# A basis beyond this share of the fine unknowns has lost its purpose.
_LARGEST_SHARE = 0.6


@dataclass(frozen=True)
class Assessment:
    """The unsplit solution on one basis at the end time, and its error. Columns are scenarios."""

    u: np.ndarray
    norms: np.ndarray
    errors: np.ndarray
    local: LocalErrors


def _residual_weights(grid: TimeGrid, shift: float) -> np.ndarray:
    """The weight of each level's residual in each sum r_k."""
    if grid.steady:
        return np.array([[0.0], [1.0]])
    rates = shift / _NODES - shift
    lengths = grid.lengths[1:, None]
    decay = np.exp(-np.cumsum(np.log1p(lengths * rates)[::-1], axis=0)[::-1])
    samples = np.zeros((grid.steps + 1, len(_NODES) + 1))
    samples[-1, 0] = 1
    samples[1:, 1:] = (rates + shift) * lengths * decay
    return samples @ np.linalg.inv(np.vander([0, *_NODES], increasing=True)).T


def assess(task: Task, basis: Basis, scheme: Scheme, propose: bool) -> Assessment:
    """Run the unsplit scheme on the basis, and solve for its error patch by patch. Collective."""
    space, grid = task.space, task.grid
    scheme = choose_scheme(scheme if scheme == "bdf2" or grid.steady else "auto", basis)
    model, system = task.discretize(basis, scheme)
    march = task.march(model, system, scheme)
    shift = 2 / grid.end if grid.end else 0.0
    weights = _residual_weights(grid, shift)
    both = np.hstack([weights, grid.adjoint(weights)])
    sums, report = np.zeros((both.shape[1], *march.z.shape)), progress.get()
    while march.level < grid.steps:
        march.step()
        sums += both[march.level, :, None, None] * march.z
        report("Trial run", march.level, grid.steps)
    march.watch()
    u = task.field(model, march)
    del march, system

    load, count = model.fine_load, weights.shape[1]
    residuals = np.empty((space.owned, count, u.shape[1]))
    for k, total in enumerate(weights.T @ load.weights):
        state, rate = np.hsplit(model.trial.prolong(np.vstack([sums[k], sums[count + k]]).T), 2)
        residuals[:, k] = load.shapes @ load.coefficients(total).T
        residuals[:, k] -= space.apply(space.stiffness, state) + space.apply(space.mass, rate)

    norms = meaningful_norms(space, u)[1]
    local = local_errors(basis._spaces, residuals, shift, norms, propose)
    errors = _SAFETY * np.sqrt(np.maximum(reduce_array(space.comm, local.squares.sum(axis=0)), 0))
    return Assessment(u, norms, errors / norms, local)


def meet_tolerance(task: Task, basis: Basis, scheme: Scheme) -> tuple[Basis, Assessment, int]:
    """The basis, enriched as far as its tolerance needs or helps; its assessment; the rounds."""
    tolerance, space = basis.settings.tolerance, task.space
    assert tolerance is not None
    history: list[float] = []
    while True:
        assessment = assess(task, basis, scheme, propose=True)
        error = space.comm.bcast(float(assessment.errors.max()))
        history.append(error)
        stalled = len(history) > 3 and error > 0.8 * history[-4]
        too_large = basis.size > _LARGEST_SHARE * space.size
        if error <= tolerance or stalled or too_large or len(history) > _MOST_ROUNDS:
            return basis, assessment, len(history)
        # Leave alone the neighborhoods that together hold a small part of what is allowed.
        share = 1 - max(0.3 * (tolerance / error) ** 2, 0.005)
        spaces = enriched(basis._spaces, assessment.local, share)
        if spaces.size == basis.size:
            return basis, assessment, len(history)
        del assessment
        basis = Basis(spaces, Clock(**basis.seconds))
