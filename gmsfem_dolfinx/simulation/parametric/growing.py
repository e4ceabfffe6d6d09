"""Grow one basis for many media, from the samples that it serves worst.

Each round draws a few fresh samples, ranks them by the size of their fine residual, and estimates
the true error of the worst with the estimator of any run. If that is too large, the leading shapes
of the error join the basis: whole while there are few parameters and inputs, and otherwise cut into
local functions. A patch sees only the few parameters near it, so local functions need few rounds
however many parameters there are. The growth ends when several rounds in a row add nothing. Those
rounds are the check, since the basis has never seen their samples.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...accuracy.seeds import seed_functions
from ...accuracy.span import Span
from ...basis.functions import Functions
from ...basis.local_functions import LocalFunctions
from ...basis.localized import with_localized
from ...basis.settings import DEFAULT_TOLERANCE, BasisSettings
from ...coarse.space import CoarseSpace, Served
from ...parallel.clock import Clock
from ...parallel.progress import progress, without_progress
from ...problem.parameters import Values
from ..choice import start_of_localized
from ..control import ErrorControl
from ..discrete import DiscreteProblem
from ..local_basis import local_basis
from .family import Family
from .marching import Marcher
from .members import Ranges, drawn
from .projection import Projection

# More candidates find worse samples, but each costs a projection.
_CANDIDATES = 2
# The rounds in a row that have to add nothing. More make a surer check, at an estimate each.
_PASSES = 4
_MOST_ROUNDS = 60
# A sample passes below this share of the tolerance, which leaves room for those that were not
# tried.
_MARGIN = 0.75
# What is left of a sample's error once it is learnt, as a share of the tolerance. Less makes a
# larger basis, and more takes more rounds.
_LEFT = 0.3
# Beyond this many global functions, their dense products cost more than local functions do.
_MOST_GLOBAL = 250


def passes_needed(is_a_sum: bool) -> int:
    """How many fresh samples in a row must pass.

    It takes more if a parameter moves or bends the medium, since that can give new solutions
    anywhere in its range.
    """
    return _PASSES * (1 if is_a_sum else 3)


class Grower:
    """A basis of a family's own medium, which learns from samples. Every method is collective.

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
        start: Functions | None = None,
    ):
        self.family, self.settings = family, settings
        self.tolerance = settings.tolerance or DEFAULT_TOLERANCE
        self.functions = start if start and start.size else self._first_functions(variety)
        if self.functions.local:
            self.settings = self.functions.local.settings
        self._marcher = Marcher(self.tolerance / 20)

    def _first_functions(self, variety: float) -> Functions:
        home, settings = self.family.home, self.settings
        if settings.is_local:
            return local_basis(home.problem, home.space, settings, home.options, Clock()).functions
        control = self.family.control(self.tolerance)
        # Each input needs about eight functions in a run on one medium.
        likely = control.workload.inputs * (2 if home.grid.steady else 8) * variety
        is_large = likely > _MOST_GLOBAL or not home.costs.room_for_functions(
            int(likely), home.grid.steps
        )
        if settings.method == "auto" and is_large and (start := start_of_localized(home, settings)):
            return start
        self.settings = replace(self.settings, method="global")
        seeds = seed_functions(control.solver(), home.forcing, 0.1 * self.tolerance)
        control.release()
        return Functions(None, seeds)

    def basis(self, served: Served | None = None) -> CoarseSpace:
        space = self.family.space
        basis = CoarseSpace(self.functions.on(space), self.settings, Clock())
        basis.served = served
        return basis

    def learn(self, discrete: DiscreteProblem, may_add: bool = True) -> dict[str, float]:
        """A sample's errors on the basis as it was. If they are too large, the basis grows."""
        space, first = discrete.space, self.family.first_level
        control = ErrorControl(discrete, first, self.tolerance)
        moved = CoarseSpace(self.functions.on(space), self.settings, Clock())
        with without_progress():
            found, shapes, visible = control.error_shapes(moved, self.family.scheme, _LEFT / 2)
            worst = found.basis.promised(first)[:, 0]
            if may_add and worst.max() > _MARGIN * self.tolerance and shapes.shape[1]:
                self.functions = self._with(
                    moved.functions, shapes, visible, control.solver().shift
                )
        control.release()
        energy, l2, nodal, inflow, then = worst.tolist()
        return {"energy": max(energy, then), "l2": l2, "max": nodal, "inflow": inflow}

    def _with(
        self, moved: Functions, shapes: np.ndarray, visible: float, shift: float
    ) -> Functions:
        own, allowed = self.functions, _LEFT * self.tolerance
        if own.local and moved.local:
            local = with_localized(moved.local, shapes, shift, allowed, allowed * visible).local
            return Functions(
                LocalFunctions(own.local.region, own.local.settings, local), own.spanning
            )
        space = self.family.space
        span = Span(space, [space.M, self.family.home.fine_system.fixed_part], shift, shapes[:, :0])
        span.append(own.spanning.values)
        span.extend(shapes)
        return Functions(None, span.as_functions())

    def passes(self, errors: Mapping[str, float]) -> bool:
        return max(errors.values()) <= _MARGIN * self.tolerance

    def cover(self, ranges: Ranges, may_add: bool = True) -> Served:
        """Grow until fresh samples pass. Without `may_add`, only check as many."""
        random, streak = np.random.default_rng(0), list[dict[str, float]]()
        needed = passes_needed(self.family.is_summed(ranges))
        for done in range(_MOST_ROUNDS + needed):
            progress.get()("Samples for the basis", done, done + needed - len(streak))
            # The extremes are the hardest, so a streak has corners of the ranges first and third.
            shares = random.beta(0.5, 0.5, (_CANDIDATES, len(ranges)))
            shares = np.round(shares) if len(streak) in (0, 2) else shares
            samples = [drawn(ranges, one) for one in shares]
            is_growing = may_add and done < _MOST_ROUNDS
            errors = self.learn(self._worst(samples), is_growing)
            streak = [*streak, errors] if self.passes(errors) or not is_growing else []
            if len(streak) == needed:
                break
        progress.get()("Samples for the basis", done + 1, done + 1)
        worst = {norm: max(one[norm] for one in streak) for norm in streak[0]}
        return Served(dict(self.family.space.sampler.parameters), dict(ranges), worst, needed)

    def _worst(self, samples: Sequence[Values]) -> DiscreteProblem:
        worst, largest = None, -1.0
        with without_progress():
            for discrete in map(self.family.at, samples):
                if (size := self._residual(discrete)) > largest or worst is None:
                    worst, largest = discrete, size
        assert worst is not None
        return worst

    def _residual(self, discrete: DiscreteProblem) -> float:
        """The fine residual at a few levels, weighed by A's diagonal, against the energy of u."""
        space, grid = discrete.space, discrete.grid
        projection = Projection(discrete, self.functions.on(space))
        system = projection({})
        a = system.states(self._marcher(system))
        levels = np.unique(np.geomspace(self.family.first_level, grid.steps, 3).round().astype(int))
        u, rate = (
            projection.columns.prolong(one[levels].T.copy()) for one in (a, grid.derivative(a))
        )
        loads = [sum(terms.at(level) for terms in discrete.forcing.loads()) for level in levels]
        residual = (
            np.hstack(loads) - space.apply(space.stiffness, u) - space.apply(space.mass, rate)
        )
        for one in discrete.forcing.additions:
            residual -= one.apply(space, u) * one.change[levels]
        diagonal = np.where(space.free, space.diagonal(space.stiffness), np.inf)
        squares = space.comm.allreduce((1 / diagonal) @ residual**2)
        energies = space.norms(u)[1] ** 2
        return float((squares / np.maximum(energies, 1e-6 * energies.max() + 1e-300)).max())
