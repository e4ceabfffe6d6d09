"""The default basis: global functions that are made from the residual of a run.

Let u = k + R z be a run on a basis, or k alone. Its error e against the fine solution obeys
M e' + A e = r, with r the fine residual of u, and e = 0 at the start. Each round marches that
equation on the present functions G, forms the residual of u + G y, and adds K⁻¹ times its leading
directions to G. With exact solves and no R, G spans a rational Krylov space with the one pole s
(van den Eshof and Hochbruck, 2006).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, Self

import numpy as np
import scipy.sparse

from ...algebra.coupling import Coupling
from ...algebra.orthonormal import whitening
from ...algebra.sparse import Product
from ...algebra.terms import Listed, Terms, add_product, inner, join, times
from ...algebra.time_grid import Course
from ...model.fine import FineModel
from ...model.fine_matrices import ShiftedSolver
from ...model.lifting import Lifting
from ...stepping.march import march_in_modes
from ...stepping.schemes import scheme_for
from .directions import MOST_DIRECTIONS, Directions
from .functions import GlobalFunctions, Lack
from .remainder import Remainder
from .span import Span, Tests
from .trajectory import CoarseRun, Trajectory


def _abrupt_levels(model: FineModel) -> list[int]:
    """Those whose steps are much shorter than the others, from a jump in the data on."""
    forcing, share = model.forcing, model.grid.lengths / model.grid.shortest
    abrupt: list[int] = []
    if share.min() > 0.3:
        return abrupt
    data = [terms.weights for terms in (*forcing.loads(), forcing.dirichlet)]
    weights = np.column_stack([*data, *forcing.changes()])
    sizes = abs(weights).max(axis=0)
    for level in (1 + np.flatnonzero(share[1:] <= 0.3)).tolist():
        jumps = abs(weights[level] - weights[level - 1]) > 3 * share[level] * sizes
        if level == 1 or [level - 1] == abrupt[-1:] or jumps.any():
            abrupt.append(level)
    return abrupt


def metric_of(model: FineModel, shift: float) -> dict[Product, float]:
    """The matrices of K = A + sM with their factors. A has all that does not vary in time."""
    return {model.operators.M: shift, model.matrices.fixed_part: 1.0}


def _column_squares(shapes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if scipy.sparse.issparse(shapes):
        return weight**2 @ (shapes * shapes)
    return np.array([np.square(shape * weight).sum() for shape in shapes.T])


class KrylovSpace:
    """The functions G in `span`, and the solution on them. Every method is collective.

    Args:
        run: the run on a basis whose error is wanted, or None to find all of u.
        start: functions that G begins with.
        inputs: how many directions the first residual is likely to have.
    """

    def __init__(
        self,
        model: FineModel,
        lifting: Lifting,
        solver: ShiftedSolver,
        run: CoarseRun | None,
        start: GlobalFunctions | None,
        inputs: int,
    ):
        self.model, self.lifting, self.run, self.solver = model, lifting, run, solver
        self.operators, self.matrices, self.grid = model.operators, model.matrices, model.grid
        operators, later, self.scenarios = model.operators, lifting.later, len(model.names)
        fixed = np.vstack([operators.active, later.shapes.T]).T
        varying = zip(self.matrices.parts, model.changes, strict=True)
        #: The parts of A that vary, with their weights, but for those of wells.
        self._transfers = [pair for pair in varying if not isinstance(pair[0], Coupling)]
        self._wells, self.loads = self.matrices.switching, lifting.loads
        if self._wells and run:
            at_wells = run.restrict(self._wells.columns)
            self.loads = [*self.loads, self._wells.loads(self.grid, run.course, at_wells)]
        measured = [*dict(self._transfers), operators.l2_product, operators.energy_product]
        exchange = self.matrices.exchange
        metric = dict.fromkeys(measured + ([exchange] if exchange else []), 0.0) | metric_of(
            model, solver.shift
        )
        restrict = run.restrict if run else None
        self.span = Span(operators.comm, operators.owned, metric, fixed, restrict)
        if operators.even_storage and operators.l2_product is not operators.M:
            self.span.sums[operators.l2_product] = {operators.M: 1 / operators.even_storage}
        if exchange:
            self.span.sums[self.matrices.fixed_part] = {operators.energy_product: 1, exchange: 1}
        if start is not None:
            self.span.append(start.values, {operators.M: start.mass, operators.A: start.stiffness})
        self._known = later.history(np.eye(fixed.shape[1])[:, 1:]).transpose(0, 2, 1)
        self._directions = Directions(solver, self.grid.steps * self.scenarios, inputs)
        # The error of such a step is far sharper than K⁻¹ can resolve, so it gets its own solves.
        self._abrupt, self._abrupt_solver = _abrupt_levels(model), None
        if self._abrupt:
            rates = (self.grid.stencil[:, 0] / self.grid.lengths)[self._abrupt]
            self._abrupt_solver = solver.with_shift(np.sqrt(rates.min() * rates.max()))
        # Functions from the mean of a part of A that varies cannot show what happens without it.
        self._weak_solver = solver.weakest if model.changes else None
        self._remainder: Remainder | None = None
        self._random, self._sizes = np.random.default_rng(0), np.zeros(self.scenarios)
        self._load_rows = [np.empty((0, terms.shapes.shape[1])) for terms in self.loads]
        self._load_sizes = self._sizes_of_loads(solver.weights[0])
        empty = np.zeros((self.grid.steps + 1, self.scenarios, 0))
        self.course = Course(empty, empty, empty if self.grid.is_exact else None)
        if start is not None:
            self._march()

    @property
    def y(self) -> np.ndarray:
        """The coefficients of G, indexed [level, scenario, function]."""
        return self.course.states

    def solution(self) -> Trajectory:
        """k + R z + G y."""
        a = np.concatenate([self._known, self.y], axis=2)
        z, _, z_rates = self.run.course if self.run else (None,) * 3
        rates = self.course.rates
        return Trajectory(a, z, None if rates is None else Trajectory(rates, z_rates))

    def since(self, earlier: Course | None = None) -> Trajectory:
        """G (y − the y of an `earlier` round)."""
        a, rates = np.concatenate([0 * self._known, self.y], axis=2), self.course.rates
        if earlier is not None:
            count = earlier.states.shape[2]
            a[..., self.span.first : self.span.first + count] -= earlier.states
            if rates is not None:
                (rates := rates.copy())[..., :count] -= earlier.rates
        return Trajectory(a, None, None if rates is None else Trajectory(rates))

    def leading_shapes(self, sizes: np.ndarray, allowed: float) -> np.ndarray:
        """Fine vectors that span G y / `sizes` at every level, up to `allowed` in K.

        Each is what the level that is served worst still lacks. There is one scenario.
        """
        gram, left, found = self.span.shifted_gram(), self.y[:, 0] / sizes[:, None], []
        for _ in range(len(gram)):
            squares = np.einsum("li,li->l", left @ gram, left)
            if squares.max() <= allowed**2:
                break
            found.append(worst := left[squares.argmax()])
            left = left - np.outer(left @ (gram @ worst) / squares.max(), worst)
        return (np.reshape(found, (len(found), len(gram))) @ self.span.functions.T).T

    def follow_residual(self) -> None:
        """Find the directions from the last functions, if nothing keeps that from being exact."""
        solver, is_plain = self.solver, not (self.run or self.model.changes or self._abrupt)
        is_sure = not (solver.iterates or self.matrices.needs_refinement(solver.shift))
        if is_plain and is_sure and self.scenarios == 1:
            self._remainder = Remainder(self.span, solver, self.grid, self.loads)

    @property
    def most_directions(self) -> float:
        """A round that has so many may have had no room for others."""
        return np.inf if self._remainder else MOST_DIRECTIONS - 2

    def residual_directions(self) -> np.ndarray:
        """Fine vectors that span most of the residual, over all levels and scenarios.

        A `Remainder` gives K⁻¹ times them.
        """
        if self._remainder:
            return self._remainder.vectors(self.course, self._emphasis)[0]
        return self._directions.loads(partial(self._random_sums, self._emphasis), False)[0]

    def all_directions(self, weights: np.ndarray) -> list[np.ndarray]:
        """The same for the residual times `weights` by level, and then nearly all the rest."""
        emphasis = self._emphasis * weights[:, None]
        if self._remainder:
            return self._remainder.vectors(self.course, emphasis)
        return self._directions.loads(partial(self._random_sums, emphasis), True)

    def lack(self, loads: np.ndarray, accuracy: float) -> Lack:
        """The functions for these directions of the residual, from solves of this `accuracy`."""
        self._accuracy = accuracy
        shapes = loads if self._remainder else self._directions.functions(loads, accuracy)
        return Lack(shapes, self.solver.shift)

    def extended(self, lack: Lack) -> Self:
        """Add the functions, and solve again. The space grows in place, with its Gram matrices."""
        self.add(lack.shapes)
        if self._weak_solver is not None:
            self.add(self._weak_solver(self.residual_directions(), self._accuracy))
        if self._abrupt_solver is not None:
            scenarios = np.tile(np.eye(self.scenarios), min(len(self._abrupt), 2))
            levels = np.zeros((self.grid.steps + 1, scenarios.shape[1]))
            levels[self._abrupt] = self._random.choice([-1, 1], levels[self._abrupt].shape)
            self.add(self._abrupt_solver(self.residual_sums(levels, scenarios), self._accuracy))
        return self

    def add(self, functions: np.ndarray) -> None:
        """Add what is new in these functions to G, and solve again."""
        if self.span.extend(functions):
            self._march()

    def _sizes_of_loads(self, weight: np.ndarray) -> np.ndarray:
        """Per scenario, a rough size of the solution in K, for use until there is a solution."""
        sizes = np.zeros(self.scenarios)
        for terms in self.loads if self.scenarios > 1 else ():
            squares = self.operators.comm.allreduce(_column_squares(terms.shapes, weight))
            largest = abs(terms.weights).max(axis=0) * np.sqrt(squares)[terms.column]
            np.add.at(sizes, terms.scenario, largest)
        return sizes

    @cached_property
    def _emphasis(self) -> np.ndarray:
        """Weights by level, under which the levels where loads change count as much as all others.

        Without them a short pulse would vanish in a sum over a long run.
        """
        activity = np.zeros(self.grid.steps + 1)
        for terms in self.loads:
            jumps = np.diff(terms.weights[1:], axis=0, prepend=0, append=terms.weights[-1:])
            jumps /= abs(terms.weights).max(axis=0) + 1e-300
            shares = jumps**2 / np.maximum((jumps**2).sum(axis=0), 1e-300)
            activity[1:] = np.maximum(activity[1:], shares[:-1].max(axis=1, initial=0))
        return np.sqrt(1 + self.grid.steps * activity / max(activity.sum(), 1e-300))[:, None]

    def _random_sums(self, emphasis: np.ndarray, count: int) -> np.ndarray:
        """So many sums of the residual, in which every scenario counts alike."""
        levels = self._random.standard_normal((self.grid.steps + 1, count)) * emphasis
        scenarios = np.ones((1, count))
        if self.scenarios > 1:
            sizes = np.maximum(self._sizes, 1e-3 * self._load_sizes)
            scenarios = self._random.standard_normal((self.scenarios, count))
            scenarios /= np.where(sizes > 0, sizes, np.inf)[:, None]
        sums = self.residual_sums(levels, scenarios)
        if self.grid.is_exact and self.run:
            signs = self._random.choice([-1, 1], levels.shape)
            sums += self.residual_sums(signs * levels, scenarios, at_ends=True)
        return sums

    def _at_wells(self) -> np.ndarray:
        """GᵀUᵀ for the wells that open and shut."""
        assert self._wells is not None
        return inner(self.operators.comm, self.span.functions, self._wells.columns)

    def _own_exchange(self) -> list[Terms]:
        """The load by which such wells answer G y, if there are any."""
        return [self._wells.loads(self.grid, self.course, self._at_wells())] if self._wells else []

    def residual_sums(
        self, levels: np.ndarray, scenarios: np.ndarray, at_ends: bool = False
    ) -> np.ndarray:
        """Column b sums the residuals after the start, weighted by levels[l, b] scenarios[s, b].

        Those of an exact run are their means over the steps, or else their values `at_ends`.
        """
        grid, operators, count = self.grid, self.operators, levels.shape[1]
        levels = levels * (np.arange(len(levels)) > 0)[:, None]

        def mixed(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.einsum("bsm,sb->bm", np.tensordot(weights.T, states, 1), scenarios)

        sums = np.zeros((count, operators.owned)).T
        for terms in self.loads + self._own_exchange():
            (terms.at_ends() if at_ends else terms).add_mixtures(sums, levels, scenarios)
        stiff = grid.adjoint_blended(levels)
        stored = levels if at_ends else grid.adjoint(levels)
        parts: list[Any] = [(self.matrices.fixed_part, stiff), (operators.M, stored)]
        in_mass, in_stiffness = ("rates", "states") if at_ends else ("states", "acting")
        parts += [(part, change[:, None] * stiff) for part, change in self._transfers]
        for matrix, weights in parts if self.run or self.y.size else ():
            states_of = attrgetter(in_mass if matrix is operators.M else in_stiffness)
            own = mixed(states_of(self.course), weights)
            if self.run:
                fields = self.run.prolong(mixed(states_of(self.run.course), weights))
                fields = add_product(fields, self.span.functions, own.T)
            else:
                fields = (own @ self.span.functions.T).T
            sums -= matrix(fields)
        sums[~operators.free] = 0
        return sums

    def tested_residual(self, tests: Tests) -> np.ndarray:
        """Vᵀr for the residual r of the solution, indexed [level, scenario, vector]."""
        run, comm, vectors = self.run, self.operators.comm, tests.vectors
        rows = [inner(comm, vectors, terms.shapes) for terms in self.loads]
        tested = self._tested(rows, lambda product: run.restrict(tests.image(product)))  # type: ignore[union-attr]
        if self.y.size:
            tested -= self._applied(self.course, tests.across)
        for terms in self._own_exchange():
            tested += terms.history(inner(comm, vectors, terms.shapes)).transpose(0, 2, 1)
        return tested

    def _projected_residual(self) -> Terms | Listed:
        """Gᵀr at every level, reusing the products of earlier rounds."""
        span, comm = self.span, self.operators.comm
        new = span.functions[:, len(self._load_rows[0]) :]
        pairs = zip(self._load_rows, self.loads, strict=True)
        self._load_rows = [np.vstack([rows, inner(comm, new, one.shapes)]) for rows, one in pairs]
        loads, ends = self.loads_on(self._load_rows), None
        if self.run is None:
            return loads

        def cross(product: Product) -> np.ndarray:
            return span.cross[product][:, span.first :]

        if loads.moments is not None:
            states, _, rates = self.run.course
            ends = loads.at_ends().rows(slice(None))
            ends -= self._stiff(states, cross) + times(rates, cross(self.operators.M))  # type: ignore[arg-type]
        return Listed(self._tested(self._load_rows, cross), ends)

    def loads_on(self, load_rows: list[np.ndarray]) -> Terms:
        """Vᵀ times the loads, from Vᵀ times their shapes."""
        pairs = zip(self.loads, load_rows, strict=True)
        return join([replace(terms, shapes=rows) for terms, rows in pairs])

    def _tested(
        self, load_rows: list[np.ndarray], cross: Callable[[Product], np.ndarray]
    ) -> np.ndarray:
        """Vᵀr for the run alone, from Vᵀ times the loads' shapes, and RᵀPV for each matrix P."""
        loads = self.loads_on(load_rows)
        tested = loads.history(loads.shapes).transpose(0, 2, 1)
        return tested - self._applied(self.run.course, cross) if self.run else tested

    def _stiff(self, states: np.ndarray, cross: Callable[[Product], np.ndarray]) -> np.ndarray:
        """VᵀA u for u = X · states, from XᵀPV for each fine matrix P."""
        applied = times(states, cross(self.matrices.fixed_part))
        for part, change in self._transfers:
            applied += change[:, None, None] * times(states, cross(part))
        return applied

    def _applied(self, course: Course, cross: Callable[[Product], np.ndarray]) -> np.ndarray:
        """The like for Vᵀ(M u' + A u), as the formula has it."""
        stored = times(course.states, cross(self.operators.M))
        return self.grid.blended(self._stiff(course.acting, cross)) + self.grid.derivative(stored)

    def _march(self) -> None:
        products = self.operators.M, self.matrices.fixed_part, *self.matrices.parts
        known: dict[Any, np.ndarray] = (
            self._wells.projected(self._at_wells()) if self._wells else {}
        )
        grams = [known[P] if P in known else self.span.among_functions(P) for P in products]
        loads = self._projected_residual()
        grid, changes, shift = self.grid, self.model.changes, self.solver.shift
        y, modes = march_in_modes(grid, scheme_for(grid.formula), grams, loads, changes, shift)
        own = y[:, : self.scenarios]
        self._sizes = np.sqrt(np.einsum("lsm,lsm->ls", own, own).max(axis=0))
        self.course = grid.course(times(y, modes.vectors.T))
        #: The eigenvectors within G, the loads on G, and the states in those eigenvectors.
        self.in_modes = modes, loads, own


def seed_functions(model: FineModel, solver: ShiftedSolver, accuracy: float) -> GlobalFunctions:
    """The functions that a global basis starts with. Collective.

    For each shape d of the Dirichlet values, and each side's indicator, there is the function that
    makes d harmonic for K. The last one is 1 less the harmonic extension of 1: testing the equation
    with it is the mass balance.
    """
    operators, forcing = model.operators, model.forcing
    span = Span(operators.comm, operators.owned, metric_of(model, solver.shift))
    if operators.shares:
        data = np.column_stack([*operators.shares.values(), forcing.dirichlet.shapes])
        gram = inner(operators.comm, data, data)
        data = data @ whitening(gram, np.diagonal(gram))[:, ::-1]
        loads = (operators.A(data) + solver.shift * operators.M(data)) * operators.free[:, None]
        span.extend(solver(loads, accuracy))
    harmonic = GlobalFunctions.spanning(operators, span, solver.shift)
    lifted = harmonic.lift(operators.dirichlet[:, None] * 1.0) if operators.shares else 0.0
    span.extend((1 - lifted) * operators.free[:, None])
    return GlobalFunctions.spanning(operators, span, solver.shift)
