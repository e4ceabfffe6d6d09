"""The range that the data allow u, by the maximum principle."""

import numpy as np
from mpi4py import MPI

from ..fine.forcing import Forcing
from ..fine.space import FineSpace
from ..fine.terms import Terms, dense
from ..parallel.collective import reduce_array

_LEVELS_AT_ONCE = 256


def data_bounds(space: FineSpace, forcing: Forcing, steady: bool) -> np.ndarray:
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
            negative, positive = _signs(space, terms)
            falls, rises = (terms.weights[1:] < 0).any(axis=0), (terms.weights[1:] > 0).any(axis=0)
            np.logical_or.at(is_open[0], terms.scenario, negative & rises | positive & falls)
            np.logical_or.at(is_open[1], terms.scenario, positive & rises | negative & falls)
    if is_open.all():
        return np.outer([-1, 1], np.full(count, np.inf))

    data = [(forcing.ambient[s.name], space.on_side(s), slice(1, None)) for s, _ in space.robin]
    data += [(forcing.initial, space.valence > 0, slice(1))] * (not steady)
    found = np.max([dirichlet_extremes(space, forcing), *(_extremes(*one) for one in data)], axis=0)
    found = reduce_array(space.comm, found, MPI.MAX)
    return np.where(is_open | np.isinf(found), np.inf, found) * [[-1], [1]]


def dirichlet_extremes(space: FineSpace, forcing: Forcing) -> np.ndarray:
    """The rows (−minimum, maximum) of this rank's Dirichlet values, per scenario."""
    return _extremes(forcing.dirichlet, space.dirichlet, slice(1, None))


def _signs(space: FineSpace, terms: Terms) -> np.ndarray:
    """For each term, whether its shape is negative anywhere, and whether it is positive."""
    extremes = np.zeros((2, terms.shapes.shape[1]))
    if space.owned:
        extremes[:] = -dense(terms.shapes.min(axis=0)), dense(terms.shapes.max(axis=0))
    extremes = reduce_array(space.comm, extremes, MPI.MAX)
    return (extremes > 1e-12 * extremes.max(axis=0))[:, terms.column]


def _extremes(terms: Terms, nodes: np.ndarray, levels: slice) -> np.ndarray:
    """The rows (−minimum, maximum) of the values on this rank's `nodes`, per scenario."""
    weights, found = terms.weights[levels], np.full((2, terms.scenarios), -np.inf)
    weights = weights[np.append(True, np.diff(weights, axis=0).any(axis=1))]
    shapes = terms.shapes if nodes.all() else terms.shapes[nodes]
    # Most sides have one value for all their nodes.
    if len(weights) > 1:
        shapes = np.unique(shapes, axis=0)
    changing = Terms(shapes, weights, terms.column, terms.scenario, terms.scenarios)
    for first in range(0, len(weights) * bool(nodes.any()), _LEVELS_AT_ONCE):
        values = changing.rows(slice(first, first + _LEVELS_AT_ONCE))
        found = np.maximum(found, [-values.min(axis=(0, 2)), values.max(axis=(0, 2))])
    return found


def has_maximum_principle(space: FineSpace) -> bool:
    """Whether no entry of A beside its diagonal is positive. Collective."""
    matrix, starts = space.energy_product, space.pattern.starts
    diagonal = np.repeat(matrix.data[starts[:-1]], np.diff(starts))
    is_positive = matrix.data > 1e-10 * diagonal
    is_positive[starts[:-1]] = False
    return not space.comm.allreduce(bool(is_positive.any()), MPI.LOR)
