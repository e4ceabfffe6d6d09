"""Sample a run's error with a fixed number of fine solves, however many inputs the run has.

Let rⁿ be the run's fine residual at level n, and K = A + sM. A sample is K⁻¹ Σ_n w_n rⁿ. Random
weights w show the error at a typical level, a single level shows a short event, and constant
weights show what builds up slowly. The samples show the error's shape and its rough size. They are
no bound, so `sampled.py` calibrates them against the change from round to round.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.random import Generator

from ..basis.krylov.space import KrylovSpace
from ..model.fine_matrices import ShiftedSolver
from ..parallel.collective import reduce_array
from ..tolerances import FAR_OFF
from .norms import ErrorNorms
from .scales import Errors, Scales

# Random sums over the run, single levels that stand out, and sums that change slowly in time.
_TYPICAL, _OUTSTANDING, _LASTING = 6, 3, 3
# Samples only have to show the error's shape.
_ACCURACY = 0.02


@dataclass(frozen=True)
class ErrorSamples:
    """Fields like the error, relative to the solution's peak in energy."""

    fields: np.ndarray
    #: The size of K⁻¹r at a typical level or at the worst one found: in K, and at the worst node.
    energy: float
    nodal: float
    #: The range of u in the units of `fields`.
    range: float
    #: The part of the error that the fields can represent, marched through the whole run.
    #: It is left out for a run that is far off.
    seen: Errors | None

    def with_followers(self, solver: ShiftedSolver, count: int) -> np.ndarray:
        """The fields, and (K⁻¹sM)^k times the typical ones: what becomes of them in time."""
        operators, chain = solver.operators, [self.fields[:, :_TYPICAL]]
        for _ in range(count):
            loads = solver.shift * operators.M(chain[-1]) * operators.free[:, None]
            chain.append(solver(loads, _ACCURACY))
        return np.hstack([self.fields, *chain[1:]])


def sample_error(
    norms: ErrorNorms, scales: Scales, first_level: int, random: Generator
) -> ErrorSamples:
    """Sample the error of a run, and add the samples to its global functions. Collective.

    K⁻¹r is about the error that fades within a few steps. A small residual that lasts builds up a
    much larger one, which only a march on the samples shows.
    """
    krylov, solver = norms.krylov, norms.krylov.solver
    comm, peaks = solver.operators.comm, scales.energy
    steps, count = krylov.grid.steps, krylov.scenarios
    weights = np.ones(steps + 1)
    weights[first_level:] = (peaks / scales.energy_by_level[first_level:]).max(axis=1)

    def sums(levels: np.ndarray) -> np.ndarray:
        signs = random.choice([-1, 1], (count, levels.shape[1]))
        return krylov.residual_sums(levels, signs / peaks[:, None] / np.sqrt(count))

    noise = random.standard_normal((steps + 1, _TYPICAL)) * weights[:, None] / np.sqrt(steps)
    # Constant over the whole run, over its first tenth, and over its first hundredth.
    lasting = np.arange(steps + 1)[:, None] <= np.ceil(steps * 0.1 ** np.arange(_LASTING))
    loads = sums(np.hstack([noise, lasting]))
    first = solver(loads, _ACCURACY)
    typical, loads = first[:, :_TYPICAL], loads[:, :_TYPICAL]
    span = float((scales.range / peaks).min())
    energy = float(np.sqrt(abs(comm.allreduce(np.vdot(typical.T, loads.T)) / _TYPICAL)))
    nodal = np.sqrt(comm.allreduce((typical**2).mean(axis=1).max(initial=0), MPI.MAX))
    if energy > FAR_OFF:
        return ErrorSamples(typical / np.sqrt(_TYPICAL), energy, float(nodal), span, None)
    tests = typical, loads * solver.weights[1][:, None] ** 2
    single = _outstanding(krylov, tests, weights[:, None] / peaks)
    krylov.add(first)
    second = solver(np.hstack([single, sums(lasting)]), _ACCURACY)
    krylov.add(second)

    worst = second[:, :_OUTSTANDING]
    squares = reduce_array(comm, np.einsum("nb,nb->b", worst, single))
    error = krylov.since()
    signs = random.choice([-1, 1], count) / peaks / np.sqrt(count)
    marched = [norms.fields(error, np.full(count, level)) @ signs for level in lasting.sum(0) - 1]
    marched[0] *= weights[-1]
    return ErrorSamples(
        np.column_stack([typical / np.sqrt(_TYPICAL), worst / np.sqrt(_OUTSTANDING), *marched]),
        max(energy, float(np.sqrt(abs(squares).max()))),
        comm.allreduce(float(max(nodal, abs(worst).max(initial=0))), MPI.MAX),
        span,
        norms.errors_and_map(error, scales)[0],
    )


def _outstanding(
    krylov: KrylovSpace, tests: tuple[np.ndarray, np.ndarray], weights: np.ndarray
) -> np.ndarray:
    """The residuals of the levels that stand out, times `weights`[level, scenario].

    A short event hardly shows in a sum over all levels. But testing each level's residual with the
    sums' solutions brings it out. The second kind of test sees tight rock.
    """
    half = _TYPICAL // 2
    tested = krylov.tested_residual(np.hstack([tests[0][:, :half], tests[1][:, half:]]))
    tested *= weights[:, :, None]
    tested[0] = 0
    levels, scenarios = (np.zeros((length, _OUTSTANDING)) for length in weights.shape)
    for k in range(_OUTSTANDING):
        some = tested[:, :, half:] if k % 2 else tested[:, :, :half]
        level, scenario = np.unravel_index((some**2).sum(axis=2).argmax(), weights.shape)
        levels[level, k], scenarios[scenario, k] = weights[level, scenario], 1
        # The levels next to it are much the same.
        tested[max(level - 2, 0) : level + 3, scenario] = 0
    return krylov.residual_sums(levels, scenarios)
