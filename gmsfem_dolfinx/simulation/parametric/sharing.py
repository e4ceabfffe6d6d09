"""Decide whether many samples are solved sooner on one basis, and grow that basis."""

import math
from dataclasses import dataclass

from ...basis.settings import DEFAULT_TOLERANCE, BasisSettings
from ...coarse.space import CoarseSpace, Served
from ...parallel.clock import Clock
from ..basis import Basis
from ..choice import predictions
from .family import Family
from .growing import Grower, passes_needed
from .members import Ranges

# A round of growth takes as long as this many runs on global functions.
_RUNS_PER_ROUND = 3.0
# The share of such a run that a sample takes on a shared basis, and if it is projected again.
_SUMMED, _PROJECTED = 0.02, 0.5
# Seconds to set up a problem: in all, and per node.
_SETUP = 0.02, 1e-6


@dataclass(frozen=True)
class Prospects:
    """Likely seconds."""

    alone: float
    growing: float
    each: float

    def total(self, samples: int) -> float:
        return self.growing + samples * self.each


def prospects(
    family: Family, settings: BasisSettings, parameters: int, is_summed: bool
) -> Prospects:
    """Collective."""
    space = family.space
    control = family.control(settings.tolerance)
    seconds = predictions(control, CoarseSpace.empty(space, settings, Clock(), False))
    setup = _SETUP[0] + _SETUP[1] * space.size / space.comm.size
    run = min(seconds["global"], seconds.get("transient", math.inf)) + setup
    rounds = passes_needed(is_summed) + 2 + 3 * math.log2(1 + parameters)
    each = run * (_SUMMED if is_summed else _PROJECTED)
    return Prospects(min(seconds.values()) + setup, rounds * _RUNS_PER_ROUND * run, each)


def why_not_shared(family: Family) -> str:
    """What keeps the samples of a family from the small systems of `system.py`, if anything."""
    if not isinstance(family.settings.scheme, str) or family.settings.scheme == "corrected":
        return "a split or corrected scheme is asked for"
    return "a closed part of the domain has no level of its own" * bool(family.home.floating)


def shared_basis(
    family: Family, settings: BasisSettings, given: Basis | None, ranges: Ranges, checks: bool
) -> Basis:
    """A new basis for the ranges, or the `given` one with what it lacks. Collective."""
    functions = None
    if given is not None:
        given.space.check_fits(family.space)
        if given.ranges and not checks:
            return given
        functions = given.space.functions.on(family.space)
    grower = Grower(family, settings, (1 + len(ranges)) ** 1.5, functions)
    served = grower.cover(ranges, may_add=settings.tolerance is not None)
    return Basis(grower.basis(served))


def shortfall(served: Served, settings: BasisSettings) -> list[str]:
    """A warning if the basis's worst error is over its tolerance."""
    tolerance, worst = (
        settings.tolerance or DEFAULT_TOLERANCE,
        max(served.errors.values(), default=0),
    )
    cure = "Narrow the ranges" if settings.tolerance else "Give basis.tolerance in place of modes"
    return [
        f"On fresh samples the shared basis is off by up to {worst:.2g}, which is over "
        f"{tolerance:g}. "
        f'{cure}, or set basis.method = "fine".'
    ] * (worst > tolerance)
