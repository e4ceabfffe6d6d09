"""Take a large constant level out of the data, so that small changes on top of it survive.

With u = offset + v, v solves the same equation with the offset taken from the initial state, the
Dirichlet values and the ambient values. A pressure of 3e7 that moves by 0.1 then loses nothing.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..parallel.collective import reduce_array
from .terms import Terms, join

# Data whose spread is a larger share of their level lose at most two digits, and stay as they are.
_NARROW = 0.01


def common_level(comm: MPI.Comm, data: Sequence[np.ndarray], scenarios: int) -> np.ndarray:
    """Per scenario, the middle of nodal `data` if all are close to it, or else 0. Collective."""
    bounds = np.full((2, scenarios), -np.inf)
    for values in data:
        mine = values.max(axis=0, initial=-np.inf), -values.min(axis=0, initial=np.inf)
        bounds = np.maximum(bounds, mine)
    high, low = np.nan_to_num(reduce_array(comm, bounds, MPI.MAX), neginf=0) * [[1], [-1]]
    middle = (high + low) / 2
    return np.where(high - low < _NARROW * abs(middle), middle, 0.0)


def side_values_less(terms: Terms, nodes: np.ndarray, offset: np.ndarray) -> Terms:
    """Values on a side's `nodes`, which all scenarios share, less each scenario's offset.

    The subtraction is done node by node, on the values at the first step. The changes from those
    stay separate terms.
    """
    if not offset.any():
        return terms
    count, ones = terms.scenarios, np.ones((len(terms.weights), terms.scenarios))
    constant = Terms(
        np.array([terms.at(1)[:, 0] - offset[0] * nodes, nodes]).T,
        np.hstack([ones, ones * (offset[0] - offset)]),
        np.repeat([0, 1], count),
        np.tile(np.arange(count), 2),
        count,
    )
    return join(
        [constant.weighted(constant.weights), terms.weighted(terms.weights - terms.weights[1])]
    )


def initial_less(terms: Terms, nodes: np.ndarray, offset: np.ndarray) -> Terms:
    """The initial states on the active `nodes`, less each scenario's offset."""
    if not offset.any():
        return terms
    each, weights = np.arange(terms.scenarios), np.zeros((len(terms.weights), terms.scenarios))
    weights[0] = 1
    return Terms(terms.at(0) - np.outer(nodes, offset), weights, each, each, terms.scenarios)
