"""Probes, inflows and the mass balance, as rows that act on the state."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..fine.terms import Terms
from ..parallel.collective import reduce_array
from .model import Model

_PROBES_AT_ONCE = 16


@dataclass(frozen=True)
class History:
    """Arrays indexed [level, scenario]. `stored` changes at the rate `source` + all `inflow`."""

    probes: dict[str, np.ndarray]
    inflow: dict[str, np.ndarray]
    stored: np.ndarray
    source: np.ndarray


class Observers:
    """Linear functionals of u. Building them is collective; reading them is not.

    The inflow through a Dirichlet side is the residual M u' + A u − loads, tested with a function
    that is one there. Elsewhere it is what the side's condition prescribes.
    """

    def __init__(self, model: Model):
        self.model, space, forcing = model, model.space, model.forcing
        self._rows: list[scipy.sparse.csr_array] = []
        self._known: list[np.ndarray] = []
        probes = list(space.probes.values())
        for first in range(0, len(probes), _PROBES_AT_ONCE):
            self._add(scipy.sparse.vstack(probes[first : first + _PROBES_AT_ONCE]).T.toarray())

        ones = np.ones((space.owned, 1))
        tests = np.column_stack([ones, *model.side_tests.values()])
        functionals = [space.apply(space.mass, tests), space.apply(space.stiffness, tests[:, 1:])]
        functionals += [space.apply_on_side(side, mass, ones) for side, mass in space.robin]
        functionals += [change.apply(space, tests) for change in forcing.transfer]
        self._add(np.hstack(functionals))
        self.rows = scipy.sparse.vstack(self._rows, format="csr")
        if self.rows.nnz > 0.1 * np.prod(self.rows.shape) or np.prod(self.rows.shape) < 20_000:
            self.rows = self.rows.toarray()

        def tested(terms: Terms) -> np.ndarray:
            return terms.history(reduce_array(space.comm, tests.T @ terms.shapes))

        self._sources = tested(forcing.sources)
        self._side_loads = {name: tested(terms) for name, terms in forcing.side_loads.items()}

    def _add(self, functionals: np.ndarray) -> None:
        model = self.model
        self._rows.append(scipy.sparse.csr_array(model.trial.restrict(functionals).T))
        self._known.append(reduce_array(model.space.comm, functionals.T @ model.known.shapes))

    def history(self, readings: np.ndarray) -> History:
        """From `rows` @ Z so far, indexed [level, row, scenario] and summed over the ranks."""
        model, space, levels = self.model, self.model.space, len(readings)
        values = readings + model.known.history(np.vstack(self._known))[:levels]
        sides = len(model.side_tests)
        probes, stored, mass, stiffness, lost, varying = np.split(
            values.transpose(1, 0, 2),
            np.cumsum([len(space.probes), 1, sides, sides, len(space.robin)]),
        )
        loads = sum(self._side_loads.values(), self._sources)[:levels]
        inflow = {name: values[:levels, 0].copy() for name, values in self._side_loads.items()}
        for (side, _), values in zip(space.robin, lost, strict=True):
            inflow[side.name] -= values
        for k, one in enumerate(model.forcing.transfer):
            tested = one.change[:levels, None] * varying[k * (sides + 1) : (k + 1) * (sides + 1)]
            inflow[one.side.name] -= tested[0]
            stiffness = stiffness + tested[1:]
        for k, name in enumerate(model.side_tests):
            inflow[name] = model.derivative(mass[k]) + stiffness[k] - loads[:, k + 1]
        return History(
            dict(zip(space.probes, probes, strict=True)),
            {side.name: inflow[side.name] for side in space.sides},
            stored[0],
            self._sources[:levels, 0],
        )
