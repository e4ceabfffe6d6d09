"""Probes, wells, inflows and the mass balance, as linear functionals of the state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..algebra.coupling import Coupling
from ..algebra.sparse import Product
from ..algebra.terms import Terms, inner
from ..readable import labelled
from ..tolerances import FAINT
from .lifting import Lifting
from .wells import well_pressure, well_rates


@dataclass(frozen=True)
class History:
    """Arrays indexed [level, scenario]. `stored` changes at the rate `source` + all `inflow`."""

    probes: dict[str, np.ndarray]
    inflow: dict[str, np.ndarray]
    stored: np.ndarray
    source: np.ndarray
    #: By well: its "rate" and, if it has a radius, its "pressure".
    wells: dict[str, dict[str, np.ndarray]]
    #: What a tolerance holds for, by labels such as "probe:NAME", and which of those are flows.
    outputs: dict[str, np.ndarray]
    is_flow: np.ndarray
    #: Which of them the data prescribe.
    is_given: np.ndarray

    def stacked(self) -> np.ndarray:
        """The `outputs`, indexed [output, level, scenario]."""
        return np.reshape([*self.outputs.values()], (-1, *self.stored.shape))

    def movements(self, least: np.ndarray, trickle: np.ndarray, is_steady: bool) -> np.ndarray:
        """What the error of each output is measured against, indexed [output, scenario].

        Values of u count as moving by the `least` at least. For flows that floor is a share of the
        largest flow, or else the `trickle`.
        """
        values = self.stacked()
        # No step leads to level 0, so its flows are no property of the run.
        later, rates = values[:, 1:], [well["rate"][1:] for well in self.wells.values()]
        largest = np.max([0 * trickle, *(abs(v).max(axis=0) for v in rates)], axis=0)
        largest = np.maximum(largest, abs(later[self.is_flow]).max(axis=(0, 1), initial=0))
        flows = abs(later[:, 0]) if is_steady else np.ptp(later, axis=1)
        flows = np.maximum(flows, np.maximum(FAINT * largest, trickle))
        moves = abs(later - values[:, :1]).max(axis=1) * (not is_steady)
        return np.where(self.is_flow[:, None], flows, np.maximum(moves, least))

    def of_scenario(self, scenario: int, first: int = 0) -> dict[str, Any]:
        """The histories from the level `first` on, under the names that a `Solution` has."""
        names = "probes", "inflow", "stored", "source", "wells"
        named = {name: getattr(self, name) for name in names}
        return map_histories(lambda values: values[first:, scenario], named)


class Outputs:
    """The functionals of a model. Building them and `rows` are collective; `history` is not.

    The inflow through a Dirichlet side is the residual M u' + A u − loads, tested with a function
    that is one there. Elsewhere it is what the side's condition prescribes.
    """

    def __init__(self, lifting: Lifting):
        self.lifting, products, forcing = lifting, lifting.products, lifting.forcing
        tests = np.array([products.constant, *lifting.side_tests.values()]).T
        self._changing = [one for one in forcing.additions if one.side]
        self._gauged = [name for name, one in forcing.well_data.items() if one.indices is not None]
        # Checkpoints store the readings, so the order of these rows is part of their format.
        functionals = [products.M(tests), products.A(tests[:, 1:])]
        functionals += [transfer(tests[:, :1]) for transfer in products.transfers.values()]
        functionals += [one.matrix(tests) for one in self._changing]
        self._functionals = [products.gauges] * bool(products.gauges.shape[1])
        self._functionals.append(np.hstack(functionals))
        couplings = [well.coupling for well in forcing.well_data.values() if well.coupling]
        if couplings and lifting.side_tests:
            images = [_sparse_product(coupling, tests[:, 1:]) for coupling in couplings]
            self._functionals.append(scipy.sparse.hstack(images, "csc"))
        at_gauges = inner(products.comm, tests[:, 1:], products.gauges)
        self._well_tests = at_gauges.T[len(products.probes) :]
        #: ∫ c.
        self.capacity = products.comm.allreduce(tests[:, 0] @ functionals[0][:, 0])
        known = self.rows(partial(inner, products.comm, lifting.known.shapes))
        self._known = lifting.known.history(known)
        #: The readings whose derivatives are part of an inflow.
        first = products.gauges.shape[1] + 1
        self.derived = slice(first, first + len(products.shares))
        if (rates := lifting.known_rates) is not None:
            at_sides = inner(products.comm, functionals[0][:, 1:], rates.shapes)
            self._known_rates = rates.history(at_sides)

        def tested(terms: Terms) -> np.ndarray:
            return terms.history(inner(products.comm, tests, terms.shapes))

        self._sources, self._wells = tested(forcing.sources), tested(forcing.wells)
        self._side_loads = {name: tested(terms) for name, terms in forcing.side_loads.items()}

    def rows(self, restrict: Callable[[Any], Any]) -> Any:
        """The matrix that takes a state to its readings, in the space that `restrict` leads to."""
        parts = [restrict(functionals).T for functionals in self._functionals]
        if any(map(scipy.sparse.issparse, parts)):
            return scipy.sparse.vstack([*map(scipy.sparse.csr_array, parts)], "csr")
        rows = np.vstack(parts)
        is_sparse = rows.size > 20_000 and np.count_nonzero(rows) < 0.1 * rows.size
        return scipy.sparse.csr_array(rows) if is_sparse else rows

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        products, sides = self.lifting.products, len(self.lifting.products.shares)
        counts = len(products.probes), len(self._gauged), 1, sides, sides, len(products.transfers)
        return np.split(rows, np.cumsum([*counts, len(self._changing) * (sides + 1)]))

    def of_modes(self, readings: np.ndarray, decay: np.ndarray) -> np.ndarray:
        """About how far modes with these `decay` rates move each output, indexed [output, mode].

        Their `readings` are indexed [row, mode].
        """
        products, wells = self.lifting.products, self.lifting.forcing.well_data
        probes, at_wells, _, mass, stiffness, lost, varying, _ = self._split(readings)
        inflow = dict.fromkeys(products.sides, 0 * decay)
        inflow |= dict(zip(products.transfers, lost, strict=True))
        inflow |= dict(zip(products.shares, stiffness - decay * mass, strict=True))
        for one, row in zip(self._changing, varying[:: len(mass) + 1], strict=True):
            inflow[str(one.side)] = inflow[str(one.side)] + one.change.max() * row
        of_wells = {}
        for name, row in zip(self._gauged, at_wells, strict=True):
            index = wells[name].index * wells[name].is_held
            of_wells[name] = {"rate": index * row, "pressure": row}
        found = labelled(dict(zip(products.probes, probes, strict=True)), inflow, of_wells)
        return np.reshape([*found.values()], (-1, len(decay)))

    def history(self, readings: np.ndarray, slopes: np.ndarray | None = None) -> History:
        """From `rows` @ z so far, indexed [level, row, scenario] and summed over the ranks.

        Under exact integration, `slopes` has the `derived` rows times z'.
        """
        products, forcing, grid = self.lifting.products, self.lifting.forcing, self.lifting.grid
        levels, sides, data = len(readings), len(products.shares), forcing.well_data
        rows, gauged = (readings + self._known[:levels]).transpose(1, 0, 2), self._gauged
        probes, at_wells, stored, mass, stiffness, lost, varying, coupled = self._split(rows)
        loads = sum(self._side_loads.values(), self._sources + self._wells)[:levels]
        inflow = {name: values[:levels, 0] for name, values in self._side_loads.items()}
        for name, values in zip(products.transfers, lost, strict=True):
            inflow[name] = inflow.get(name, 0) - values
        for k, one in enumerate(self._changing):
            tested = one.change[:levels, None] * varying[k * (sides + 1) : (k + 1) * (sides + 1)]
            inflow[str(one.side)] -= tested[0]
            stiffness = stiffness + tested[1:]
        for k, well in enumerate(well for well in data.values() if well.coupling):
            stiffness = stiffness + well.open[:levels, None] * coupled[k * sides : (k + 1) * sides]
        around = dict(zip(gauged, at_wells, strict=True))
        rates = well_rates(data, around, forcing.offset, slice(levels))
        for name, less_offset, tests in zip(gauged, at_wells, self._well_tests, strict=True):
            if data[name].is_held and data[name].nearby:
                # What its own coupling leaves out of the rate.
                alone = data[name].index * data[name].open[:levels, None] * less_offset
                mutual = forcing.well_loads[name][:levels] - alone - rates[name]
                stiffness = stiffness + tests[:, None, None] * mutual
        inflow = {name: grid.blended(values.copy()) for name, values in inflow.items()}
        for k, name in enumerate(products.shares):
            inflow[name] = grid.blended(stiffness[k] - loads[:, k + 1])
            if slopes is None:
                inflow[name] += grid.derivative(mass[k])
            else:
                inflow[name] += slopes[:, k] + self._known_rates[:levels, k]
        wells = {name: {"rate": grid.blended(rate)} for name, rate in rates.items()}
        for name in gauged:
            wells[name]["pressure"] = well_pressure(
                data[name], name, around[name] + forcing.offset, rates
            )
        inflow = {name: inflow[name] for name in products.sides}
        at_probes = dict(zip(products.probes, probes + forcing.offset, strict=True))
        outputs = labelled(at_probes, {products.sides[k]: v for k, v in inflow.items()}, wells)
        decided = {*products.shares, *products.transfers}
        given = {f"inflow:{label}" for k, label in products.sides.items() if k not in decided}
        given |= {f"rate:{name}" for name in gauged if not data[name].is_held}
        return History(
            at_probes,
            inflow,
            stored[0] + forcing.offset * self.capacity,
            sum((well["rate"] for well in wells.values()), grid.blended(self._sources[:levels, 0])),
            wells,
            outputs,
            np.array([label.startswith(("inflow:", "rate:")) for label in outputs], bool),
            np.array([label in given for label in outputs], bool),
        )


def _sparse_product(matrix: Product, vectors: np.ndarray) -> scipy.sparse.csc_array:
    if isinstance(matrix, Coupling):
        return matrix.sparse(vectors)
    return scipy.sparse.csc_array(matrix(vectors))


def map_histories(function: Callable[..., Any], *nested: Any) -> Any:
    """Apply a function to the arrays at the same place in some nested dicts of histories."""
    if not isinstance(nested[0], dict):
        return function(*nested)
    return {key: map_histories(function, *(one[key] for one in nested)) for key in nested[0]}
