"""Solve for what a run lacks, on global functions that are made from its residual.

Let u = k + R z be a run on a basis, or k alone. Its error e against the fine solution obeys
M e' + A e = r, with r the fine residual of u, and e = 0 at the start. Each round marches that
equation on the present functions G, forms the residual of u + G y, and adds K⁻¹ times its leading
directions to G. With exact solves and no R, G spans a rational Krylov space with the one pole s.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ..basis.global_functions import GlobalFunctions
from ..basis.local import whitening
from ..coarse.lifted import LiftedLoads
from ..fine.sparse import SparseMatrix
from ..fine.terms import inner, join
from ..parallel.jit import kernel
from ..stepping.fine_system import FineSystem
from .directions import Directions
from .solver import ShiftedSolver
from .span import Span
from .trajectory import CoarseRun, Trajectory, times


@kernel("void(f8[:,:,::1],f8[::1],f8[::1],f8[:,::1])", error_model="numpy")
def _march_modes(y: np.ndarray, mass: np.ndarray, stiffness: np.ndarray, rates: np.ndarray) -> None:
    """Replace loads by the solution of mass · y' + stiffness · y = load, mode by mode.

    y' at level n is rates[n] · (yⁿ, yⁿ⁻¹, yⁿ⁻²).
    """
    y[0] = 0.0
    for level in range(1, len(y)):
        now, last, older = rates[level]
        for scenario in range(y.shape[1]):
            for k in range(y.shape[2]):
                past = last * y[level - 1, scenario, k] + older * y[max(level - 2, 0), scenario, k]
                y[level, scenario, k] -= mass[k] * past
                y[level, scenario, k] /= now * mass[k] + stiffness[k]


def _ends_abruptly(lifted: LiftedLoads) -> bool:
    """Whether the last step is much shorter than the others, and the data jump within it."""
    forcing, share = lifted.forcing, lifted.grid.lengths[-1] / lifted.grid.lengths[1]
    if share > 0.3:
        return False
    data = [terms.weights for terms in (*forcing.loads(), forcing.dirichlet)]
    weights = np.column_stack([*data, *(one.change for one in forcing.transfer)])
    return bool((abs(weights[-1] - weights[-2]) > 3 * share * abs(weights).max(axis=0)).any())


def _column_squares(shapes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if scipy.sparse.issparse(shapes):
        return weight**2 @ (shapes * shapes)
    return np.array([np.square(shape * weight).sum() for shape in shapes.T])


class Reduction:
    """The functions G in `span`, and the solution on them. Every method is collective.

    Args:
        run: the run on a basis whose error is wanted, or None to find all of u.
        start: functions that G begins with.
        inputs: how many directions the first residual is likely to have.
    """

    def __init__(
        self,
        lifted: LiftedLoads,
        solver: ShiftedSolver,
        run: CoarseRun | None,
        start: GlobalFunctions | None,
        inputs: int,
    ):
        self.lifted, self.run, self.grid = lifted, run, lifted.grid
        self.system: FineSystem = solver.system
        space, lifting, system = lifted.space, lifted.lifting, self.system
        products = [space.M, system.fixed_part, *(part for part, _ in system.varying)]
        self._sizes = np.zeros(lifting.scenarios)
        fixed = np.vstack([space.valence > 0, lifting.shapes.T]).T
        self.span = Span(
            space,
            [*products, space.l2_product, space.energy_product],
            solver.shift,
            fixed,
            run.restrict if run else None,
        )
        if start is not None:
            known = {space.M: start.mass, space.A: start.stiffness}
            self.span.append(start.values, known)
        self.scenarios, levels = lifting.scenarios, self.grid.steps + 1
        self._known = lifting.history(np.eye(fixed.shape[1])[:, 1:]).transpose(0, 2, 1)
        self._directions = Directions(solver, self.grid.steps * self.scenarios, inputs)
        # The error of such a step is far sharper than K⁻¹ can resolve, so it gets its own solves.
        self._last_solver = None
        if _ends_abruptly(lifted):
            self._last_solver = solver.with_shift(self.grid.stencil[-1, 0] / self.grid.lengths[-1])
        self._random = np.random.default_rng(0)
        self._load_rows = [np.empty((0, terms.shapes.shape[1])) for terms in lifted.loads]
        self._load_sizes = self._sizes_of_loads(solver.weights[0])
        #: The coefficients of G, indexed [level, scenario, function].
        self.y = np.zeros((levels, self.scenarios, 0))
        if start is not None:
            self._march()

    def functions(self) -> GlobalFunctions:
        """G."""
        span, space = self.span, self.lifted.space
        if space.A not in span.gram:
            return GlobalFunctions.of(space, span.functions, span.shift)
        matrices = map(span.among_functions, (space.M, space.A))
        return GlobalFunctions(space, span.functions, span.shift, *matrices)

    def solution(self) -> Trajectory:
        """k + R z + G y."""
        a = np.concatenate([self._known, self.y], axis=2)
        return Trajectory(a, self.run.states if self.run else None)

    def since(self, earlier: np.ndarray) -> Trajectory:
        """G (y − earlier), where `earlier` is the y of an earlier round."""
        a = np.concatenate([0 * self._known, self.y], axis=2)
        a[..., self.span.first : self.span.first + earlier.shape[2]] -= earlier
        return Trajectory(a)

    def residual_directions(self) -> np.ndarray:
        return self._directions.loads(self._random_sums)

    def grow(self, loads: np.ndarray, accuracy: float) -> None:
        """Add the functions for these directions of the residual, and solve again."""
        self.add(self._directions.functions(loads, accuracy))
        if self._last_solver is not None:
            levels = np.zeros((self.grid.steps + 1, self.scenarios))
            levels[-1] = 1
            loads = self.residual_sums(levels, np.eye(self.scenarios))
            self.add(self._last_solver(loads, accuracy))

    def add(self, functions: np.ndarray) -> None:
        """Add what is new in these functions to G, and solve again."""
        if self.span.extend(functions):
            self._march()

    def _sizes_of_loads(self, weight: np.ndarray) -> np.ndarray:
        """Per scenario, a rough size of the solution in K, for use until there is a solution."""
        sizes = np.zeros(self.scenarios)
        for terms in self.lifted.loads if self.scenarios > 1 else ():
            squares = self.lifted.space.comm.allreduce(_column_squares(terms.shapes, weight))
            largest = abs(terms.weights).max(axis=0) * np.sqrt(squares)[terms.column]
            np.add.at(sizes, terms.scenario, largest)
        return sizes

    @cached_property
    def _emphasis(self) -> np.ndarray:
        """Weights by level, under which the levels where loads change count as much as all others.

        Without them a short pulse would vanish in a sum over a long run.
        """
        activity = np.zeros(self.grid.steps + 1)
        for terms in self.lifted.loads:
            jumps = np.diff(terms.weights[1:], axis=0, prepend=0, append=terms.weights[-1:])
            jumps /= abs(terms.weights).max(axis=0)
            shares = jumps**2 / np.maximum((jumps**2).sum(axis=0), 1e-300)
            activity[1:] = np.maximum(activity[1:], shares[:-1].max(axis=1, initial=0))
        return np.sqrt(1 + self.grid.steps * activity / max(activity.sum(), 1e-300))[:, None]

    def _random_sums(self, count: int) -> np.ndarray:
        levels = self._random.standard_normal((self.grid.steps + 1, count)) * self._emphasis
        scenarios = np.ones((1, count))
        if self.scenarios > 1:
            sizes = np.maximum(self._sizes, 1e-3 * self._load_sizes)
            scenarios = self._random.standard_normal((self.scenarios, count))
            scenarios /= np.where(sizes > 0, sizes, np.inf)[:, None]
        return self.residual_sums(levels, scenarios)

    def residual_sums(self, levels: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        """Column b sums the residuals after the start, weighted by levels[l, b] scenarios[s, b]."""
        grid, space, system, count = self.grid, self.lifted.space, self.system, levels.shape[1]
        levels = levels * (np.arange(len(levels)) > 0)[:, None]

        def mixed(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.einsum("bsm,sb->bm", np.tensordot(weights.T, states, 1), scenarios)

        sums = np.zeros((count, space.owned)).T
        for terms in self.lifted.loads:
            sums += terms.mixtures(levels, scenarios)
        parts = [(system.fixed_part, levels), (space.M, grid.adjoint(levels))]
        parts += [(part, change[:, None] * levels) for part, change in system.varying]
        for matrix, weights in parts if self.run or self.y.size else ():
            fields = (mixed(self.y, weights) @ self.span.functions.T).T
            if self.run:
                fields += self.run.prolong(mixed(self.run.states, weights))
            sums -= matrix(fields)
        sums[~space.free] = 0
        return sums

    def tested_residual(self, vectors: np.ndarray) -> np.ndarray:
        """vectorsᵀ r for the residual r of the run alone, indexed [level, scenario, vector]."""
        assert self.run is not None
        run, comm = self.run, self.lifted.space.comm
        rows = [inner(comm, vectors, terms.shapes) for terms in self.lifted.loads]
        return self._tested(rows, lambda product: run.restrict(product(vectors)))

    def _projected_residual(self) -> np.ndarray:
        """The same for G, from products that earlier rounds have mostly made."""
        span, comm = self.span, self.lifted.space.comm
        new = span.functions[:, len(self._load_rows[0]) :]
        self._load_rows = [
            np.vstack([rows, inner(comm, new, terms.shapes)])
            for rows, terms in zip(self._load_rows, self.lifted.loads, strict=True)
        ]
        return self._tested(self._load_rows, lambda product: span.cross[product][:, span.first :])

    def _tested(
        self, load_rows: list[np.ndarray], cross: Callable[[SparseMatrix], np.ndarray]
    ) -> np.ndarray:
        """Vᵀr, from Vᵀ times the shapes of each load, and RᵀPV for each fine matrix P."""
        lifted, system = self.lifted, self.system
        loads = join([replace(t, shapes=r) for t, r in zip(lifted.loads, load_rows, strict=True)])
        tested = loads.history(loads.shapes).transpose(0, 2, 1)
        if self.run:
            tested -= times(self.run.states, cross(system.fixed_part))
            tested -= self.grid.derivative(times(self.run.states, cross(lifted.space.M)))
            for part, change in system.varying:
                tested -= change[:, None, None] * times(self.run.states, cross(part))
        return tested

    def _march(self) -> None:
        span, system, grid = self.span, self.system, self.grid
        loads, white = self._projected_residual(), whitening(span.shifted_gram())
        mass, stiffness = (span.among_functions(p) for p in (system.space.M, system.fixed_part))
        storages, modes = np.linalg.eigh(white.T @ mass @ white)
        modes, rates = white @ modes, grid.stencil / grid.lengths[:, None]
        y, storages = times(loads, modes), np.maximum(storages, 0)
        if system.varying:
            parts = [(modes.T @ span.among_functions(p) @ modes, w) for p, w in system.varying]
            fixed, y[0] = modes.T @ stiffness @ modes, 0
            for n in range(1, len(y)):
                past = rates[n, 1] * y[n - 1] + rates[n, 2] * y[max(n - 2, 0)]
                matrix = sum((w[n] * p for p, w in parts), fixed + np.diag(rates[n, 0] * storages))
                y[n] = np.linalg.solve(matrix, (y[n] - storages * past).T).T
        else:
            _march_modes(y, storages, np.maximum(1 - span.shift * storages, 0), rates)
        self._sizes = np.sqrt(np.einsum("lsm,lsm->ls", y, y).max(axis=0))
        self.y = times(y, modes.T)
