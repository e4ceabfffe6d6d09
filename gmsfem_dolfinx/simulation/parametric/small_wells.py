"""The wells and probes of a `Projection`.

A well index is κ · length / resistance. κ at a completion is a sum of the same terms as everywhere,
and a skin adds skin / 2π to the resistance. The rest of the resistance is taken as fixed, which
holds while the anisotropy around the well stays as it is.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse

from ...basis.functions import Functions
from ...expressions.parser import parse
from ...expressions.tree import Node, evaluate, number
from ...fine.wells import Placer, conductances, exchange
from ...problem.affine import NotAffine, Term
from ...problem.medium import as_tensors, kappa_columns
from ...problem.parameters import Values
from ...problem.structure import structure_of
from ..discrete import DiscreteProblem
from .system import Part, SmallWell


class SmallWells:
    """The wells of any sample, on the basis.

    Building it is collective, and calling it is not.

    Args:
        kappa: its terms, if it depends on the parameters.
        rates: the terms of those rates that do, at every level.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        columns: Functions,
        kappa: Sequence[Term],
        rates: Mapping[str, list[tuple[Node, np.ndarray]]],
    ):
        space, problem = discrete.space, discrete.problem
        self._data, self._bores, self._rates = discrete.forcing.well_data, space.bores, rates
        self._home, self._factors = space.sampler.parameters, [g for g, _ in kappa]
        for well in problem.wells:
            if kappa and well.share == "kappa" and well.to is not None and well.radius is None:
                raise NotAffine(f"the shares of well {well.name!r}")
        self._skins = {
            well.name: parse(well.skin, self._home) if isinstance(well.skin, str) else number(0.0)
            for well in problem.wells
        }

        def projected(rows: Mapping[str, scipy.sparse.csr_array]) -> dict[str, np.ndarray]:
            found = columns.restrict(scipy.sparse.vstack([*rows.values()]).T).T if rows else ()
            return dict(zip(rows, found, strict=True))

        self.probes, self._rows = projected(space.probes), projected(space.wells)
        #: By well: YᵀUᵀ, and the tensor of each term of κ at each completion.
        self._means = {
            name: scipy.sparse.csr_array(columns.restrict(bore.columns(space.nodes)))
            for name, bore in space.bores.items()
        }
        self._tensors: dict[str, list[np.ndarray]] = {name: [] for name in space.bores}
        if kappa and space.bores:
            placer, dim = Placer(structure_of(problem), space.nodes), space.geometry.dim
            for _, h in kappa:
                values = kappa_columns(space.sampler, h)[space.medium.cells]
                for name, bore in space.bores.items():
                    around = as_tensors(placer.over_points(bore.around, values), dim)
                    self._tensors[name].append(around.reshape(-1, dim, dim))

    def __call__(self, values: Values) -> tuple[dict[str, SmallWell], list[Part]]:
        """The wells, and what they add to A."""
        wells, parts = {}, []
        for name, data in self._data.items():
            terms = (evaluate(g, values) * rate for g, rate in self._rates.get(name, ()))
            given = sum(terms, data.given[:, 0] * (name not in self._rates))
            row, total = self._rows[name], None
            if name in self._bores:
                means, indices = self._means[name], self._indices(name, values)
                row, total = means @ indices / indices.sum(), float(indices.sum())
                if data.coupling and data.open[1:].any():
                    matrix = (
                        means @ scipy.sparse.csr_array(exchange(indices, data.is_held)) @ means.T
                    )
                    parts.append(Part(matrix.tocsr(), None if data.open[1:].all() else data.open))
            wells[name] = SmallWell(row, data.open, given, data.is_held, total)
        return wells, parts

    def _indices(self, name: str, values: Values) -> np.ndarray:
        bore, skin = self._bores[name], self._skins[name]
        before = now = bore.conductances
        if self._factors:
            factors = [evaluate(g, values) for g in self._factors]
            now = conductances(bore.across, np.tensordot(factors, self._tensors[name], 1))
        added = (evaluate(skin, values) - evaluate(skin, self._home)) / (2 * np.pi)
        return now * bore.lengths / (before * bore.lengths / bore.indices + added)
