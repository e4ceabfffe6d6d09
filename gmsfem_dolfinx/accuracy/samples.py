"""A few fine solves that show what a run's error looks like, whatever the rank of its residual."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..parallel.collective import reduce_array
from .directions import ShiftedSolver
from .norms import Scales
from .reduction import Reduction

# Random sums over the run, and single levels that stand out.
_TYPICAL, _OUTSTANDING = 8, 4
# Samples only have to show the error's shape.
_ACCURACY = 0.02


@dataclass(frozen=True)
class ErrorSamples:
    """Fields K⁻¹r, relative to the solution's peak in energy."""

    fields: np.ndarray
    #: Their size at a typical level or at the worst one found, in K and at the worst node.
    energy: float
    nodal: float
    #: The range of u in the units of `fields`.
    range: float

    def with_followers(self, solver: ShiftedSolver, count: int) -> np.ndarray:
        """The fields, and (K⁻¹sM)^k times the typical ones: what becomes of them in time."""
        space, chain = solver.space, [self.fields[:, :_TYPICAL]]
        for _ in range(count):
            loads = solver.shift * space.M(chain[-1]) * space.free[:, None]
            chain.append(solver(loads, _ACCURACY))
        return np.hstack([self.fields, *chain[1:]])


def sample_error(
    reduction: Reduction,
    solver: ShiftedSolver,
    scales: Scales,
    first_level: int,
    random: np.random.Generator,
) -> ErrorSamples:
    """Of the reduction's run. Collective.

    A short event hardly shows in a sum over all levels. But testing every level's residual with
    those sums' solutions brings it out, and the levels that stand out are then solved for alone.
    """
    comm, steps, count = solver.space.comm, reduction.grid.steps, reduction.scenarios
    weights = np.ones(steps + 1)
    weights[first_level:] = (scales.energy / scales.energy_then[first_level:]).max(axis=1)
    levels = random.standard_normal((steps + 1, _TYPICAL)) * weights[:, None] / np.sqrt(steps)
    scenarios = random.choice([-1, 1], (count, _TYPICAL)) / scales.energy[:, None] / np.sqrt(count)
    loads = reduction.residual_sums(levels, scenarios)
    typical = solver(loads, _ACCURACY)

    # The second kind of test sees tight rock.
    half = _TYPICAL // 2
    tests = np.hstack([typical[:, :half], loads[:, half:] * solver.weights[1][:, None] ** 2])
    tested = reduction.tested_residual(tests) * (weights[:, None] / scales.energy)[:, :, None]
    tested[0] = 0
    levels, scenarios = np.zeros((steps + 1, _OUTSTANDING)), np.zeros((count, _OUTSTANDING))
    for k in range(_OUTSTANDING):
        some = tested[:, :, half:] if k % 2 else tested[:, :, :half]
        level, scenario = np.unravel_index((some**2).sum(axis=2).argmax(), some.shape[:2])
        levels[level, k], scenarios[scenario, k] = weights[level], 1 / scales.energy[scenario]
        # The levels next to it are much the same.
        tested[max(level - 2, 0) : level + 3, scenario] = 0
    single = reduction.residual_sums(levels, scenarios)
    worst = solver(single, _ACCURACY)

    squares = [np.einsum("nb,nb->b", *pair) for pair in ((typical, loads), (worst, single))]
    energy = max(reduce_array(comm, squares[0]).mean(), reduce_array(comm, squares[1]).max())
    nodal = max(np.sqrt((typical**2).mean(axis=1).max(initial=0)), abs(worst).max(initial=0))
    return ErrorSamples(
        np.hstack([typical / np.sqrt(_TYPICAL), worst / np.sqrt(_OUTSTANDING)]),
        float(np.sqrt(abs(energy))),
        comm.allreduce(float(nodal), MPI.MAX),
        float((scales.range / scales.energy).min()),
    )
