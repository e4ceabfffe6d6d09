"""Grow one basis for many media, from the samples that it serves worst.

Each round draws a few fresh samples, ranks them by the size of their fine residual, and estimates
the true error of the worst with the estimator of any run. If that is too large, the leading shapes
of the error join the basis: whole while there are few parameters and inputs, and otherwise cut into
local functions. A patch sees only the few parameters near it, so local functions need few rounds
however many parameters there are. The growth ends when several rounds in a row add nothing. Those
rounds are the check, since the basis has never seen their samples. This is a greedy method with
random training sets, as that of Cohen, Dahmen, DeVore and Nichols (2020).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from ..accuracy.growth import Finding, grow
from ..accuracy.seeds import with_background
from ..algebra.linear import free_dropped
from ..basis.krylov.functions import Lack
from ..basis.krylov.space import metric_of
from ..basis.local.build import first_localized
from ..basis.methods import AUTO, FINE, GLOBAL, LOCALIZED, TRANSIENT, method_of
from ..basis.settings import BasisSettings, ParameterCoverage
from ..basis.space import CoarseSpace
from ..model.fine import FineModel
from ..parallel.progress import progress, without_progress
from ..problem.parameters import Values, values_of
from ..simulation.choice import predictions
from ..tolerances import DEFAULT_TOLERANCE, PASSES, SAMPLE_MARGIN, SAMPLE_SOLVE
from .family import Family
from .members import Ranges, drawn
from .projection import Projection
from .samples import states_of

# More candidates find worse samples, but each costs a projection.
_CANDIDATES = 2
_MOST_ROUNDS = 60
# What is left of a sample's error once it is learnt, as a share of the tolerance. Less makes a
# larger basis, and more takes more rounds.
_LEFT = 0.3
# Beyond this many global functions, their dense products cost more than local functions do.
_MOST_GLOBAL = 250
# A round of growth takes as long as this many runs on global functions.
_RUNS_PER_ROUND = 3.0

# The share of such a run that a sample takes on a shared basis, and if it is projected again and
# has its error estimated.
_SUMMED, _PROJECTED = 0.02, 1.2

# Seconds to set up a problem: in all, and per node.
_SETUP = 0.02, 1e-6


def passes_needed(is_a_sum: bool) -> int:
    """How many fresh samples in a row must pass.

    It takes more if a parameter moves or bends the medium, since that can give new solutions
    anywhere in its range.
    """
    return PASSES * (1 if is_a_sum else 3)


class Grower:
    """A basis for a family, and the `Estimator` of its errors on samples. Methods are collective.

    Args:
        settings: resolved ones. With "auto", the kind of functions suits the `variety`.
        variety: about how many media's solutions it takes to span those of all samples.
        start: functions to go on from.
    """

    def __init__(
        self,
        family: Family,
        settings: BasisSettings,
        variety: float,
        start: CoarseSpace | None = None,
    ):
        self.family, self.settings = family, settings
        self.tolerance = settings.tolerance or DEFAULT_TOLERANCE
        kept = start.on(family.operators) if start and start.size else None
        self.space = kept or with_background(family.home, self._first_space(variety))
        self.method = TRANSIENT if self.space.local else GLOBAL

    def _first_space(self, variety: float) -> CoarseSpace:
        home, settings, method = self.family.home, self.settings, method_of(self.settings)
        space = method.build(home.discretization, settings, home.options)
        control = self.family.control(self.tolerance)
        if space.size:
            return space
        # Each input needs about eight functions in a run on one medium.
        likely = int(control.workload.inputs * (2 if home.grid.steady else 8) * variety)
        has_room = home.costs.room_for_functions(likely, home.grid.steps)
        wants_local = method is AUTO and (likely > _MOST_GLOBAL or not has_room)
        # No local solve grows with the width of the coarse cells, so those are twice the default.
        wide = [(count + 1) // 2 for count in settings.coarse or ()]
        cut = LOCALIZED.for_cutting(control.workload, settings, wide)
        if wants_local and (start := first_localized(home.operators, cut)):
            return start
        self.settings = replace(settings, method=GLOBAL.name)
        space = GLOBAL.start(control.workload, space, settings)
        home.release_solver()
        return space

    def estimate(self, model: FineModel, space: CoarseSpace) -> Finding:
        """A sample's errors, and the leading shapes of them."""
        free_dropped(space.comm)
        first, space = self.family.first_level, space.on(model.operators)
        with without_progress():
            found, estimator = self.family.control(self.tolerance, model).measure(space)
        energy, l2, nodal, outputs, by_level = promised = found.basis.promised(first)[:, 0]

        def lack() -> Lack:
            scales, shift = estimator.norms.scales(), estimator.krylov.solver.shift
            sizes = np.full(len(scales.energy_by_level), scales.energy[0])
            sizes[first:] = scales.energy_by_level[first:, 0]
            # An error that is small in energy may still be large at one unknown or in an output.
            shown = np.clip(max(energy, by_level) / max(promised.max(), 1e-300), 0.01, 1)
            spare, span = _LEFT * self.tolerance, scales.range[0] / (shown * scales.energy[0])
            shapes = estimator.krylov.leading_shapes(shown * sizes, spare / 2)
            return Lack(shapes, shift, metric_of(self.family.home, shift), (spare, spare * span))

        # Stored bases have the error of the outputs under the name "inflow".
        errors = {"energy": max(energy, by_level), "l2": l2, "max": nodal, "inflow": outputs}
        by_norm = {norm: float(one) for norm, one in errors.items()}
        return Finding(space, promised.max(), lack, by_norm)

    def _grow(self, models: Any, share: float, rounds: int, passes: int) -> list[dict[str, float]]:
        """Until so many models in a row are within a `share` of the tolerance; their errors."""
        tolerance = share * self.tolerance
        space, passed = grow(models, self.space, self.method, self, tolerance, rounds, passes)
        self.space = space.on(self.family.operators)
        return passed

    def learn(self, samples: Sequence[Values]) -> bool:
        """Add what the space lacks for each of some samples, and say if that was nothing."""
        models, wanted = map(self.family.at, samples), len(samples)
        return len(self._grow(lambda *_: next(models), SAMPLE_MARGIN, wanted, wanted)) == wanted

    def cover(self, ranges: Ranges, may_add: bool = True) -> ParameterCoverage:
        """Grow until fresh samples pass. Without `may_add`, only check as many."""
        random, report, passed = np.random.default_rng(0), progress.get(), list[dict[str, float]]()
        needed, done = passes_needed(self.family.is_summed(ranges)), count()

        def hardest(space: CoarseSpace, streak: int) -> FineModel:
            streak, rounds = streak + len(passed), next(done)
            report("Samples for the basis", rounds, rounds + needed - streak)
            # The extremes are the hardest, so a streak has corners of the ranges first and third.
            shares = random.beta(0.5, 0.5, (_CANDIDATES, len(ranges)))
            shares = np.round(shares) if streak in (0, 2) else shares
            samples = (drawn(ranges, one) for one in shares)
            with without_progress():
                return max(map(self.family.at, samples), key=partial(self._residual, space))

        passed = self._grow(hardest, SAMPLE_MARGIN, _MOST_ROUNDS * may_add, needed)
        if missing := needed - len(passed):
            passed = passed + self._grow(hardest, math.inf, missing, missing)
        report("Samples for the basis", rounds := next(done), rounds)
        worst = {norm: max(one[norm] for one in passed) for norm in passed[0]}
        home = values_of(self.family.discretization.parameters)
        return ParameterCoverage(home, dict(ranges), worst, needed)

    def _residual(self, space: CoarseSpace, fine: FineModel) -> float:
        """The fine residual at a few levels, weighed by A's diagonal, against the energy of u."""
        operators, grid, unknowns = fine.operators, fine.grid, fine.operators.unknowns
        projection = Projection(fine, space.on(operators))
        z = states_of(model := projection({}), self.family.scheme, SAMPLE_SOLVE * self.tolerance)
        a = model.lifting.known.rows(slice(None))[:, 0] + model.space.prolong(z[:, 0].T).T
        levels = np.unique(np.geomspace(self.family.first_level, grid.steps, 3).round().astype(int))
        u = projection.columns.prolong(a[levels].T.copy())
        if grid.is_exact:
            rates = model.lifting.known_rates.rows(slice(None))[:, 0]  # type: ignore[union-attr]
            rates += model.space.prolong(z[:, 2].T).T
        else:
            rates = grid.derivative(a)
        rate = projection.columns.prolong(rates[levels].T.copy())
        loads = fine.forcing.loads()
        residual = np.hstack([sum(terms.at(level) for terms in loads) for level in levels])
        residual -= unknowns.apply(operators.stiffness, u) + unknowns.apply(operators.mass, rate)
        for one in fine.forcing.additions:
            residual -= one.matrix(u) * one.change[levels]
        diagonal = np.where(operators.free, unknowns.diagonal(operators.stiffness), np.inf)
        squares = operators.comm.allreduce((1 / diagonal) @ residual**2)
        energies = operators.norms(u)[1] ** 2
        return float((squares / np.maximum(energies, 1e-6 * energies.max() + 1e-300)).max())


