"""Norms of a trajectory at every level, and from those its errors relative to the solution."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra.sparse import Product
from ..algebra.terms import add_product, dense, inner, times
from ..algebra.time_grid import Course
from ..basis.krylov.space import KrylovSpace
from ..basis.krylov.trajectory import Trajectory
from ..model.outputs import History, Outputs
from ..model.sizes import noise_of
from ..parallel.collective import reduce_array
from ..tolerances import DECAYED
from .scales import Errors, Extent, Scales, energy_scales

# A Gram matrix gives no energy below this share of that of a rough field of the same size.
_GRAM_ROUNDING = 3e-8
_FIELDS_AT_ONCE = 12


class ErrorNorms:
    """Measures trajectories on the columns of a `KrylovSpace`. Every method is collective.

    Energy and L2 come from Gram matrices, and so are exact at every level. The worst node is sought
    at all levels among the unknowns where a column peaks, and at a few levels among all unknowns.
    """

    def __init__(self, krylov: KrylovSpace):
        self.krylov, self.span, self.run = krylov, krylov.span, krylov.run
        self.lifting, self.operators, model = krylov.lifting, krylov.operators, krylov.model
        self._settle = model.floating.offsets if model.floating and model.grid.steady else None
        self._peaks, self._searched, comm = np.empty(0, int), 0, self.operators.comm
        self._volume = comm.allreduce(self.operators.l2_product.sums.sum())
        has_outputs = self.operators.labels or self.operators.gauges.shape[1]
        self._outputs = Outputs(self.lifting) if has_outputs else None
        if self._outputs:
            self._coarse_rows = self._outputs.rows(self.run.restrict) if self.run else None
        #: The outputs' rows for G, with the number of columns that they were made for.
        self._rows: tuple[int, Any] = -1, None
        self._own_squares: dict[tuple[Product, int], tuple[np.ndarray, np.ndarray]] = {}
        initial = model.forcing.initial
        largest = reduce_array(comm, abs(initial.shapes).max(axis=0, initial=0), MPI.MAX)
        sizes = abs(initial.weights[0]) * largest[initial.column]
        self._start = np.bincount(initial.scenario, sizes, initial.scenarios)
        self._with_initial: dict[Product, tuple[np.ndarray, ...]] = {}

    def norms(self, product: Product, path: Trajectory) -> np.ndarray:
        """The norms of a trajectory in a `product`, indexed [level, scenario]."""
        image = times(path.a, self.span.gram[product])
        if path.z is None:
            return np.sqrt(abs(np.einsum("lsm,lsm->ls", image, path.a)))
        assert self.run is not None
        if (key := (product, id(path.z))) not in self._own_squares:
            self._own_squares[key] = path.z, self.run.squares(product, path.z)
        image += 2 * times(path.z, self.span.cross[product])
        return np.sqrt(abs(np.einsum("lsm,lsm->ls", image, path.a) + self._own_squares[key][1]))

    def _changes(self, product: Product, u: Trajectory, norms: np.ndarray) -> np.ndarray:
        """The norms of u − u₀, from the `norms` of the solution u."""
        if not self._start.any():
            return norms
        initial, comm = self.lifting.forcing.initial, self.operators.comm
        if product not in self._with_initial:
            image = product(start := initial.at(0))
            square = reduce_array(comm, np.einsum("ns,ns->s", start, image))
            coarse = self.run.restrict(image) if self.run else image[:0]
            self._with_initial[product] = image, square, coarse, image[:0]
        image, square, coarse, cross = self._with_initial[product]
        cross = np.vstack([cross, inner(comm, self.span.values[:, len(cross) :], image)])
        self._with_initial[product] = image, square, coarse, cross
        mixed = np.einsum("lsm,ms->ls", u.a, cross)
        if u.z is not None:
            mixed += np.einsum("lsm,ms->ls", u.z, coarse)
        changes = np.sqrt(abs(norms**2 - 2 * mixed + square))
        changes[0] = 0
        return changes

    def fields(self, path: Trajectory, levels: np.ndarray, is_error: bool = True) -> np.ndarray:
        """A fine vector with a column per scenario, each at its own level.

        If `levels` has several rows, their fine vectors stand side by side.
        """
        each, count = (levels, np.arange(levels.shape[-1])), levels.size
        a = path.a[each].reshape(count, -1)
        if path.z is None:
            values = (a @ self.span.values.T).T
        else:
            assert self.run is not None
            values = self.run.prolong(path.z[each].reshape(count, -1))
            values = add_product(values, self.span.values, a.T)
        if self._settle:
            values += self._settle(values, self.lifting.forcing.initial.at(0) * (not is_error))
        return values

    def _each_field(
        self, path: Trajectory, levels: np.ndarray, is_error: bool
    ) -> Iterator[np.ndarray]:
        """The `fields` for each row of levels. Several at once take hardly longer than one."""
        rows = max(_FIELDS_AT_ONCE // levels.shape[1], 1)
        for some in np.split(levels, range(rows, len(levels), rows)):
            yield from np.hsplit(self.fields(path, some, is_error), len(some))

    def rough_energy_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """A quick look at the scales `energy` and `energy_by_level` of the present solution."""
        operators, u = self.operators, self.krylov.solution()
        size = self.norms(operators.l2_product, u).max(axis=0) / np.sqrt(self._volume)
        noise = noise_of(np.maximum(size, self._start), self.lifting.forcing.offset)
        energy, change = self.norms(operators.energy_product, u), None
        if not self.krylov.grid.steady:
            change = self._changes(operators.energy_product, u, energy)
        return energy_scales(energy, change, noise * operators.roughness)

    def worst_energy(self, earlier: Course) -> np.ndarray:
        """The largest energy norm of the change since the coefficients were `earlier`."""
        return self.norms(self.operators.energy_product, self.krylov.since(earlier)).max(axis=0)

    def scales(self) -> Scales:
        """The scales of the present solution."""
        operators, u, forcing = self.operators, self.krylov.solution(), self.lifting.forcing
        offset, products = forcing.offset, (operators.l2_product, operators.energy_product)
        varying, rough = (self.norms(product, u) for product in products)
        l2, energy = varying, self._energies(u, rough, varying)
        if offset.any():
            with_offset = Trajectory(u.a.copy(), u.z)
            with_offset.a[1:, :, 0] += offset
            l2 = self.norms(operators.l2_product, with_offset)
        if self._settle:
            fields = self.fields(u, np.ones(len(offset), int), is_error=False)
            l2 = operators.norms(fields + offset * operators.active[:, None])[0][None]
        own = Extent(l2, energy, self._bounds(u, varying, energy)[0])
        change = None if self.krylov.grid.steady else own._replace(l2=varying)
        if change and self._start.any():
            start, l2 = forcing.initial.at(0), self._changes(products[0], u, varying)
            energy = self._energies(u, self._changes(products[1], u, rough), varying, start)
            change = Extent(l2, energy, self._bounds(u, l2, energy, less=start)[0])
        return Scales.of(operators, own, offset, self._start, change, self._history(u))

    def _energies(
        self, u: Trajectory, energy: np.ndarray, l2: np.ndarray, less: Any = 0.0
    ) -> np.ndarray:
        """Mend the `energy` norms of the solution u `less` a fine vector.

        If u is nearly flat in stiff rock, its Gram matrix gives mostly rounding. The energy then
        comes from the fields at some levels, and is interpolated between them.
        """
        limit = _GRAM_ROUNDING * self.operators.roughness * l2 / np.sqrt(self._volume)
        is_lost = (energy < limit) & (limit > DECAYED * energy.max(axis=0))
        if is_lost.any():
            steps, count = len(energy) - 1, energy.shape[1]
            spaced = [*np.geomspace(1, steps, 12), *np.linspace(1, steps, 24)]
            levels, exact = np.unique(np.round(spaced).astype(int)), energy.copy()
            for level in levels[is_lost[levels].any(axis=1)]:
                field = self.fields(u, np.full(count, level), is_error=False)
                exact[level] = self.operators.norms(field - less)[1]
            between = [np.interp(np.arange(steps + 1), levels, one) for one in exact[levels].T]
            energy = np.where(is_lost, np.transpose(between), energy)
        return energy

    def errors_and_map(self, error: Trajectory, scales: Scales) -> tuple[Errors, np.ndarray]:
        """The errors, and each unknown's worst error at the levels that were searched."""
        operators = self.operators
        energy = self.norms(operators.energy_product, error)
        l2 = self.norms(operators.l2_product, error)
        bounds, worst = self._bounds(error, l2, energy, is_error=True)
        if self._settle:
            l2 = operators.norms(self.fields(error, np.ones(len(scales.l2), int)))[0][None]
        missed = scales.outputs
        nothing = Trajectory(0 * error.a, None, error.rates and Trajectory(0 * error.rates.a))
        if (wrong := self._history(error)) and (known := self._history(nothing)):
            missed = abs(wrong.stacked() - known.stacked())[:, 1:].max(axis=1)
        errors = Errors.relative(scales, energy, l2, abs(bounds).max(axis=0), missed)
        return errors, worst / scales.range

    def with_typical_probes(self, errors: Errors, scales: Scales) -> Errors:
        """Raise each probe's error to the mean one in the domain, since it can be low by chance."""
        typical, probes = errors.l2 * scales.l2 / np.sqrt(self._volume), len(self.operators.probes)
        outputs = errors.outputs.copy()
        outputs[:probes] = np.maximum(outputs[:probes], typical / scales.outputs[:probes])
        return replace(errors, outputs=outputs)

    def _history(self, path: Trajectory) -> History | None:
        """That of the known part plus the other columns, if there are any outputs."""
        if self._outputs is None:
            return None
        span = self.span
        if self._rows[0] != span.count:
            self._rows = span.count, self._outputs.rows(partial(inner, span.comm, span.functions))
        rows = self._rows[1]

        def read(a: np.ndarray, z: np.ndarray | None, some: slice) -> np.ndarray:
            readings = times(a, dense(rows[some]).T)
            if z is not None:
                readings += times(z, dense(self._coarse_rows[some]).T)  # type: ignore[index]
            return readings.transpose(0, 2, 1)

        slopes = read(path.rates.a, path.rates.z, self._outputs.derived) if path.rates else None
        return self._outputs.history(read(path.a[..., span.first :], path.z, slice(None)), slopes)

    def _bounds(
        self,
        path: Trajectory,
        l2: np.ndarray,
        energy: np.ndarray,
        is_error: bool = False,
        less: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The extremes after the start, `less` a fine vector, and each unknown's largest size."""
        levels, scenarios, _ = path.a.shape
        chosen = [l2.argmax(axis=0), *[energy.argmax(axis=0)] * (is_error or path.z is not None)]
        if path.z is None and not self._settle:
            highs, lows = self._at_peaks(path, less)
            chosen.append(1 + np.maximum(highs, -lows).argmax(axis=0))
            bounds = np.array([-lows.min(axis=0), highs.max(axis=0)])
        else:
            # The peaks say nothing of R z, so more levels are searched.
            spaced = np.geomspace(1, levels - 1, 8).round().astype(int)
            chosen += [np.full(scenarios, level) for level in spaced]
            bounds = np.full((2, scenarios), -np.inf)
        worst = np.zeros((scenarios, self.operators.owned)).T
        for values in self._each_field(path, np.unique(np.maximum(chosen, 1), axis=0), is_error):
            if less is not None:
                values -= less
            if is_error:
                np.maximum(worst, abs(values), out=worst)
            bounds = np.maximum(bounds, self.operators.extremes(values) * [[-1], [1]])
        return bounds * [[-1], [1]], worst

    def _at_peaks(self, path: Trajectory, less: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The extremes of X a among the unknowns where a column of X peaks, from level 1 on."""
        values, comm = self.span.values, self.operators.comm
        new, self._searched = values.T[self._searched :], self.span.count
        for sign, find in ((1, np.argmax), (-1, np.argmin)) if len(new) else ():
            places = find(new, axis=1) if len(values) else np.empty(0, int)
            mine = sign * new[np.arange(len(new)), places] if len(places) else np.zeros(len(new))
            is_mine = (mine == reduce_array(comm, mine, MPI.MAX)) & (mine > 0)
            self._peaks = np.union1d(self._peaks, places[is_mine[: len(places)]])
        sampled = times(path.a[1:], values[self._peaks].T)
        if less is not None:
            sampled -= less[self._peaks].T
        highs, lows = sampled.max(axis=2, initial=-np.inf), sampled.min(axis=2, initial=np.inf)
        return reduce_array(comm, highs, MPI.MAX), reduce_array(comm, lows, MPI.MIN)
