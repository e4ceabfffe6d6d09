"""Solve for what a run lacks, on global functions that are made from its residual.

Let u = k + R z be a run on a basis, or k alone. Its error e against the fine solution obeys
M e' + A e = r, with r the fine residual of u, and e = 0 at the start. Each round marches that
equation on the present functions G, forms the residual of u + G y, and adds K⁻¹ times its leading
directions to G. With exact solves and no R, G spans a rational Krylov space with the one pole s.
"""

from dataclasses import replace

import numba
import numpy as np

from ..basis.local import whitening
from ..coarse.model import Model
from ..fine.terms import inner, join
from ..stepping.fine_system import FineSystem
from .directions import Directions, ShiftedSolver
from .span import Span
from .trajectory import CoarseRun, Trajectory, times


@numba.njit("void(f8[:,:,::1],f8[::1],f8[::1],f8[:,::1])", cache=True, error_model="numpy")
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


class Reduction:
    """The functions G in `span`, and the solution on them. Every method is collective.

    Args:
        run: the run on a basis whose error is wanted, or None to find all of u.
        start: functions that G begins with.
        inputs: how many directions the first residual is likely to have.
    """

    def __init__(
        self,
        model: Model,
        solver: ShiftedSolver,
        run: CoarseRun | None,
        start: np.ndarray | None,
        inputs: int,
    ):
        self.model, self.run, self.grid = model, run, model.grid
        self.system: FineSystem = solver.system
        space, lifting, system = model.space, model.lifting, self.system
        products = [space.M, system.fixed_part, *(part for part, _ in system.varying)]
        fixed = np.vstack([space.valence > 0, lifting.shapes.T]).T
        self.span = Span(
            space,
            [*products, space.l2_product, space.energy_product],
            solver.shift,
            fixed,
            run.restrict if run else None,
        )
        if start is not None:
            self.span.append(start)
        self.scenarios, levels = lifting.scenarios, self.grid.steps + 1
        self._known = lifting.history(np.eye(fixed.shape[1])[:, 1:]).transpose(0, 2, 1)
        self._directions = Directions(solver, self.grid.steps * self.scenarios, inputs)
        self._random = np.random.default_rng(0)
        self._load_rows = [np.empty((0, terms.shapes.shape[1])) for terms in model.loads]
        self._load_sizes = self._sizes_of_loads(solver.weights[0])
        #: The coefficients of G, indexed [level, scenario, function].
        self.y = np.zeros((levels, self.scenarios, 0))
        self._march()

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
        return self._directions.loads(self._residual_sums)

    def grow(self, loads: np.ndarray, accuracy: float) -> None:
        """Add the functions for these directions of the residual, and solve again."""
        if self.span.extend(self._directions.functions(loads, accuracy)):
            self._march()

    def _sizes_of_loads(self, weight: np.ndarray) -> np.ndarray:
        """Per scenario, a rough size of the solution in K, for use until there is a solution."""
        sizes = np.zeros(self.scenarios)
        for terms in self.model.loads if self.scenarios > 1 else ():
            squares = self.model.space.comm.allreduce(weight**2 @ (terms.shapes * terms.shapes))
            largest = abs(terms.weights).max(axis=0) * np.sqrt(squares)[terms.column]
            np.add.at(sizes, terms.scenario, largest)
        return sizes

    def _residual_sums(self, count: int) -> np.ndarray:
        """Random sums of the residual over levels and scenarios, as columns."""
        grid, space, system = self.grid, self.model.space, self.system
        levels = self._random.standard_normal((grid.steps + 1, count))
        levels[0] = 0
        scenarios = np.ones((1, count))
        if self.scenarios > 1:
            sizes = np.maximum(self._sizes, 1e-3 * self._load_sizes)
            scenarios = self._random.standard_normal((self.scenarios, count))
            scenarios /= np.where(sizes > 0, sizes, np.inf)[:, None]

        def mixed(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.einsum("bsm,sb->bm", np.tensordot(weights.T, states, 1), scenarios)

        sums = np.zeros((count, space.owned)).T
        for terms in self.model.loads:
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

    def _projected_loads(self) -> np.ndarray:
        """Gᵀr, indexed [level, scenario, function]."""
        span, model, system = self.span, self.model, self.system
        new = span.functions[:, len(self._load_rows[0]) :]
        self._load_rows = [
            np.vstack([rows, inner(model.space.comm, new, terms.shapes)])
            for rows, terms in zip(self._load_rows, model.loads, strict=True)
        ]
        projected = join(
            [replace(t, shapes=r) for t, r in zip(model.loads, self._load_rows, strict=True)]
        )
        loads = projected.history(projected.shapes).transpose(0, 2, 1)
        if self.run:
            tested = {p: times(self.run.states, c[:, span.first :]) for p, c in span.cross.items()}
            loads -= tested[system.fixed_part] + self.grid.derivative(tested[model.space.M])
            for part, change in system.varying:
                loads -= change[:, None, None] * tested[part]
        return loads

    def _march(self) -> None:
        span, system, grid = self.span, self.system, self.grid
        loads, white = self._projected_loads(), whitening(span.shifted_gram())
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
