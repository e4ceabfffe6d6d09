"""The basis functions, held by the ranks that own their neighborhoods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ...parallel.collective import reduce_array
from ...parallel.exchange import add_rows
from ..settings import BasisSettings
from .region import Region

_COLUMNS_AT_ONCE = 32


@dataclass(frozen=True)
class LocalSpace:
    """The functions of one coarse node, where its χ is not zero."""

    coarse_node: int
    #: By their numbers in the region.
    unknowns: np.ndarray
    chi: np.ndarray
    #: One column per function, the most important first.
    functions: np.ndarray
    eigenvalues: np.ndarray

    @classmethod
    def empty(cls, coarse_node: int, unknowns: np.ndarray, chi: np.ndarray) -> "LocalSpace":
        """A coarse node that has its share of the partition of unity, but no functions."""
        return cls(coarse_node, unknowns, chi, np.empty((len(unknowns), 0)), np.empty(0))


class LocalFunctions:
    """The matrix R, whose columns are the functions of local spaces. Every method is collective.

    A *coarse vector* is whole on every rank, with one row per function: coarse node by coarse
    node, and in their local order within one.
    """

    def __init__(self, region: Region, settings: BasisSettings, local: list[LocalSpace]):
        self.region, self.settings, self.local = region, settings, local
        self.comm = region.comm
        counts = np.zeros(region.grid.size, np.int64)
        for space in local:
            counts[space.coarse_node] = space.functions.shape[1]
        self.counts = reduce_array(self.comm, counts)
        self.starts = np.concatenate([[0], np.cumsum(self.counts)])
        self.size = int(self.starts[-1])

    def rows(self, space: LocalSpace) -> slice:
        return slice(*self.starts[space.coarse_node : space.coarse_node + 2])

    def mode_numbers(self) -> np.ndarray:
        """Each function's place in its neighborhood."""
        return np.arange(self.size) - np.repeat(self.starts[:-1], self.counts)

    def owners(self) -> np.ndarray:
        """The rank that holds each function."""
        return np.repeat(self.region.grid.owner, self.counts)

    def prolong(self, coarse: np.ndarray) -> np.ndarray:
        """R z."""
        values = np.zeros((len(self.region.dofs), coarse.shape[1]))
        for space in self.local:
            part = space.functions @ coarse[self.rows(space)]
            add_rows(values, space.unknowns.astype(np.int64), part)
        return self.region.window.combine(values)

    def restrict(self, fine: Any) -> np.ndarray:
        """Rᵀ f, for dense or sparse columns."""
        coarse = np.zeros((self.size, fine.shape[1]))
        if scipy.sparse.issparse(fine):
            values = self.region.read_sparse(fine)
            is_loaded = np.diff(values.indptr) > 0
            for space in self.local:
                if (loaded := is_loaded[space.unknowns]).any():
                    nearby = values[space.unknowns[loaded]]
                    coarse[self.rows(space)] = (nearby.T @ space.functions[loaded]).T
        elif coarse.size:
            for first in range(0, fine.shape[1], _COLUMNS_AT_ONCE):
                some = slice(first, first + _COLUMNS_AT_ONCE)
                values = self.region.window.read(np.ascontiguousarray(fine[:, some]))
                for space in self.local:
                    nearby = values.take(space.unknowns, axis=0)
                    coarse[self.rows(space), some] = space.functions.T @ nearby
        return reduce_array(self.comm, coarse)
