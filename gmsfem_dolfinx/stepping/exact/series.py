"""Integrate a large system to a set accuracy, by a series in one long backward Euler step.

Let E be a step of the fixed length γ, which moves the polynomial of the data on too. It maps the
decay rates from 0 to ∞ onto the interval from 1 to 0. So any response of the system is close to a
short sum of Chebyshev polynomials in E, for all rates at once (Saff, Schönhage and Varga, 1975).
Each term costs one solve. The same terms serve all levels from an *anchor* on, for as long as the
data stay one polynomial. Their coefficients are fitted on scalar equations, with known answers.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
import scipy.linalg
import scipy.special

from ...algebra.time_grid import TimeGrid
from ...model.model import Model
from ...tolerances import DECAYED, EXACT
from ..implicit import ImplicitStepper
from ..stepper import Stepper
from .modal import integrate, switches_of

#: An anchor serves up to this many times its first step. A wider range would need more terms.
REACH = 32
# The lengths γ differ by this factor, so that few factors are needed.
_RUNG = 4.0
_MOST_TERMS = 80
# The scalar equations, by their eigenvalue under E. They crowd at both ends, as the errors do.
_SCALARS = np.cos(np.linspace(0, np.pi / 2, 128)) ** 2
# The equation with no decay is the mass balance, so it is fitted this much more closely.
_BALANCE = 1e5
# After an impulse, most of the change can be over before the first level. The error counts against
# what is left, so it must be this much smaller.
_AFTER_SHOCK = 1e-4
# Data that go on as the same polynomial do so up to this share of their size.
_SAME = 1e-12

type _Map = Callable[[np.ndarray], np.ndarray]


def _terms(solve: _Map, mass: _Map, impulse: np.ndarray, loads: np.ndarray) -> Iterator[np.ndarray]:
    """T_k(2E − 1) E applied to a state of zero, for the load Σ_p loads[p] (t/γ)^p / (γ p!)."""
    count, flat = len(loads), loads.reshape(len(loads), -1)
    moved = np.triu(np.ones((count, count)))

    def load(mixture: np.ndarray) -> np.ndarray:
        return (mixture[0] @ flat).reshape(impulse.shape)

    # Beside each term stands the combination of the loads that its own polynomial has.
    older = last = solve(impulse + load(moved)), moved
    factor = 1
    while True:
        yield last[0]
        stepped = solve(mass(last[0]) + load(moved @ last[1])), moved @ last[1]
        x, mixture = (
            factor * (2 * new - own) - (factor - 1) * old
            for new, own, old in zip(stepped, last, older, strict=True)
        )
        older, last, factor = last, (x, mixture), 2


@lru_cache
def _scalar_terms(powers: int) -> np.ndarray:
    """Indexed [term, kind of load, equation], with γ = 1. The first kind is the impulse."""
    units = np.eye(1 + powers)[:, :, None] * np.ones(len(_SCALARS))
    terms = _terms(lambda x: x, _SCALARS.__mul__, units[0], units[1:])
    return np.array([*islice(terms, _MOST_TERMS)])


def _shifted(powers: int, start: float, length: float) -> np.ndarray:
    """The matrix that takes the coefficients of p(t) to those of p(start + length · t)."""
    own, old = np.ogrid[:powers, :powers]
    return scipy.special.comb(old, own) * start ** np.maximum(old - own, 0) * length**own


@lru_cache(4096)
def _fitted(before: float, length: float, powers: int, accuracy: float) -> np.ndarray:
    """The coefficients of the terms for a step's state, its mean and its rate.

    The step begins the time `before` after the anchor. Both times are in units of γ.
    """
    spans, end = np.array([before, length][not before :]), before + length
    loads = np.zeros((len(spans), 1 + powers, 1 + powers, len(_SCALARS)))
    loads[0, 0, 0] = 1 / spans[0]
    for step, (start, span) in enumerate(zip(np.cumsum(spans) - spans, spans, strict=True)):
        shifted = _shifted(powers, start, span) / scipy.special.factorial(np.arange(powers))
        loads[step, 1:, 1:] = shifted[:, :, None]
    wanted = integrate(loads, spans, _SCALARS, 1 - _SCALARS, 0 * loads[0, 0])[-1]
    wanted = wanted.reshape(3, 1 + powers, -1) * np.array([1, 1, end])[:, None, None]
    # A load's error counts against its own response, and an impulse's against that with no decay.
    weights = 1 / np.vstack([np.ones(len(_SCALARS)), wanted[0, 1:]])
    weights[:, 0] *= min(_BALANCE, accuracy / 1e-13)
    terms = (_scalar_terms(powers) * weights).reshape(_MOST_TERMS, -1).T
    wanted = (wanted * weights).reshape(3, -1).T
    for most in min(round(3 * math.log(1 / accuracy)), _MOST_TERMS), _MOST_TERMS:
        q, r = np.linalg.qr(terms[:, :most])
        along, left = q.T @ wanted, np.empty((most, 3, len(q)))
        np.cumsum(along[:, :, None] * q.T[:, None], axis=0, out=left)
        errors = abs(left - wanted.T).reshape(most, -1).max(axis=1)
        if errors.min() <= accuracy:
            break
    # Rounding can stop a cubic load's fit short of the accuracy, at about 1e-8 for the tightest.
    count = 1 + int(np.argmax(errors <= max(accuracy, errors.min())))
    found = scipy.linalg.solve_triangular(r[:count, :count], along[:count]).T
    return found / [[1], [1], [end]]


def likely_solves(grid: TimeGrid, accuracy: float) -> int:
    """Those of a march on the grid, with steps or with the series."""
    if not grid.is_exact:
        return grid.steps
    first = math.log(grid.duration / grid.shortest / (1 + len(grid.restarts))) / math.log(REACH)
    anchors = math.ceil(max(first, 0) + 1 + len(grid.restarts))
    return math.ceil(2.3 * math.log(1 / accuracy)) * (
        grid.steps if grid.formula.points > 2 else anchors
    )


def anchors_of(model: Model) -> np.ndarray:
    """For each level, the earlier one that its series starts from."""
    grid, breaks = model.grid, switches_of(model)
    ratios = grid.lengths[2:] / grid.lengths[1:-1]
    for load in model.loads:
        moments = getattr(load, "moments", None)
        if moments is None:
            breaks[:] = True
            continue
        powers = moments.shape[1] - 1
        continued = _shifted(powers, 1.0, 1.0) @ moments[1:-1, 1:]
        continued *= (ratios[:, None] ** np.arange(powers))[:, :, None]
        rounding = _SAME * abs(moments[:, 1:]).max(axis=(0, 1))
        breaks[2:] |= (abs(moments[2:, 1:] - continued) > rounding).any(axis=(1, 2))
        breaks[2:] |= (abs(moments[2:, 0]) > rounding).any(axis=1)
    anchors, times, anchor = np.zeros(grid.steps + 1, int), grid.times.tolist(), 0
    for level, is_break in enumerate(breaks.tolist()[2:], 2):
        if is_break or times[level] - times[anchor] > REACH * (times[anchor + 1] - times[anchor]):
            anchor = level - 1
        anchors[level] = anchor
    return anchors


class SeriesStepper(Stepper):
    """Its error is at most the share `accuracy` of the change from each anchor."""

    def __init__(self, model: Model, accuracy: float):
        self.model, grid = model, model.grid
        self._accuracies = np.full(grid.steps + 1, accuracy)
        for load in model.loads:
            if (moments := getattr(load, "moments", None)) is not None:
                is_shock = abs(moments[:, 0]) > DECAYED * abs(moments).max(axis=(0, 1))
                self._accuracies[is_shock.any(axis=1)] = max(_AFTER_SHOCK * accuracy, EXACT)
        self._anchors = anchors = anchors_of(model)
        # The terms are fewest if the times are about as many γ as the accuracy has powers of e.
        last = np.searchsorted(anchors, anchors, "right") - 1
        spans = np.sqrt(grid.lengths[anchors + 1] * (grid.times[last] - grid.times[anchors]))
        firsts = np.unique(anchors) + 1
        typical = np.sort(spans[firsts])[len(firsts) // 2]
        rungs = np.floor(np.log(spans / typical) / math.log(_RUNG) + 0.5 - 1e-9)
        self._poles = typical * _RUNG**rungs / math.log(1 / accuracy)
        long_steps = Model(
            TimeGrid(grid.times, self._poles[1:]), model.matrices, model.loads, model.changes
        )
        solves = math.ceil(likely_solves(grid, accuracy) / grid.steps)
        self._factors, self._anchor = ImplicitStepper(long_steps, grid.steps, solves), -1

    def _begin(self, anchor: int, z: np.ndarray, level: int) -> None:
        """Start the series for the change from the state z at an anchor."""
        model, pole, length = self.model, self._poles[level], self.model.grid.lengths[anchor + 1]
        moments = sum(one.moments_at(slice(anchor + 1, anchor + 2))[0] for one in model.loads)
        moments[1] -= model.matrices.stiffness(z, model.weights(level))
        powers = np.arange(len(moments) - 1)
        factors = pole * scipy.special.factorial(powers) * (pole / length) ** powers
        # The last factor is to be freed before the next is made.
        self._coming: Iterator[np.ndarray] = iter(())
        solve, loads = self._factors.solver(level)[0], moments[1:] * factors[:, None, None]
        self._coming = _terms(solve, model.matrices.mass, length * moments[0], loads)
        # Rows that are never written take no memory.
        self._found, self._count = np.empty((_MOST_TERMS, z.size)), 0
        self._anchor, self._powers = anchor, len(powers)

    def __call__(self, level: int, z: np.ndarray, last: np.ndarray) -> np.ndarray:
        grid, pole = self.model.grid, self._poles[level]
        # A resumed run may have had other levels, and then goes on from where it is.
        if not self._anchors[level] <= self.memory.get("anchor", -1) < level:
            self.memory = {"anchor": level - 1, "anchor_state": z}
        anchor, start = int(self.memory["anchor"]), self.memory["anchor_state"]
        if anchor != self._anchor:
            self._begin(anchor, start, level)
        times = grid.lengths[anchor + 1 : level].sum() / pole, grid.lengths[level] / pole
        before, length = (float(f"{time:.13g}") for time in times)
        coefficients = _fitted(before, length, self._powers, self._accuracies[anchor + 1])
        while self._count < coefficients.shape[1]:
            self._found[self._count] = next(self._coming).ravel()
            self._count += 1
        change, mean, rate = (coefficients @ self._found[: coefficients.shape[1]]).reshape(
            3, *z.shape
        )
        self.within = start + mean, rate / pole
        return start - z + change
