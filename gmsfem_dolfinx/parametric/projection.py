"""From a fine model and a basis to the small model of any sample.

If κ = Σ g_q(parameters) κ_q, then B = Σ g_q Rᵀ A(κ_q) R, and likewise for the storage, a transfer
and the sources. A `Projection` makes these products once, on the columns Y = [R, K, T]. R is the
basis, K holds the known shapes (the lifted Dirichlet values and the initial state), and T holds the
constant and the test function of each Dirichlet side. In those coordinates a sample is a whole
problem again, with R as its free unknowns. So it gets its loads and outputs as any model does.
"""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import batched
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..algebra.banded import BandFactors
from ..algebra.elements import Elements
from ..algebra.matrices import SerialMatrices
from ..algebra.terms import Terms, dense, join
from ..basis.space import CoarseSpace
from ..expressions.tree import ONE, Node, evaluate
from ..model.discretization import Expansion
from ..model.fine import FineModel
from ..model.forcing import Addition, Forcing
from ..model.lifting import Lifting, Products
from ..model.model import Model
from ..model.operators import on_all_elements
from ..model.space import Space
from ..model.wells import WellData, exchange, mutual_exchanges
from ..problem.parameters import Values, values_of

# Terms are projected together while their weights hold at most so many numbers.
_NUMBERS_AT_ONCE = 3e7


type Matrix = scipy.sparse.csr_array


def _factors(nodes: Sequence[Node], values: Values) -> np.ndarray:
    return np.array([evaluate(node, values) for node in nodes], float)


class _MatrixSum:
    """Σ g_q · matrix_q, as one product with the entries of all terms."""

    def __init__(self, factors: Sequence[Node], matrices: Sequence[Matrix]):
        self.factors, parts = factors, [matrix.tocoo() for matrix in matrices]
        size = matrices[0].shape[0]
        keys = [(part.row.astype(np.int64) * size + part.col)[part.data != 0] for part in parts]
        pattern, entry = np.unique(np.concatenate(keys), return_inverse=True)
        data = np.concatenate([part.data[part.data != 0] for part in parts])
        pointers = np.cumsum([0, *map(len, keys)])
        self._entries = scipy.sparse.csc_array((data, entry, pointers), (len(pattern), len(parts)))
        summed = self._entries.sum(axis=1), np.divmod(pattern, size)
        self._first = scipy.sparse.csr_array(summed, shape=(size, size))

    def __call__(self, values: Values) -> Matrix:
        if all(factor == ONE for factor in self.factors):
            return self._first
        data, like = self._entries @ _factors(self.factors, values), self._first
        return scipy.sparse.csr_array((data, like.indices, like.indptr), shape=like.shape)


class _Leading(Space):
    """The first `size` of so many coordinates."""

    def __init__(self, size: int, coordinates: int):
        self.size, self._rest = size, coordinates - size

    def prolong(self, z: np.ndarray) -> np.ndarray:
        return np.pad(z, ((0, self._rest), (0, 0)))

    def restrict(self, fine: Any) -> np.ndarray:
        return dense(fine)[: self.size]


