"""A problem's matrices, loads and wells as sums of fixed terms, with factors in its parameters.

A well index is κ · length / resistance. κ at a completion is a sum of the same terms as everywhere,
and a skin adds skin / 2π to the resistance. The rest of the resistance is taken as fixed, which
holds while the anisotropy around the well stays as it is.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ...algebra.elements import Elements
from ...algebra.terms import Terms
from ...algebra.time_grid import TimeGrid
from ...expressions.parser import parse
from ...expressions.tree import Node, evaluate, number
from ...model.discretization import Expansion
from ...model.forcing import Forcing
from ...model.operators import Transfer
from ...problem.affine import NotAffine, Term, load_terms, terms_of, used_in
from ...problem.coefficients import unmasked, varies_in_time
from ...problem.conditions import Robin, Scenario, all_conditions
from ...problem.earlier import is_steady
from ...problem.medium import as_tensors, kappa_columns, scalar_field
from ...problem.parameters import Values
from ...problem.problem import Problem
from ...problem.structure import structure_of
from ..loads.forcing import evaluate_forcing
from ..space import FineSpace
from ..wells.completions import Placer, conductances


class ProblemExpansion(Expansion):
    """Building it raises `NotAffine` if the problem is no such sum in the parameters `names`."""

    def __init__(self, problem: Problem, space: FineSpace, names: Sequence[str], grid: TimeGrid):
        self.problem, self.space, self.names, self.grid = problem, space, names, grid
        self._home, self._sides = space.sampler.parameters, {one.name: one for one in space.sides}
        self._refuse_other_uses()
        self._kappa = self._terms("kappa", unmasked(problem.kappa, 0))
        self._storage = self._terms("storage", problem.storage)
        for well in problem.wells:
            if self._kappa and well.share == "kappa" and well.to is not None and not well.radius:
                raise NotAffine(f"the shares of well {well.name!r}")
        self._rates = {
            w.name: self._terms(f"the rate of well {w.name!r}", w.rate) for w in problem.wells
        }
        self._source = self._terms("the source", problem.source, load_terms)
        self._transfers = {
            name: self._terms(f"the {side.name_of('transfer')}", side.condition.transfer)
            for name, side in self._sides.items()
            if isinstance(side.condition, Robin)
        }
        self._skins = {
            well.name: parse(well.skin, self._home) if isinstance(well.skin, str) else number(0.0)
            for well in problem.wells
        }

    def _refuse_other_uses(self) -> None:
        problem, normalized = self.problem, self.space.sampler.normalized
        others = {"the active cells": problem.active, "the initial state": problem.initial}
        for key, side in all_conditions(problem.boundary, problem.leakage).items():
            if isinstance(side, Robin) and not varies_in_time(normalized(side.transfer)):
                side = replace(side, transfer=0.0)  # such a transfer has terms of its own
            others[f"the data of {key}"] = side
        others |= {f"well {one.name!r}": [one.pressure, one.open] for one in problem.wells}
        for label, value in others.items():
            if self._depends(value) or is_steady(value):
                raise NotAffine(label)

    def _depends(self, value: object) -> bool:
        return not used_in(value, self._home).isdisjoint(self.names)

    def _terms(self, label: str, value: object, of: Callable = terms_of) -> list[Term]:
        """The terms of a value, or none at all if it is the same for all samples."""
        return of(label, value, self._home) if self._depends(value) else []

    def _checked(self, values: np.ndarray) -> np.ndarray:
        is_plain = values.ndim == 1 or values.shape[1] <= self.space.geometry.dim
        is_positive = is_plain and bool((values >= 0).all())
        self.has_positive_terms &= self.space.comm.allreduce(is_positive, MPI.LAND)
        return values

    def matrices(self, part: str) -> Iterator[tuple[Node, Elements]]:
        space, cells = self.space, self.space.medium.cells
        for g, h in self._kappa if part == "diffusion" else ():
            kappa = self._checked(kappa_columns(space.sampler, h)[cells])
            yield g, space.assembler.stiffness(cells, kappa)
        for g, h in self._storage if part == "mass" else ():
            storage = self._checked(scalar_field(space.sampler, "storage", h)[cells])
            yield g, space.unit_mass.scaled(storage)

    def transfer(self, side: str) -> Iterator[tuple[Node, Transfer]]:
        space, on = self.space, self._sides[side]
        for g, h in self._transfers[side]:
            values = self._checked(space.transfer_on(on, h))
            yield g, space.matrix_on(on, space.unit_mass_on(on).scaled(values))

    def _as_scenarios(self, scenarios: list[Scenario]) -> Forcing:
        """Each term of a load is evaluated as a scenario of its own."""
        offset = np.zeros(len(scenarios))
        return evaluate_forcing(self.problem, self.space, self.grid, scenarios, offset)

    def sources(self) -> list[tuple[Node, Terms]]:
        if not self._source:
            return []
        sources = self._as_scenarios([Scenario("", h, 0.0) for _, h in self._source]).sources
        return [(g, sources.of_scenario(k)) for k, (g, _) in enumerate(self._source)]

    def rate(self, well: str) -> list[tuple[Node, np.ndarray]]:
        if not (terms := self._rates[well]):
            return []
        scenarios = [Scenario("", 0.0, 0.0, {well: h}) for _, h in terms]
        given = self._as_scenarios(scenarios).well_data[well].given
        return [(g, given[:, k]) for k, (g, _) in enumerate(terms)]

    @cached_property
    def _tensors(self) -> dict[str, list[np.ndarray]]:
        """By well: the tensor of each term of κ at each completion."""
        space, dim = self.space, self.space.geometry.dim
        placer = Placer(structure_of(self.problem), space.nodes)
        tensors: dict[str, list[np.ndarray]] = {name: [] for name in space.bores}
        for _, h in self._kappa:
            values = kappa_columns(space.sampler, h)[space.medium.cells]
            for name, bore in space.bores.items():
                around = as_tensors(placer.over_points(bore.around, values), dim)
                tensors[name].append(around.reshape(-1, dim, dim))
        return tensors

    def indices(self, well: str, values: Values) -> np.ndarray:
        bore, skin = self.space.bores[well], self._skins[well]
        before = now = bore.conductances
        if self._kappa:
            factors = [evaluate(g, values) for g, _ in self._kappa]
            now = conductances(bore.across, np.tensordot(factors, self._tensors[well], 1))
        added = (evaluate(skin, values) - evaluate(skin, self._home)) / (2 * np.pi)
        return now * bore.lengths / (before * bore.lengths / bore.indices + added)
