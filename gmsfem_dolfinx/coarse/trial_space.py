"""The spaces that a run can step in: a basis, or the fine grid itself."""

from typing import Any

import numpy as np
import scipy.sparse

from ..basis.functions import Functions
from ..fine.space import FineSpace
from ..parallel.exchange import rank_in_order
from .layout import Layout


class CoarseTrialSpace:
    """R and Rᵀ between fine vectors and this rank's rows of a layout. Methods are collective."""

    def __init__(self, functions: Functions, layout: Layout):
        self.functions, self.layout, self.lift = functions, layout, functions.lift
        self.size, self.rows, self.whole = layout.size, layout.rows, layout.whole

    def restrict(self, fine: Any) -> np.ndarray:
        return self.functions.restrict(fine)[self.rows]

    def prolong(self, unknowns: np.ndarray) -> np.ndarray:
        return self.functions.prolong(self.whole(unknowns))


class FineTrialSpace:
    """One unknown per node, held at zero unless the node is free. Methods are collective."""

    def __init__(self, space: FineSpace):
        self.space, self.size = space, space.comm.allreduce(space.owned)

    @property
    def rows(self) -> np.ndarray:
        """The place of each owned node in an order that no partition changes."""
        space = self.space
        return rank_in_order(
            space.comm, space.nodes.numbered(space.geometry.input_ids)[: space.owned]
        )

    def whole(self, local: np.ndarray) -> np.ndarray:
        result = np.empty((self.size, local.shape[1]))
        for rows, values in self.space.comm.allgather((self.rows, local)):
            result[rows] = values
        return result

    def restrict(self, fine: Any) -> Any:
        if scipy.sparse.issparse(fine):
            return (scipy.sparse.diags_array(self.space.free * 1.0) @ fine).tocsc()
        return fine * self.space.free[:, None]

    def prolong(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns

    def lift(self, data: np.ndarray) -> np.ndarray:
        return data


type TrialSpace = CoarseTrialSpace | FineTrialSpace
