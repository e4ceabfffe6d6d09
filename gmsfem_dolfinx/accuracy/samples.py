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
from ..basis.krylov.span import Tests
from ..parallel.collective import reduce_array
from ..tolerances import FAR_OFF
from .norms import ErrorNorms
from .scales import Errors, Scales

# Random sums over the run, single levels that stand out, and sums that change slowly in time.
_TYPICAL, _OUTSTANDING, _LASTING = 6, 3, 3
# The fields of each pass through the time scales. The frontal factor solves for eight at once.
_ABREAST = 8
# Samples only have to show the error's shape.
_ACCURACY = 0.02
# The global functions' share in the first histories, against that of the residual.
_OF_GLOBAL = 0.25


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


class Sampler:
    """Samples the error of the run that some `norms` measure. Every method is collective."""

    def __init__(self, norms: ErrorNorms, scales: Scales, first_level: int, random: Generator):
        self._norms, self._scales, self._random = norms, scales, random
        self._krylov, self._solver, steps = (
            norms.krylov,
            norms.krylov.solver,
            norms.krylov.grid.steps,
        )
        self._weights = np.ones(steps + 1)
        self._weights[first_level:] = (scales.energy / scales.energy_by_level[first_level:]).max(
            axis=1
        )
        # Constant over the whole run, over its first tenth, and over its first hundredth.
        self._lasting = np.arange(steps + 1)[:, None] <= np.ceil(steps * 0.1 ** np.arange(_LASTING))

    def _noise(self, count: int) -> np.ndarray:
        noise = self._random.standard_normal((len(self._weights), count))
        return noise * self._weights[:, None] / np.sqrt(len(noise) - 1)

    def _sums(self, levels: np.ndarray) -> np.ndarray:
        count = self._krylov.scenarios
        signs = self._random.choice([-1, 1], (count, levels.shape[1]))
        return self._krylov.residual_sums(levels, signs / self._scales.energy[:, None] / count**0.5)

    def samples(self, marches: bool) -> ErrorSamples:
        """K⁻¹r is about the error that fades within a few steps.

        A small residual that lasts builds up a much larger one, which only a march on the samples
        shows. If it `marches`, they join the run's global functions.
        """
        krylov, solver, scales, weights = self._krylov, self._solver, self._scales, self._weights
        comm, peaks, count = solver.operators.comm, scales.energy, krylov.scenarios
        loads = self._sums(np.hstack([self._noise(_TYPICAL), self._lasting][: 1 + marches]))
        first = solver(loads, _ACCURACY)
        typical, loads = first[:, :_TYPICAL], loads[:, :_TYPICAL]
        span, fields = float((scales.range / peaks).min()), [typical / np.sqrt(_TYPICAL)]
        energy = float(np.sqrt(abs(comm.allreduce(np.vdot(typical.T, loads.T)) / _TYPICAL)))
        nodal = np.sqrt(comm.allreduce((typical**2).mean(axis=1).max(initial=0), MPI.MAX))
        if energy > FAR_OFF:
            # Such a run cannot tell at which levels u is small.
            self._weights = np.ones(len(weights))
            return ErrorSamples(fields[0], energy, float(nodal), span, None)
        tests = typical, loads * solver.weights[1][:, None] ** 2
        loads = _outstanding(krylov, tests, weights[:, None] / peaks)
        if marches:
            krylov.add(first)
            loads = np.vstack([loads.T, self._sums(self._lasting).T]).T
        second = solver(loads, _ACCURACY)
        worst, seen = second[:, :_OUTSTANDING], None
        fields.append(worst / np.sqrt(_OUTSTANDING))
        squares = reduce_array(comm, np.einsum("nb,nb->b", worst, loads[:, :_OUTSTANDING]))
        if marches:
            krylov.add(second)
            error, signs = krylov.since(), self._random.choice([-1, 1], count) / peaks / count**0.5
            for level in self._lasting.sum(axis=0) - 1:
                field = self._norms.fields(error, np.full(count, level)) @ signs[:, None]
                fields.append(field * weights[level] if level == len(weights) - 1 else field)
            seen = self._norms.errors_and_map(error, scales)[0]
        energy = max(energy, float(np.sqrt(abs(squares).max())))
        nodal = comm.allreduce(float(max(nodal, abs(worst).max(initial=0))), MPI.MAX)
        return ErrorSamples(np.vstack([one.T for one in fields]).T, energy, nodal, span, seen)

    def histories(self, depth: int, size: float) -> np.ndarray:
        """Fields like those that the residual causes at all time scales, with this `size` in all.

        With S = K⁻¹sM, they follow Chebyshev's recurrence x⁺ = 2 (2S − 1) x − x⁻ + K⁻¹r, which lets
        neither fast nor slow modes fade. Each pass takes new sums r, so each field is a new mixture
        of the inputs too.
        """
        solver, operators = self._solver, self._solver.operators
        lasting = 3 * self._lasting / self._lasting.sum(axis=0)
        noise = [self._noise(_ABREAST - _LASTING) for _ in range(depth)]
        levels = np.hstack([np.hstack([one, lasting]) for one in noise])
        found, last, older = self._sums(levels), None, None
        if size > FAR_OFF:
            found += self._loads_of_global(found.shape[1], _OF_GLOBAL * size)
        for first in range(0, found.shape[1], _ABREAST):
            # The recurrence is that of K x. Each x then takes the place of its sums.
            x = found[:, first : first + _ABREAST]
            loads = x.copy("F") if last is None else x + last
            solved = solver(loads, _ACCURACY)
            squares = reduce_array(operators.comm, np.einsum("nb,nb->b", solved, loads))
            np.multiply(solved, size / np.sqrt(found.shape[1] * abs(squares) + 1e-300), out=x)
            if first + _ABREAST < found.shape[1]:
                last = operators.M(solved)
                last[~operators.free] = 0
                last *= 2 * solver.shift
                last -= loads
                last *= 2
                last, older = last if older is None else np.subtract(last, older, out=last), loads
        return found

    def _loads_of_global(self, count: int, size: float) -> np.ndarray:
        """sM times random sums of the run's global functions, which have about this size.

        Their histories are what the probes and the flows respond to. With those in the space, an
        output's error is the product of two small ones, which mostly saves two rounds.
        """
        assert self._krylov.run is not None
        values, operators = self._krylov.run.space.spanning.values, self._solver.operators
        sums = self._random.standard_normal((values.shape[1], count))
        sums *= size * self._solver.shift / np.sqrt(max(len(sums), 1))
        return (operators.M(values) * operators.free[:, None]) @ sums


def _outstanding(
    krylov: KrylovSpace, tests: tuple[np.ndarray, np.ndarray], weights: np.ndarray
) -> np.ndarray:
    """The residuals of the levels that stand out, times `weights`[level, scenario].

    A short event hardly shows in a sum over all levels. But testing each level's residual with the
    sums' solutions brings it out. The second kind of test sees tight rock.
    """
    half = _TYPICAL // 2
    vectors = np.vstack([tests[0].T[:half], tests[1].T[half:]]).T
    tested = krylov.tested_residual(Tests(krylov.span, vectors))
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
