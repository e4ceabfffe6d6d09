"""Probes, inflows and the mass balance, as linear functionals of the state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..fine.terms import Terms, inner
from .lifted import LiftedLoads


@dataclass(frozen=True)
class History:
    """Arrays indexed [level, scenario]. `stored` changes at the rate `source` + all `inflow`."""

    probes: dict[str, np.ndarray]
    inflow: dict[str, np.ndarray]
    stored: np.ndarray
    source: np.ndarray


class Observers:
    """Building them and `rows` are collective; `history` is not.

    The inflow through a Dirichlet side is the residual M u' + A u − loads, tested with a function
    that is one there. Elsewhere it is what the side's condition prescribes.
    """

    def __init__(self, lifted: LiftedLoads):
        self.lifted, space, forcing = lifted, lifted.space, lifted.forcing
        ones = np.ones((space.owned, 1))
        tests = np.array([ones[:, 0], *lifted.side_tests.values()]).T
        functionals = [space.M(tests), space.A(tests[:, 1:])]
        functionals += [space.apply_on_side(side, mass, ones) for side, mass in space.robin]
        functionals += [change.apply(space, tests) for change in forcing.transfer]
        self._functionals = [np.hstack(functionals)]
        if space.probes:
            self._functionals.insert(0, scipy.sparse.vstack([*space.probes.values()], "csr").T)
        self._capacity = space.comm.allreduce(space.M.sums.sum())
        known = self.rows(lambda functionals: inner(space.comm, lifted.known.shapes, functionals))
        self._known = lifted.known.history(known)

        def tested(terms: Terms) -> np.ndarray:
            return terms.history(inner(space.comm, tests, terms.shapes))

        self._sources = tested(forcing.sources) + tested(forcing.wells)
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
        probes, stored, mass, stiffness, lost, varying = np.split(
            (readings + self._known[:levels]).transpose(1, 0, 2),
            np.cumsum([len(space.probes), 1, sides, sides, len(space.robin)]),
        )
        loads = sum(self._side_loads.values(), self._sources)[:levels]
        inflow = {name: values[:levels, 0].copy() for name, values in self._side_loads.items()}
        for (side, _), values in zip(space.robin, lost, strict=True):
            inflow[side.name] -= values
        for k, one in enumerate(lifted.forcing.transfer):
            tested = one.change[:levels, None] * varying[k * (sides + 1) : (k + 1) * (sides + 1)]
            inflow[one.side.name] -= tested[0]
            stiffness = stiffness + tested[1:]
        for k, name in enumerate(lifted.side_tests):
            inflow[name] = lifted.grid.derivative(mass[k]) + stiffness[k] - loads[:, k + 1]
        return History(
            dict(zip(space.probes, probes + offset, strict=True)),
            {side.name: inflow[side.name] for side in space.sides},
            stored[0] + offset * self._capacity,
            self._sources[:levels, 0],
        )
