"""Estimate the error against the fine solution, and enrich a basis until it is small enough.

The error e obeys M e' + A e = r, with r the fine residual of the multiscale solution. In a mode
with A v = λ M v, step n adds φₙ(λ) rⁿ to e at the end time, where φₙ decays with the time left.
With ξ = s / (λ + s), which lies in (0, 1], (λ + s) φₙ is close to a polynomial in ξ. So
e ≈ Â⁻¹ Σ_k (s M Â⁻¹)^k r_k for a few weighted sums r_k of the residuals: sums that a coarse run
can collect, and solves that patches can do.
"""

from dataclasses import dataclass

import numpy as np

from ..basis.region import Region
from ..basis.residual import LocalErrors, Residuals, enriched, local_errors
from ..coarse.model import Model
from ..fine.elements import Elements
from ..parallel.collective import progress
from ..stepping.grid import TimeGrid
from ..stepping.linear import free_dropped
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
    """The unsplit solution on one basis, and its relative error in energy."""

    #: At the end time, a column per scenario.
    u: np.ndarray
    times: np.ndarray
    #: Indexed [time, scenario].
    errors: np.ndarray
    local: LocalErrors


def checked_levels(grid: TimeGrid, since: float | None) -> list[int]:
    """The levels at which the error is estimated: from `since` to the end, evenly in log t."""
    if since is None or grid.steady:
        return [grid.steps]
    first = int(np.clip(np.searchsorted(grid.times, since * (1 - 1e-9)), 1, grid.steps))
    count = 1 + int(np.ceil(np.log10(grid.steps / first) - 1e-9))
    return sorted({round(level) for level in np.geomspace(first, grid.steps, count)})


def _residual_weights(grid: TimeGrid, level: int) -> tuple[float, np.ndarray]:
    """For the error at `level`: the shift s, and each level's weight in each r_k."""
    if grid.steady:
        return 0.0, np.array([[0.0], [1.0]])
    shift = 2 / grid.times[level]
    rates, lengths = shift / _NODES - shift, grid.lengths[1 : level + 1, None]
    decay = np.exp(-np.cumsum(np.log1p(lengths * rates)[::-1], axis=0)[::-1])
    samples = np.zeros((grid.steps + 1, len(_NODES) + 1))
    samples[level, 0] = 1
    samples[1 : level + 1, 1:] = (rates + shift) * lengths * decay
    return shift, samples @ np.linalg.inv(np.vander([0, *_NODES], increasing=True)).T


def _state_weights(task: Task, weights: np.ndarray) -> np.ndarray:
    """The weights that the states have under A, under M, and under each part of A that varies."""
    varying = [one.change[:, None] * weights for one in task.forcing.transfer]
    return np.hstack([weights, task.grid.adjoint(weights), *varying])


def _stiffness_at(task: Task, region: Region, level: int) -> Elements:
    parts = [(one.side, one.mass.scaled(one.change[level])) for one in task.forcing.transfer]
    if not parts:
        return region.stiffness
    return region.stiffness + region.elements(task.space.on_all_cells(parts))


def _residual_sums(model: Model, weights: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Each r_k, from the sums of the states with the weights of `_state_weights`."""
    space, count = model.space, weights.shape[1]
    sums = np.empty((space.owned, count, states.shape[1]))
    for k, row in enumerate(weights.T):
        fields = model.trial.prolong(np.concatenate(states[k::count]).T)
        state, rate, *others = np.hsplit(fields, len(states) // count)
        sums[:, k] = sum(load.total(row @ load.weights) for load in model.fine_loads)
        sums[:, k] -= space.apply(space.stiffness, state) + space.apply(space.mass, rate)
        for change, other in zip(model.forcing.transfer, others, strict=True):
            sums[:, k] -= change.apply(space, other)
    return sums


def assess(
    task: Task, basis: Basis, scheme: Scheme, levels: list[int], propose: bool
) -> Assessment:
    """Run the unsplit scheme on the basis, and solve for its error patch by patch. Collective."""
    grid, report = task.grid, progress.get()
    scheme = choose_scheme(scheme if scheme == "bdf2" else "auto", basis)
    model, system = task.discretize(basis, scheme)
    march = task.march(model, system, scheme)
    shifts, weights = zip(*(_residual_weights(grid, level) for level in levels), strict=True)
    both = np.stack([_state_weights(task, w) for w in weights], axis=1)
    states, residuals = np.zeros((*both.shape[1:], *march.z.shape)), []
    for k, level in enumerate(levels):
        while march.level < level:
            march.step()
            states[k:] += both[march.level, k:, :, None, None] * march.z
            report("Trial run", march.level, grid.steps)
        march.watch()
        u = task.field(model, march)
        sums = _residual_sums(model, weights[k], states[k])
        stiffness = _stiffness_at(task, basis._spaces.region, level)
        residuals.append(Residuals(stiffness, shifts[k], sums, meaningful_norms(task.space, u)[1]))
    del march, system
    free_dropped(task.space.comm)
    local = local_errors(basis._spaces, residuals, propose)
    return Assessment(u, grid.times[levels], _SAFETY * np.sqrt(abs(local.squares)), local)


def meet_tolerance(
    task: Task, basis: Basis, scheme: Scheme, levels: list[int]
) -> tuple[Basis, Assessment, int]:
    """The basis, enriched as far as its tolerance needs or helps; its assessment; the rounds."""
    tolerance, space = basis.settings.tolerance, task.space
    assert tolerance is not None
    history: list[float] = []
    while True:
        assessment = assess(task, basis, scheme, levels, propose=True)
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
