"""Probes, wells, inflows and the mass balance, as linear functionals of the state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..fine.additions import SideMatrix
from ..fine.terms import Terms, inner
from .lifted import LiftedLoads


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


class Observers:
    """Building them and `rows` are collective; `history` is not.

    The inflow through a Dirichlet side is the residual M u' + A u − loads, tested with a function
    that is one there. Elsewhere it is what the side's condition prescribes.
    """

    def __init__(self, lifted: LiftedLoads):
        self.lifted, space, forcing = lifted, lifted.space, lifted.forcing
        ones = np.ones((space.owned, 1))
        tests = np.array([ones[:, 0], *lifted.side_tests.values()]).T
        self._transfers = [
            (one.matrix.side.name, one)
            for one in forcing.additions
            if isinstance(one.matrix, SideMatrix)
        ]
        functionals = [space.M(tests), space.A(tests[:, 1:])]
        functionals += [space.apply_on_side(side, mass, ones) for side, mass in space.robin]
        functionals += [one.apply(space, tests) for _, one in self._transfers]
        self._functionals = [np.hstack(functionals)]
        if space.gauges:
            self._functionals.insert(0, scipy.sparse.vstack(space.gauges, "csr").T)
        couplings = [well.coupling for well in forcing.well_data.values() if well.coupling]
        if couplings and lifted.side_tests:
            images = [scipy.sparse.csc_array(coupling(tests[:, 1:])) for coupling in couplings]
            self._functionals.append(scipy.sparse.hstack(images, "csc"))
        self._capacity = space.comm.allreduce(space.M.sums.sum())
        known = self.rows(lambda functionals: inner(space.comm, lifted.known.shapes, functionals))
        self._known = lifted.known.history(known)

        def tested(terms: Terms) -> np.ndarray:
            return terms.history(inner(space.comm, tests, terms.shapes))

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
        """From `rows` @ Z so far, indexed [level, row, scenario] and summed over the ranks."""
        lifted, space, levels = self.lifted, self.lifted.space, len(readings)
        sides, offset = len(lifted.side_tests), lifted.forcing.offset
        counts = len(space.probes), len(space.bores), 1, sides, sides, len(space.robin)
        probes, at_wells, stored, mass, stiffness, lost, varying, coupled = np.split(
            (readings + self._known[:levels]).transpose(1, 0, 2),
            np.cumsum([*counts, len(self._transfers) * (sides + 1)]),
        )
        loads = sum(self._side_loads.values(), self._sources + self._wells)[:levels]
        inflow = {name: values[:levels, 0].copy() for name, values in self._side_loads.items()}
        for (side, _), values in zip(space.robin, lost, strict=True):
            inflow[side.name] -= values
        for k, (name, one) in enumerate(self._transfers):
            tested = one.change[:levels, None] * varying[k * (sides + 1) : (k + 1) * (sides + 1)]
            inflow[name] -= tested[0]
            stiffness = stiffness + tested[1:]
        data = lifted.forcing.well_data
        for k, well in enumerate(well for well in data.values() if well.coupling):
            stiffness = stiffness + well.open[:levels, None] * coupled[k * sides : (k + 1) * sides]
        for k, name in enumerate(lifted.side_tests):
            inflow[name] = lifted.grid.derivative(mass[k]) + stiffness[k] - loads[:, k + 1]

        wells = {name: {"rate": well.given[:levels]} for name, well in data.items()}
        for (name, bore), at_well in zip(space.bores.items(), at_wells, strict=True):
            well, index = data[name], bore.indices.sum()
            rate = given = well.given[:levels]
            if well.is_held:
                rate = np.where(well.open[:levels, None], index * (given - offset - at_well), 0.0)
            pressure = at_well + rate / index + offset
            if well.is_held:
                pressure = np.where(well.open[:levels, None], given, pressure)
            wells[name] = {"rate": rate, "pressure": pressure}
        inflow = {side.name: inflow[side.name] for side in space.sides}
        flows = [*inflow.values(), *(wells[name]["rate"] for name in data if data[name].is_held)]
        return History(
            dict(zip(space.probes, probes + offset, strict=True)),
            inflow,
            stored[0] + offset * self._capacity,
            sum((well["rate"] for well in wells.values()), self._sources[:levels, 0]),
            wells,
            np.reshape(flows, (-1, levels, len(offset))),
        )
