"""Everything that drives the solution, as shapes in space with weights at each time level."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ..algebra.coupling import Coupling
from ..algebra.sparse import Product
from ..algebra.terms import Terms, TermsBuilder
from ..algebra.time_grid import TimeGrid
from ..algebra.unknowns import Unknowns
from .wells import WellData, mutual_exchanges, well_rates


@dataclass(frozen=True)
class Addition:
    """A term of A(t) = A + Σ change(t) · matrix, on which no basis depends.

    It is either some wells with a radius, or a transfer's difference from its value at the start.
    """

    matrix: Product
    #: At each time level.
    change: np.ndarray
    #: Whether `change` is 1 throughout, so that solvers can make the matrix a part of A.
    is_fixed: bool = False
    #: The side, if it is a transfer.
    side: str | None = None

    def times(self, terms: Terms) -> Terms:
        """This part of A(t) times a function of time. Collective."""
        return terms.weighted(terms.weights * self.change[:, None]).mapped(self.matrix)


@dataclass(frozen=True)
class Forcing:
    """The data of a problem at the levels of one time grid, for u less `offset`."""

    #: ∫ f v.
    sources: Terms
    #: The values of the unknowns that are given, and zero elsewhere.
    dirichlet: Terms
    #: u at level 0, and zero at all others.
    initial: Terms
    #: ∫ q v for each side with a flux, and ∫ transfer · ambient · v for each with a transfer.
    side_loads: dict[str, Terms] = field(default_factory=dict)
    #: The ambient values themselves.
    ambient: dict[str, Terms] = field(default_factory=dict)
    well_data: dict[str, WellData] = field(default_factory=dict)
    additions: list[Addition] = field(default_factory=list)
    #: One constant per scenario; mostly zero.
    offset: np.ndarray = field(default_factory=lambda: np.zeros(1))
    #: The same data on a finer grid, or at the points of exact integration. It has the same
    #: Dirichlet shapes.
    finer: "Forcing | None" = None

    @cached_property
    def wells(self) -> Terms:
        """The loads of all wells."""
        like = self.sources
        loads = TermsBuilder(like.shapes.shape[0], len(like.weights), like.scenarios)
        for name, rates in self.well_loads.items():
            for scenario, column in enumerate(rates.T):
                loads.add(name, self.well_data[name].row, column, [scenario])
        return loads.build()

    @cached_property
    def well_loads(self) -> dict[str, np.ndarray]:
        """The factor of each well's row in the load: its rate if u were the offset throughout."""
        return well_rates(self.well_data, dict.fromkeys(self.well_data, 0.0), self.offset)

    def at_levels(self, grid: TimeGrid) -> "Forcing":
        """From the data at the grid's `sampled` levels to those at its own."""
        if grid.sampled is grid:
            return self
        rows = slice(None, None, grid.formula.points)

        def part(terms: Terms) -> Terms:
            return replace(terms, weights=terms.weights[rows])

        wells = self.well_data.items()
        return Forcing(
            part(self.sources),
            part(self.dirichlet),
            part(self.initial),
            {name: part(terms) for name, terms in self.side_loads.items()},
            {name: part(terms) for name, terms in self.ambient.items()},
            {name: replace(w, open=w.open[rows], given=w.given[rows]) for name, w in wells},
            [replace(one, change=one.change[rows]) for one in self.additions],
            self.offset,
            self,
        )

    def loads(self) -> list[Terms]:
        return [self.sources, self.wells, *self.side_loads.values()]

    def changes(self) -> list[np.ndarray]:
        """The weights of those additions to A that vary in time."""
        return [one.change for one in self.additions if not one.is_fixed]


def well_additions(unknowns: Unknowns, wells: Mapping[str, WellData]) -> list[Addition]:
    """One for all the wells that open and shut together."""
    groups: dict[bytes, tuple[np.ndarray, list[Coupling]]] = {}
    couplings = [(well.open, well.coupling) for well in wells.values() if well.coupling]
    for names, when, D in mutual_exchanges(wells):
        members = [wells[name] for name in names]
        rows = [
            scipy.sparse.csr_array([one.indices]) @ one.coupling.U / one.index for one in members
        ]
        U = scipy.sparse.vstack(rows, "csr")
        couplings.append((when, Coupling(unknowns, U, D)))
    for is_open, coupling in couplings:
        if is_open[1:].any():
            groups.setdefault(is_open[1:].tobytes(), (is_open, []))[1].append(coupling)
    return [
        Addition(Coupling.sum_of(unknowns, parts), is_open, is_fixed=bool(is_open[1:].all()))
        for is_open, parts in groups.values()
    ]
