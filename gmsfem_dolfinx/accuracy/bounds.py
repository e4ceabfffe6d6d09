"""The range that the data allow u, by the maximum principle."""

import numpy as np
from mpi4py import MPI

from ..algebra.terms import Terms, dense
from ..model.forcing import Forcing
from ..model.operators import Operators
from ..parallel.collective import reduce_array

_LEVELS_AT_ONCE = 256


def data_bounds(operators: Operators, forcing: Forcing, steady: bool) -> np.ndarray:
    """The lowest and the highest u less its offset, per scenario. Collective.

    They are those of the initial state, the Dirichlet values and the ambient values. Where a
    source, well or flux takes something out there is no lowest, and likewise no highest. A
    well with a pressure of its own can do both.
    """
    count = forcing.sources.scenarios
    is_open = np.full((2, count), any(well.coupling for well in forcing.well_data.values()))
    fluxes = [terms for name, terms in forcing.side_loads.items() if name not in forcing.ambient]
    for terms in (forcing.sources, forcing.wells, *fluxes):
        if terms.column.size:
            negative, positive = _signs(operators, terms)
            falls, rises = (terms.weights[1:] < 0).any(axis=0), (terms.weights[1:] > 0).any(axis=0)
            np.logical_or.at(is_open[0], terms.scenario, negative & rises | positive & falls)
            np.logical_or.at(is_open[1], terms.scenario, positive & rises | negative & falls)
    if is_open.all():
        return np.outer([-1, 1], np.full(count, np.inf))

    data = [
        (values, operators.transfers[side].on_side(), slice(1, None))
        for side, values in forcing.ambient.items()
    ]
    data += [(forcing.initial, operators.active, slice(1))] * (not steady)
    extremes = [dirichlet_extremes(operators, forcing), *(_extremes(*one) for one in data)]
    found = np.max(extremes, axis=0)
    found = reduce_array(operators.comm, found, MPI.MAX)
    return np.where(is_open | np.isinf(found), np.inf, found) * [[-1], [1]]


def dirichlet_extremes(operators: Operators, forcing: Forcing) -> np.ndarray:
    """The rows (−minimum, maximum) of this rank's Dirichlet values, per scenario."""
    return _extremes(forcing.dirichlet, operators.dirichlet, slice(1, None))


def _signs(operators: Operators, terms: Terms) -> np.ndarray:
    """For each term, whether its shape is negative anywhere, and whether it is positive."""
    extremes = np.zeros((2, terms.shapes.shape[1]))
    if operators.owned:
        extremes[:] = -dense(terms.shapes.min(axis=0)), dense(terms.shapes.max(axis=0))
    extremes = reduce_array(operators.comm, extremes, MPI.MAX)
    return (extremes > 1e-12 * extremes.max(axis=0))[:, terms.column]


def _extremes(terms: Terms, rows: np.ndarray, levels: slice) -> np.ndarray:
    """The rows (−minimum, maximum) of the values on this rank's `rows`, per scenario."""
    weights, found = terms.weights[levels], np.full((2, terms.scenarios), -np.inf)
    weights = weights[np.append(True, np.diff(weights, axis=0).any(axis=1))]
    shapes = terms.shapes if rows.all() else terms.shapes[rows]
    # Most sides have one value for all their rows.
    if len(weights) > 1:
        shapes = np.unique(shapes, axis=0)
    changing = Terms(shapes, weights, terms.column, terms.scenario, terms.scenarios)
    for first in range(0, len(weights) * bool(rows.any()), _LEVELS_AT_ONCE):
        values = changing.rows(slice(first, first + _LEVELS_AT_ONCE))
        found = np.maximum(found, [-values.min(axis=(0, 2)), values.max(axis=(0, 2))])
    return found