def likely_ratio(family: Family, settings: BasisSettings, ranges: Ranges, samples: int) -> float:
    """The likely time on one basis, with its growth, over that of separate solves. Collective."""
    seconds = predictions(family.control(settings.tolerance), family.open_basis)
    is_summed = family.is_summed(ranges)
    setup = _SETUP[0] + _SETUP[1] * family.home.costs.share
    run = min(time for name, time in seconds.items() if name != FINE.name) + setup
    rounds = passes_needed(is_summed) + 2 + 3 * math.log2(1 + len(ranges))
    shared = run * (rounds * _RUNS_PER_ROUND + samples * (_SUMMED if is_summed else _PROJECTED))
    return shared / (samples * (min(seconds.values()) + setup))


def why_not_shared(family: Family) -> str:
    """What keeps the samples of a family from sharing a basis, if anything."""
    if family.needs_blocks:
        return "a split or corrected scheme is asked for"
    return "a closed part of the domain has no level of its own" * bool(family.home.floating)


def shortfall(coverage: ParameterCoverage, settings: BasisSettings) -> list[str]:
    """A warning if the basis's worst error is over its tolerance."""
    tolerance = settings.tolerance or DEFAULT_TOLERANCE
    worst = max(coverage.errors.values(), default=0)
    cure = "Narrow the ranges" if settings.tolerance else "Give basis.tolerance in place of modes"
    message = f"On fresh samples the shared basis is off by up to {worst:.2g}, which is over"
    return [f'{message} {tolerance:g}. {cure}, or set basis.method = "fine".'] * (worst > tolerance)
