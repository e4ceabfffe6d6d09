"""Turn the initial state and the Dirichlet values into loads, so that the state starts from zero.

The solution is u = R z + k(t) + offset. The known part k is the lifting of the Dirichlet values,
except at level 0, where it is the initial state. Then C z' + B z = Rᵀ(loads − A k − M k').
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..algebra.coupling import Coupling
from ..algebra.sparse import Product
from ..algebra.terms import Terms, join
from ..algebra.time_grid import TimeGrid
from .forcing import Forcing

# A smaller share of k is only the gap between two polynomials.
_JUMP = 1e-3


class Products(NamedTuple):
    """What loads and outputs need of `Operators`. A sample has the same on a few coordinates."""

    comm: MPI.Comm
    M: Product
    A: Product
    energy_product: Product
    transfers: Mapping[str, Product]
    shares: Mapping[str, np.ndarray]
    #: The function 1, each side with the user's name for it, and the names of the probes.
    constant: np.ndarray
    sides: Mapping[str, str]
    probes: Collection[str]
    gauges: Any
    #: Only a sample has it here.
    l2_product: Any = None


class Lifting:
    """The known part k, and the loads that it leaves. Every method is collective.

    Args:
        lift: extends Dirichlet values into the domain.
    """

    def __init__(self, products: Products, forcing: Forcing, grid: TimeGrid, lift: Product):
        self.products, self.forcing, self.grid = products, forcing, grid
        given, sides = forcing.dirichlet, len(products.shares)
        self._lifted = lifted = lift(np.column_stack([*products.shares.values(), given.shapes]))
        #: For each Dirichlet side, the test function whose residual is the inflow there.
        self.side_tests = dict(zip(products.shares, lifted.T[:sides], strict=True))
        #: The lifted values at all levels, and from level 1 on.
        self.values = replace(given, shapes=lifted[:, sides:])
        self.later = self._after_start(self.values, given.weights)
        self.known = join([self.later, forcing.initial])
        #: Under exact integration: k' as each step ends, and the levels that follow a jump of k.
        self.known_rates: Terms | None = None
        self.shocks = np.empty(0, int)
        loads = self._exact_loads() if grid.is_exact else self._stepped_loads()
        #: The summands of loads − A k − M k', as the formula has them. There is at least one.
        self.loads = [terms for terms in loads if terms.column.size] or loads[:1]

    def _stiffness_loads(self, terms_for: Callable[[np.ndarray], Terms]) -> list[Terms]:
        """Each summand of A(t), times the terms for its factors by level. Wells come as one."""
        parts = [(one.matrix, one.change) for one in self.forcing.additions]
        loads, of_wells = list[Terms](), list[Terms]()
        for matrix, factor in [*parts, (self.products.A, np.ones(self.grid.steps + 1))]:
            if not (terms := terms_for(factor)).column.size:
                continue
            if isinstance(matrix, Coupling):
                of_wells.append(terms.mapped(matrix.sparse))
            else:
                loads.append(terms.mapped(matrix))
        return [join(of_wells), *loads] if of_wells else loads

    def _stepped_loads(self) -> list[Terms]:
        grid, known = self.grid, self.known
        loads = [replace(one, weights=grid.blended(one.weights)) for one in self.forcing.loads()]
        loads += self._stiffness_loads(
            lambda factor: self._after_start(known, -grid.blended(factor[:, None] * known.weights))
        )
        rates = known.weighted(-grid.derivative(known.weights))
        return loads + ([rates.mapped(self.products.M)] if rates.column.size else [])

    def _exact_loads(self) -> list[Terms]:
        """Where k jumps, as it does at the start, M k' is an impulse."""
        grid, data = self.grid, self.forcing.finer or self.forcing

        def smooth(terms: Terms, powers: np.ndarray) -> Terms:
            return terms.with_moments(np.concatenate([0 * powers[:, :1], powers], axis=1))

        loads = [smooth(terms, grid.polynomials(terms.weights)) for terms in data.loads()]
        known = join([self._after_start(self.values, data.dirichlet.weights), data.initial])
        powers, ends = grid.polynomials(known.weights), known.weights[:: grid.formula.points]
        loads += self._stiffness_loads(
            lambda factor: smooth(known, -factor[:, None, None] * powers)
        )
        slopes = np.zeros((grid.steps + 1, 1 + powers.shape[1], powers.shape[2]))
        slopes[1:, 0] = powers[1:, 0] - ends[:-1]
        self.shocks = np.flatnonzero(
            (abs(slopes[:, 0]) > _JUMP * abs(ends).max(axis=0)).any(axis=1)
        )
        slopes[:, 1:-1] = powers[:, 1:] * np.arange(1, powers.shape[1])[:, None]
        slopes /= grid.lengths[:, None, None]
        self.known_rates = known.weighted(slopes[:, 1:].sum(axis=1))
        rates = known.with_moments(-slopes)
        return loads + ([rates.mapped(self.products.M)] if rates.column.size else [])

    @staticmethod
    def _after_start(terms: Terms, weights: np.ndarray) -> Terms:
        return terms.weighted(weights * (np.arange(len(weights)) > 0)[:, None])

    def on_finer(self, grid: TimeGrid) -> "Lifting":
        """The same for the forcing's finer `grid`, with the same lifted shapes."""
        assert self.forcing.finer is not None
        lifted = self._lifted
        return Lifting(self.products, self.forcing.finer, grid, lambda data: lifted)

    def known_within(self, level: int, share: float) -> np.ndarray:
        """Under exact integration, k after a share of the step to a level."""
        given = (self.forcing.finer or self.forcing).dirichlet
        powers = self.grid.polynomials(given.weights)[level]
        return replace(self.values, weights=share ** np.arange(len(powers))[None] @ powers).at(0)

    def known_at(self, level: int) -> np.ndarray:
        return (self.later if level else self.forcing.initial).at(level)