class Projection:
    """The projected terms of a model. Called with values, it gives the model of that sample.

    Building it is collective. Calling it is not, and touches nothing of fine size.

    Args:
        expansion: how the model depends on its parameters. By default it does not.
        tests: fine vectors that a sample's residual is to be tested with. They come last in Y.
    """

    def __init__(
        self,
        fine: FineModel,
        space: CoarseSpace,
        expansion: Expansion | None = None,
        tests: np.ndarray | None = None,
    ):
        self.fine, self.expansion = fine, expansion or Expansion()
        #: The data at the grid's `sampled` levels, as the expansion has them.
        self._data = forcing = fine.forcing.finer or fine.forcing
        operators, lifting = fine.operators, fine.lifting_for(space)
        self._home = values_of(fine.discretization.parameters)
        known = [lifting.values.shapes, forcing.initial.shapes]
        columns = [space.spanning.values, *known, operators.active, *lifting.side_tests.values()]
        columns += [] if tests is None else [tests]
        #: Y, as the global functions of a wider basis.
        spanning = replace(space.spanning, values=np.column_stack(columns))
        self.columns = CoarseSpace(space.local, spanning)
        self._space = _Leading(space.size, self.columns.size)
        self._factors = BandFactors(space.size, True)
        units = np.eye(self.columns.size, self.columns.size - space.size, -space.size)
        counts = [*(one.shape[1] for one in known), 1 + len(operators.shares)]
        values, initial, constants, _ = np.hsplit(units, np.cumsum(counts))
        dirichlet = replace(forcing.dirichlet, shapes=values)
        self._known = dirichlet, replace(forcing.initial, shapes=initial)
        self._constant = constants[:, 0]
        self._shares = dict(zip(operators.shares, constants.T[1:], strict=True))
        self._probes = self.columns.restrict(operators.gauges[:, : len(operators.probes)])
        self._project_matrices()
        self._project_loads()

    def _project_matrices(self) -> None:
        operators, expansion = self.fine.operators, self.expansion
        self._diffusion = self._sum(expansion.matrices("diffusion"), operators.diffusion)
        self._mass = self._unit_mass = self._sum(expansion.matrices("mass"), operators.mass)
        if self._mass.factors != [ONE] or operators.l2_product is not operators.M:
            self._unit_mass = self._sum((), operators.unit_mass)
        self._transfers = {}
        for side, whole in operators.transfers.items():
            terms = ((g, on_all_elements([h])) for g, h in expansion.transfer(side))
            self._transfers[side] = self._sum(terms, on_all_elements([whole]))
        sides: list[Any] = [one for one in self._data.additions if one.side]
        self._changing = [(self._sum((), on_all_elements([one.matrix]))({}), one) for one in sides]

    def _sum(self, terms: Iterable[tuple[Node, Elements]], whole: Elements) -> _MatrixSum:
        """Of the projected `terms`, or of the `whole` matrix if there are none."""
        comm, factors, summands = self.columns.comm, [], []
        count = comm.allreduce(max(int(_NUMBERS_AT_ONCE // (1 + whole.weights.size)), 1), MPI.MIN)
        for some in batched(terms, count):
            factors += [g for g, _ in some]
            summands += self.columns.galerkin([h for _, h in some])
        summands = summands or self.columns.galerkin([whole])
        if comm.size > 1:
            summands = [reduce(operator.add, comm.allgather(one)) for one in summands]
        return _MatrixSum(factors or [ONE], summands)

    def _project_loads(self) -> None:
        forcing, expansion, restrict = self._data, self.expansion, self.columns.restrict

        def projected(terms: list[tuple[Node, Terms]], whole: Terms) -> list[tuple[Node, Terms]]:
            return [(g, h.mapped(restrict)) for g, h in terms or [(ONE, whole)]]

        self._sources, self._side_loads = projected(expansion.sources(), forcing.sources), {}
        for side, whole in forcing.side_loads.items():
            terms = expansion.transfer(side) if side in forcing.ambient else ()
            loads = [(g, forcing.ambient[side].mapped(h)) for g, h in terms]
            self._side_loads[side] = projected(loads, whole)
        self._rates, self._wells = {name: expansion.rate(name) for name in forcing.well_data}, {}
        wells = forcing.well_data
        fine_rows = [well.row for well in wells.values()]
        rows = restrict(scipy.sparse.vstack(fine_rows).T).T if wells else ()
        for (name, well), row in zip(wells.items(), rows, strict=True):
            means = None if well.means is None else scipy.sparse.csr_array(restrict(well.means))
            self._wells[name] = replace(well, row=row, means=means, coupling=None)
        self._wells_at(self._home)  # Their first evaluation is collective.

    def _wells_at(
        self, values: Values
    ) -> tuple[dict[str, WellData], list[tuple[Matrix, Addition]]]:
        """The wells of a sample, and what they add to A."""
        wells, added = dict(self._wells), []
        for name, well in self._wells.items():
            if rate := self._rates[name]:
                given = sum(evaluate(g, values) * h[:, None] for g, h in rate)
                wells[name] = well = replace(well, given=given)
            if well.indices is None:
                continue
            indices = self.expansion.indices(name, values)
            indices, coupling = well.indices if indices is None else indices, None
            if (D := exchange(indices, well.is_held)) is not None and well.open[1:].any():
                matrix = (well.means @ D @ well.means.T).tocsr()
                coupling, is_fixed = matrix.dot, bool(well.open[1:].all())
                added.append((matrix, Addition(coupling, well.open, is_fixed)))
            row = well.means @ indices / indices.sum()
            wells[name] = replace(well, row=row, indices=indices, coupling=coupling)
        for names, when, D in mutual_exchanges(wells):
            rows = scipy.sparse.csr_array(np.array([wells[name].row for name in names]))
            matrix = (rows.T @ D @ rows).tocsr()
            added.append((matrix, Addition(matrix.dot, when, bool(when[1:].all()))))
        return wells, added

    def __call__(self, values: Values) -> Model:
        values, operators = {**self._home, **values}, self.fine.operators

        def summed(terms: Sequence[tuple[Node, Terms]]) -> Terms:
            return join([replace(h, weights=evaluate(g, values) * h.weights) for g, h in terms])

        wells, added = self._wells_at(values)
        sides = [(matrix, replace(one, matrix=matrix.dot)) for matrix, one in self._changing]
        added = sides + added
        side_loads = {side: summed(terms) for side, terms in self._side_loads.items()}
        additions, offset = [one for _, one in added], self.fine.forcing.offset
        forcing = Forcing(
            summed(self._sources), *self._known, side_loads, {}, wells, additions, offset
        )
        M, diffusion = self._mass(values), self._diffusion(values)
        transfers = {side: matrix(values) for side, matrix in self._transfers.items()}
        A = _plus(diffusion, [*transfers.values()])
        of_wells = [wells[name].row for name in operators.gauged_wells]
        gauges = np.column_stack([self._probes, *of_wells])
        on_sides = {side: matrix.dot for side, matrix in transfers.items()}
        products = Products(
            MPI.COMM_SELF, M.dot, A.dot, diffusion.dot, on_sides, self._shares, self._constant,
            operators.labels, operators.probes, gauges, self._unit_mass(values).dot,
        )  # fmt: skip
        B = _plus(A, [matrix for matrix, one in added if one.is_fixed])
        parts = [matrix for matrix, one in added if not one.is_fixed]
        grid = self.fine.grid
        lifting = Lifting(products, forcing.at_levels(grid), grid, self._space.lift)
        matrices = SerialMatrices(M, B, parts, self._factors, self._space.size)
        return Model.on(self._space, lifting, matrices)

    def weakest(self, values: Values) -> float:
        """The least share of its size at home that any term of κ has at these values."""
        home, own = (
            abs(_factors(self._diffusion.factors, one))
            for one in (self._home, {**self._home, **values})
        )
        return float((own[home > 0] / home[home > 0]).min(initial=np.inf)) if home.any() else 1.0

    def is_surely_sound(self, values: Values) -> bool:
        """Whether a sample's medium is valid, as far as that shows without looking at it."""
        sums = self._diffusion, self._mass, *self._transfers.values()
        found = _factors([g for one in sums for g in one.factors], {**self._home, **values})
        return self.expansion.has_positive_terms and bool(((found > 0) & (found < np.inf)).all())


def _plus(large: Matrix, small: list[Matrix]) -> Matrix:
    return large + sum(small[1:], small[0]) if small else large
