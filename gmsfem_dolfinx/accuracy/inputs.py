"""Count a problem's independent inputs, on which the cost of global functions depends."""

from dataclasses import replace

import numpy as np

from ..fine.forcing import Forcing
from ..fine.space import FineSpace
from ..fine.terms import Terms, inner
from .directions import MOST_DIRECTIONS

# The count looks at about so many nodes, and at directions down to this share of the largest.
_NODES, _SMALLEST = 5000, 0.01


def count_inputs(space: FineSpace, forcing: Forcing) -> tuple[int, int]:
    """How many of the data have both a shape and a history of their own, in all and without wells.

    Wells that follow one schedule are one input. So is each resolved place of a moving source.
    Collective.
    """
    nodes = np.arange(0, space.owned, 1 + space.size // _NODES)
    wells = forcing.wells.shapes.shape[1]
    parts = [replace(forcing.wells, shapes=np.eye(wells) * (space.comm.rank == 0))]
    for terms in (forcing.sources, forcing.initial):
        parts.append(replace(terms, shapes=terms.shapes[nodes]))
    for terms in (forcing.dirichlet, *forcing.side_loads.values()):
        parts.append(replace(terms, shapes=terms.shapes[terms.shapes.any(axis=1)]))
    samples = (len(forcing.wells.weights) - 1) * forcing.wells.scenarios
    ranks = [_rank(space, terms) for terms in parts]
    return max(1, min(sum(ranks), samples)), min(sum(ranks[1:]), samples)


def _rank(space: FineSpace, terms: Terms) -> int:
    count = terms.shapes.shape[1]
    if count < 2:
        return count
    random, width = np.random.default_rng(0), min(count + 4, MOST_DIRECTIONS)
    levels, scenarios = (
        random.standard_normal((n, width)) for n in (len(terms.weights), terms.scenarios)
    )
    sums = terms.mixtures(levels, scenarios)
    values = np.linalg.eigvalsh(inner(space.comm, sums, sums))
    found = max(int((values > _SMALLEST**2 * values[-1]).sum()), 1)
    return found if found < 0.9 * MOST_DIRECTIONS else count
