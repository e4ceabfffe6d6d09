"""From a problem with parameters and a basis to the small `System` of any sample.

If κ = Σ g_q(parameters) κ_q, then B = Σ g_q Rᵀ A(κ_q) R, and likewise for the storage, a transfer
and the sources. A `Projection` makes these products once. For any other dependence, a new
projection is made for each sample.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import batched

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ...basis.functions import Functions
from ...coarse.galerkin import galerkin
from ...coarse.lifted import LiftedLoads
from ...expressions.tree import ONE, Node, evaluate
from ...fine.additions import SideMatrix
from ...fine.elements import Elements
from ...fine.forcing import Forcing, evaluate_forcing
from ...fine.sides import Side
from ...fine.terms import Terms
from ...problem.affine import NotAffine, Term, load_terms, terms_of, used_in
from ...problem.coefficients import unmasked, varies_in_time
from ...problem.conditions import Robin, Scenario, all_conditions
from ...problem.earlier import is_steady
from ...problem.medium import kappa_columns, scalar_field
from ...problem.parameters import Values
from ..discrete import DiscreteProblem
from .small_wells import SmallWells
from .system import Load, Matrix, Part, System

# Terms are projected together while their weights hold at most so many numbers.
_NUMBERS_AT_ONCE = 3e7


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
        self._first = scipy.sparse.csr_array(
            (self._entries.sum(axis=1), np.divmod(pattern, size)), shape=(size, size)
        )

    def __call__(self, values: Values) -> Matrix:
        if all(factor == ONE for factor in self.factors):
            return self._first
        data, like = self._entries @ _factors(self.factors, values), self._first
        return scipy.sparse.csr_array((data, like.indices, like.indptr), shape=like.shape)


class Projection:
    """The projected terms of a problem. Called with values, it gives that sample's `System`.

    Building it is collective. Calling it is not, and touches nothing of fine size.

    Args:
        names: the parameters that may differ from the problem's. `NotAffine` is raised if the
            problem is no sum of terms in them.
    """

    def __init__(self, discrete: DiscreteProblem, functions: Functions, names: Sequence[str] = ()):
        self.discrete, self.space, self.names = discrete, discrete.space, names
        space, forcing, problem = self.space, discrete.forcing, discrete.problem
        self._home = space.sampler.parameters
        #: Whether positive factors are enough to make κ and the storage positive.
        self.has_positive_terms = True
        if names:
            self._refuse_other_uses()
        lifted = LiftedLoads(space, forcing, discrete.grid, functions.lift)
        self.size, self._known = functions.size, lifted.known.weights
        columns = [functions.spanning.values, lifted.known.shapes[:, lifted.known.column]]
        columns += [space.valence > 0, *lifted.side_tests.values()]
        #: Y, as the global functions of a wider basis.
        self.columns = Functions(
            functions.local, replace(functions.spanning, values=np.column_stack(columns))
        )

        kappa, storage = (
            self._terms("kappa", unmasked(problem.kappa, 0)),
            self._terms("storage", problem.storage),
        )
        self._medium_factors = [g for g, _ in (*kappa, *storage)]
        self._wells = SmallWells(discrete, self.columns, kappa, self._rates())
        self._diffusion = self._sum(kappa, space.diffusion, self._diffusion_of)
        self._mass = self._unit_mass = self._sum(storage, space.mass, self._mass_of)
        if storage or space.l2_product is not space.M:
            self._unit_mass = self._sum([], space.unit_mass)
        self._sources = self._source_loads()
        self._side_loads = {name: [(ONE, self._load(t))] for name, t in forcing.side_loads.items()}
        self._transfers = {side.name: self._transfer(side, mass) for side, mass in space.robin}
        self._changes = [
            Part(self._sum([], space.on_all_cells([(side, mass)]))({}), one.change, side.name)
            for one in forcing.additions
            if isinstance(one.matrix, SideMatrix)
            for side, mass in [(one.matrix.side, one.matrix.mass)]
        ]

    def __call__(self, values: Values) -> System:
        values = {**self._home, **values}

        def summed(terms: Sequence[tuple[Node, Load]]) -> Load:
            weights = [evaluate(g, values) * load.weights for g, load in terms]
            return Load(np.hstack([load.shapes for _, load in terms]), np.hstack(weights))

        wells, exchanges = self._wells(values)
        transfers = [Part(matrix(values), None, name) for name, matrix in self._transfers.items()]
        loads = {name: summed(terms) for name, terms in self._side_loads.items()}
        return System(
            self.discrete.grid,
            self.size,
            self._mass(values),
            self._unit_mass(values),
            self._diffusion(values),
            [*transfers, *self._changes, *exchanges],
            summed(self._sources),
            {side.name: loads.get(side.name) for side in self.space.sides},
            wells,
            self._wells.probes,
            self._known,
            float(self.discrete.forcing.offset[0]),
        )

    def is_surely_sound(self, values: Values) -> bool:
        """Whether a sample's medium is valid, as far as that shows without looking at its cells."""
        factors = [*self._medium_factors, *(g for m in self._transfers.values() for g in m.factors)]
        found = _factors(factors, {**self._home, **values})
        return self.has_positive_terms and bool(((found > 0) & (found < np.inf)).all())

    def _refuse_other_uses(self) -> None:
        problem = self.discrete.problem
        others = {"the active cells": problem.active, "the initial state": problem.initial}
        for key, side in all_conditions(problem.boundary, problem.leakage).items():
            is_split = isinstance(side, Robin) and not varies_in_time(
                self.space.sampler.normalized(side.transfer)
            )
            others[f"the data of {key}"] = replace(side, transfer=0.0) if is_split else side  # type: ignore[arg-type]
        others |= {f"well {one.name!r}": [one.pressure, one.open] for one in problem.wells}
        for label, value in others.items():
            if self._depends(value) or is_steady(value):
                raise NotAffine(label)

    def _depends(self, value: object) -> bool:
        return bool(self.names) and not used_in(value, self._home).isdisjoint(self.names)

    def _terms(self, label: str, value: object, of: Callable = terms_of) -> list[Term]:
        """None at all if the value is the same for all samples."""
        return of(label, value, self._home) if self._depends(value) else []

    def _sum(
        self,
        terms: Sequence[Term],
        whole: Elements,
        make: Callable[[object], Elements] | None = None,
    ) -> _MatrixSum:
        comm = self.space.comm
        count = comm.allreduce(max(int(_NUMBERS_AT_ONCE // (1 + whole.weights.size)), 1), MPI.MIN)
        parts: Iterable[Elements] = (make(h) for _, h in terms) if terms and make else [whole]
        summands = [one for some in batched(parts, count) for one in galerkin(self.columns, some)]
        if comm.size > 1:
            summands = [reduce(lambda a, b: a + b, comm.allgather(one)) for one in summands]
        return _MatrixSum([g for g, _ in terms] or [ONE], summands)

    def _checked(self, values: np.ndarray) -> np.ndarray:
        is_plain = values.ndim == 1 or values.shape[1] <= self.space.geometry.dim
        self.has_positive_terms &= self.space.comm.allreduce(
            is_plain and bool((values >= 0).all()), MPI.LAND
        )
        return values

    def _diffusion_of(self, kappa: object) -> Elements:
        cells = self.space.medium.cells
        values = self._checked(kappa_columns(self.space.sampler, kappa)[cells])
        return self.space.assembler.stiffness(cells, values)

    def _mass_of(self, storage: object) -> Elements:
        values = scalar_field(self.space.sampler, "storage", storage)[self.space.medium.cells]
        return self.space.unit_mass.scaled(self._checked(values))

    def _load(self, terms: Terms) -> Load:
        return Load(self.columns.restrict(terms.shapes)[:, terms.column], terms.weights)

    def _transfer(self, side: Side, mass: Elements) -> _MatrixSum:
        space = self.space
        assert isinstance(side.condition, Robin)
        terms = self._terms(f"the {side.name_of('transfer')}", side.condition.transfer)

        def on_side(transfer: object) -> Elements:
            return space.unit_mass_on(side).scaled(self._checked(space.transfer_on(side, transfer)))

        def loads() -> Iterator[tuple[Node, Load]]:
            ambient = self.discrete.forcing.ambient[side.name]
            for g, h in terms:
                shapes = space.apply_on_side(side, on_side(h), ambient.shapes)
                yield g, self._load(replace(ambient, shapes=shapes))

        if terms and self.discrete.forcing.ambient[side.name].column.size:
            self._side_loads[side.name] = list(loads())
        whole = space.on_all_cells([(side, mass)])
        return self._sum(terms, whole, lambda h: space.on_all_cells([(side, on_side(h))]))

    def _as_scenarios(self, scenarios: list[Scenario]) -> Forcing:
        """Each term of a load is evaluated as a scenario of its own."""
        discrete, offset = self.discrete, np.zeros(len(scenarios))
        return evaluate_forcing(discrete.problem, self.space, discrete.grid, scenarios, offset)

    def _source_loads(self) -> list[tuple[Node, Load]]:
        if not (terms := self._terms("the source", self.discrete.problem.source, load_terms)):
            return [(ONE, self._load(self.discrete.forcing.sources))]
        sources = self._as_scenarios([Scenario("", h, 0.0) for _, h in terms]).sources
        return [(g, self._load(sources.of_scenario(k))) for k, (g, _) in enumerate(terms)]

    def _rates(self) -> dict[str, list[tuple[Node, np.ndarray]]]:
        """The terms of those wells' rates that depend on the parameters."""
        found: dict[str, list[tuple[Node, np.ndarray]]] = {}
        for well in self.discrete.problem.wells:
            if terms := self._terms(f"the rate of well {well.name!r}", well.rate):
                scenarios = [Scenario("", 0.0, 0.0, {well.name: h}) for _, h in terms]
                given = self._as_scenarios(scenarios).well_data[well.name].given
                found[well.name] = [(g, given[:, k]) for k, (g, _) in enumerate(terms)]
        return found
