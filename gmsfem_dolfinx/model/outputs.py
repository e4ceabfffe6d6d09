"""Probes, wells, inflows and the mass balance, as linear functionals of the state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..algebra.terms import Terms, inner
from .lifting import Lifting


@dataclass(frozen=True)
class History:
    """Arrays indexed [level, scenario]. `stored` changes at the rate `source` + all `inflow`."""

    probes: dict[str, np.ndarray]
    inflow: dict[str, np.ndarray]
    stored: np.ndarray
    source: np.ndarray
    #: By well: its "rate" and, if it has a radius, its "pressure".
    wells: dict[str, dict[str, np.ndarray]]
    #: The rates that the solution decides, indexed [side or well, level, scenario].
    flows: np.ndarray

    def of_scenario(self, scenario: int, first: int = 0) -> dict[str, Any]:
        """The histories from the level `first` on, under the names that a `Solution` has."""
        named = {name: values for name, values in vars(self).items() if name != "flows"}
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
        # Checkpoints store the readings, so the order of these rows is part of their format.
        functionals = [products.M(tests), products.A(tests[:, 1:])]
        functionals += [transfer(tests[:, :1]) for transfer in products.transfers.values()]
        functionals += [one.matrix(tests) for one in self._changing]
        self._functionals = [products.gauges] * bool(products.gauges.shape[1])
        self._functionals.append(np.hstack(functionals))
        couplings = [well.coupling for well in forcing.well_data.values() if well.coupling]
        if couplings and lifting.side_tests:
            images = [scipy.sparse.csc_array(coupling(tests[:, 1:])) for coupling in couplings]
            self._functionals.append(scipy.sparse.hstack(images, "csc"))
        self._capacity = products.comm.allreduce(tests[:, 0] @ functionals[0][:, 0])
        known = self.rows(partial(inner, products.comm, lifting.known.shapes))
        self._known = lifting.known.history(known)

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

    def history(self, readings: np.ndarray) -> History:
        """From `rows` @ z so far, indexed [level, row, scenario] and summed over the ranks."""
        products, forcing, grid = self.lifting.products, self.lifting.forcing, self.lifting.grid
        levels, sides, data = len(readings), len(products.shares), forcing.well_data
        gauged = [name for name, well in data.items() if well.indices is not None]
        counts = len(products.probes), len(gauged), 1, sides, sides, len(products.transfers)
        ends = np.cumsum([*counts, len(self._changing) * (sides + 1)])
        rows = (readings + self._known[:levels]).transpose(1, 0, 2)
        probes, at_wells, stored, mass, stiffness, lost, varying, coupled = np.split(rows, ends)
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
        inflow = {name: grid.blended(values.copy()) for name, values in inflow.items()}
        for k, name in enumerate(products.shares):
            inflow[name] = grid.derivative(mass[k]) + grid.blended(stiffness[k] - loads[:, k + 1])
        wells = {name: {"rate": well.given[:levels]} for name, well in data.items()}
        for name, around in zip(gauged, at_wells, strict=True):
            wells[name] = data[name].histories(around, forcing.offset)
        wells = {name: well | {"rate": grid.blended(well["rate"])} for name, well in wells.items()}
        inflow = {name: inflow[name] for name in products.sides}
        flows = [*inflow.values(), *(wells[name]["rate"] for name in data if data[name].is_held)]
        return History(
            dict(zip(products.probes, probes + forcing.offset, strict=True)),
            inflow,
            stored[0] + forcing.offset * self._capacity,
            sum((well["rate"] for well in wells.values()), grid.blended(self._sources[:levels, 0])),
            wells,
            np.reshape(flows, (-1, levels, len(forcing.offset))),
        )


def map_histories(function: Callable[..., Any], *nested: Any) -> Any:
    """Apply a function to the arrays at the same place in some nested dicts of histories."""
    if not isinstance(nested[0], dict):
        return function(*nested)
    return {key: map_histories(function, *(one[key] for one in nested)) for key in nested[0]}
