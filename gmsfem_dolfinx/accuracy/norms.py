"""Norms of a trajectory at every level, and errors relative to the solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from ..coarse.observers import Observers
from ..fine.space import FineSpace
from ..fine.sparse import SparseMatrix
from ..fine.terms import dense, inner
from ..parallel.collective import reduce_array
from .reduction import Reduction
from .trajectory import Trajectory, times

#: Below this share of its peak in energy, u has decayed, and errors count against the peak alone.
DECAYED = 1e-3
# Below this share of its largest value, the start included, u is rounding.
_ROUNDING = 1e-10
# A Gram matrix gives no energy below this share of that of a rough field of the same size.
_GRAM_ROUNDING = 3e-8
# Inflows below this share of the flow within the domain are measured against that.
_TRICKLE = 1e-3
#: The rows of `Errors.promised` that are no norm of the whole run.
INFLOW, THEN = 3, 4


@dataclass(frozen=True)
class Scales:
    """What errors are divided by, per scenario. None of them is zero."""

    #: The largest energy norm and L2 norm after the start, and the range of u over all that time.
    energy: np.ndarray
    l2: np.ndarray
    range: np.ndarray
    #: Indexed [level, scenario]: the energy norm then, or its peak where u has decayed.
    energy_then: np.ndarray

    @classmethod
    def of(
        cls,
        space: FineSpace,
        l2: np.ndarray,
        energy: np.ndarray,
        bounds: np.ndarray,
        offset: np.ndarray,
        start: np.ndarray,
    ) -> "Scales":
        """The scales of a solution, kept above its rounding. Collective.

        Args:
            l2, energy: the norms of u, indexed [level, scenario].
            bounds: the lowest and the highest value of u less its `offset`.
            start: the largest absolute value of the initial state, less the offset.
        """
        noise = _ROUNDING * abs(bounds).max(axis=0) + 1e-14 * abs(offset) + 1e-150
        noise = np.maximum(noise, _ROUNDING * start)
        peak = np.maximum(energy.max(axis=0), noise * space.roughness)
        volume = space.comm.allreduce(space.l2_product.sums.sum())
        return cls(
            peak,
            np.maximum(l2.max(axis=0), 100 * noise * np.sqrt(volume)),
            np.maximum(bounds[1] - bounds[0], np.maximum(100 * noise, DECAYED * start)),
            np.where(
                energy > np.maximum(0.9 * DECAYED * peak, noise * space.roughness), energy, peak
            ),
        )

    def inflow(self, largest: np.ndarray) -> np.ndarray:
        """The scale of the inflows, from the `largest` of the run."""
        return np.maximum(largest, _TRICKLE * self.energy * (self.energy / self.range) + 1e-300)


@dataclass(frozen=True)
class Errors:
    """Relative errors per scenario, each at its worst level."""

    energy: np.ndarray
    l2: np.ndarray
    max: np.ndarray
    #: Against the largest inflow of the run.
    inflow: np.ndarray
    #: Indexed [level, scenario]: in energy, against the value then.
    then: np.ndarray

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    def times(self, energy: float, nodal: float) -> "Errors":
        """These errors, with those of energy and inflow times `energy`, and `max` times `nodal`.

        The L2 error takes the larger factor.
        """
        l2 = self.l2 * max(energy, nodal)
        return Errors(
            energy * self.energy, l2, nodal * self.max, energy * self.inflow, energy * self.then
        )

    def guarded(self) -> "Errors":
        """These errors, with the worst node's raised to at least a tenth of that in energy.

        Where they stand in for an unknown error, the worst node's can be low by chance.
        """
        return replace(self, max=np.maximum(self.max, 0.1 * self.energy))

    def at_least(self, floor: float) -> "Errors":
        return Errors(*(np.maximum(values, floor) for values in vars(self).values()))

    def promised(self, first_level: int) -> np.ndarray:
        """All that a tolerance bounds, indexed [measure, scenario], in the order of the fields."""
        then = self.then[first_level:].max(axis=0)
        return np.array([self.energy, self.l2, self.max, self.inflow, then])


class Meter:
    """Measures trajectories on the columns of a reduction. Every method is collective.

    Energy and L2 come from Gram matrices, and so are exact at every level. The worst node is sought
    at all levels among the nodes where a column peaks, and at a few levels among all nodes.

    Args:
        settle: for a steady state with floating pieces, shifts each to keep a given initial amount.
    """

    def __init__(
        self,
        reduction: Reduction,
        settle: Callable[[np.ndarray, np.ndarray], np.ndarray] | None,
    ):
        self.reduction, self.span, self.run = reduction, reduction.span, reduction.run
        self.lifted, self.space, self._settle = reduction.lifted, reduction.lifted.space, settle
        self._nodes, self._searched = np.empty(0, int), 0
        self._volume = self.space.comm.allreduce(self.space.l2_product.sums.sum())
        self._active = np.flatnonzero(self.space.valence)
        self._observers = Observers(self.lifted) if self.space.sides or self.space.bores else None
        if self._observers:
            self._coarse_rows = self._observers.rows(self.run.restrict) if self.run else None
        self._own_squares: dict[tuple[SparseMatrix, int], tuple[np.ndarray, np.ndarray]] = {}
        initial = self.lifted.forcing.initial
        largest = abs(initial.shapes).max(axis=0, initial=0)
        largest = reduce_array(self.space.comm, largest, MPI.MAX)[initial.column]
        self._start = np.bincount(
            initial.scenario, abs(initial.weights[0]) * largest, initial.scenarios
        )

    def norms(self, product: SparseMatrix, path: Trajectory) -> np.ndarray:
        """The norms of a trajectory in a `product`, indexed [level, scenario]."""
        image = times(path.a, self.span.gram[product])
        if path.z is None:
            return np.sqrt(abs(np.einsum("lsm,lsm->ls", image, path.a)))
        assert self.run is not None
        if (key := (product, id(path.z))) not in self._own_squares:
            self._own_squares[key] = path.z, self.run.squares(product, path.z)
        image += 2 * times(path.z, self.span.cross[product])
        return np.sqrt(abs(np.einsum("lsm,lsm->ls", image, path.a) + self._own_squares[key][1]))

    def fields(self, path: Trajectory, levels: np.ndarray, is_error: bool = True) -> np.ndarray:
        """A fine vector with a column per scenario, each at its own level."""
        each = levels, np.arange(len(levels))
        values = (path.a[each] @ self.span.values.T).T
        if path.z is not None:
            assert self.run is not None
            values += self.run.prolong(path.z[each])
        if self._settle:
            values += self._settle(values, self.lifted.forcing.initial.at(0) * (not is_error))
        return values

    def peak_energy(self) -> np.ndarray:
        """The largest energy norm of the present solution, or the rounding in a flat one."""
        space, u = self.space, self.reduction.solution()
        size = self.norms(space.l2_product, u).max(axis=0) / np.sqrt(self._volume)
        noise = _ROUNDING * np.maximum(size, self._start) + 1e-14 * abs(self.lifted.forcing.offset)
        peak = self.norms(space.energy_product, u).max(axis=0)
        return np.maximum(peak, (noise + 1e-150) * space.roughness)

    def worst_energy(self, earlier: np.ndarray) -> np.ndarray:
        """The largest energy norm of the change since the coefficients were `earlier`."""
        return self.norms(self.space.energy_product, self.reduction.since(earlier)).max(axis=0)

    def scales(self) -> tuple[Scales, np.ndarray]:
        """The scales of the present solution, and of its inflows."""
        space, u, offset = self.space, self.reduction.solution(), self.lifted.forcing.offset
        inflow, varying = self._inflows(u), self.norms(space.l2_product, u)
        energy = self._energies(u, varying)
        l2 = varying
        if offset.any():
            with_offset = Trajectory(u.a.copy(), u.z)
            with_offset.a[1:, :, 0] += offset
            l2 = self.norms(space.l2_product, with_offset)
        if self._settle:
            fields = self.fields(u, np.ones(len(offset), int), is_error=False)
            l2 = space.norms(fields + offset * (space.valence > 0)[:, None])[0][None]
        bounds = self._bounds(u, varying, energy)[0]
        scales = Scales.of(space, l2, energy, bounds, offset, self._start)
        return scales, scales.inflow(abs(inflow).max(axis=(0, 1), initial=0))

    def _energies(self, u: Trajectory, l2: np.ndarray) -> np.ndarray:
        """The energy norms of the solution, indexed [level, scenario].

        If u is nearly flat in stiff rock, its Gram matrix gives mostly rounding. The energy then
        comes from the fields at some levels, and is interpolated between them.
        """
        energy = self.norms(self.space.energy_product, u)
        limit = _GRAM_ROUNDING * self.space.roughness * l2 / np.sqrt(self._volume)
        is_lost = (energy < limit) & (limit > DECAYED * energy.max(axis=0))
        if is_lost.any():
            steps, count = len(energy) - 1, energy.shape[1]
            spaced = [*np.geomspace(1, steps, 12), *np.linspace(1, steps, 24)]
            levels = np.unique(np.round(spaced).astype(int))
            fields = (self.fields(u, np.full(count, level), is_error=False) for level in levels)
            exact = np.array([self.space.norms(field)[1] for field in fields])
            between = [np.interp(np.arange(steps + 1), levels, one) for one in exact.T]
            energy = np.where(is_lost, np.transpose(between), energy)
        return energy

    def errors_and_map(
        self, error: Trajectory, scales: Scales, flow: np.ndarray
    ) -> tuple[Errors, np.ndarray]:
        """The errors, and each node's worst error at the levels that were searched."""
        space = self.space
        energy, l2 = (self.norms(p, error) for p in (space.energy_product, space.l2_product))
        bounds, worst = self._bounds(error, l2, energy, is_error=True)
        if self._settle:
            l2 = space.norms(self.fields(error, np.ones(len(flow), int)))[0][None]
        inflow = self._inflows(error) - self._inflows(Trajectory(0 * error.a))
        errors = Errors(
            energy.max(axis=0) / scales.energy,
            l2.max(axis=0) / scales.l2,
            abs(bounds).max(axis=0) / scales.range,
            abs(inflow).max(axis=(0, 1), initial=0) / flow,
            energy / scales.energy_then,
        )
        return errors, worst / scales.range

    def _inflows(self, path: Trajectory) -> np.ndarray:
        """Indexed [side or well, level, scenario], of the known part plus the other columns."""
        if self._observers is None:
            return np.empty((0, *path.a.shape[:2]))
        span = self.span
        rows = self._observers.rows(partial(inner, self.space.comm, span.functions))
        readings = times(path.a[..., span.first :], dense(rows).T)
        if path.z is not None:
            readings += times(path.z, dense(self._coarse_rows).T)
        return self._observers.history(readings.transpose(0, 2, 1)).flows[:, 1:]

    def _bounds(
        self, path: Trajectory, l2: np.ndarray, energy: np.ndarray, is_error: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest value after the start, and the largest size seen at each node."""
        comm, (levels, scenarios, _) = self.space.comm, path.a.shape
        chosen = [l2.argmax(axis=0), *[energy.argmax(axis=0)] * (is_error or path.z is not None)]
        if path.z is None and not self._settle:
            highs, lows = self._at_peaks(path)
            chosen.append(1 + np.maximum(highs, -lows).argmax(axis=0))
            bounds = np.array([-lows.min(axis=0), highs.max(axis=0)])
        else:
            # The peaks say nothing of R z, so more levels are searched.
            spaced = np.geomspace(1, levels - 1, 8).round().astype(int)
            chosen += [np.full(scenarios, level) for level in spaced]
            bounds = np.full((2, scenarios), -np.inf)
        worst = np.zeros((scenarios, self.space.owned)).T
        for level in np.unique(np.maximum(chosen, 1), axis=0):
            values = self.fields(path, level, is_error)
            if is_error:
                np.maximum(worst, abs(values), out=worst)
            if len(self._active) < len(values):
                values = values[self._active]
            found = -values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
            bounds = np.maximum(bounds, found)
        return reduce_array(comm, bounds, MPI.MAX) * [[-1], [1]], worst

    def _at_peaks(self, path: Trajectory) -> tuple[np.ndarray, np.ndarray]:
        """The extremes of X a among the nodes where a column of X peaks, from level 1 on."""
        values, comm = self.span.values, self.space.comm
        new, self._searched = values.T[self._searched :], self.span.count
        for sign, find in ((1, np.argmax), (-1, np.argmin)) if len(new) else ():
            nodes = find(new, axis=1) if len(values) else np.empty(0, int)
            mine = sign * new[np.arange(len(new)), nodes] if len(nodes) else np.zeros(len(new))
            is_mine = (mine == reduce_array(comm, mine, MPI.MAX)) & (mine > 0)
            self._nodes = np.union1d(self._nodes, nodes[is_mine[: len(nodes)]])
        sampled = times(path.a[1:], values[self._nodes].T)
        highs, lows = sampled.max(axis=2, initial=-np.inf), sampled.min(axis=2, initial=np.inf)
        return reduce_array(comm, highs, MPI.MAX), reduce_array(comm, lows, MPI.MIN)
