"""The basis functions, held by the ranks that own their neighborhoods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ...parallel.collective import reduce_array
from ...parallel.jit import kernel
from ..settings import BasisSettings
from .region import Region

_COLUMNS_AT_ONCE = 64


@kernel("f8[:,::1](f8[:,:],f8[:,:],i8[::1])")
def _taken(owned: np.ndarray, foreign: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Some rows of an array whose `foreign` rows follow the `owned` ones."""
    found, count = np.empty((len(places), owned.shape[1])), len(owned)
    # Fine vectors are mostly stored by columns, and the cache follows only a few of those.
    for first in range(0, owned.shape[1], 8):
        some = np.uint64(first), np.uint64(min(first + 8, owned.shape[1]))
        for i, place in enumerate(places):
            if place < count:
                for k in range(*some):
                    found[i, k] = owned[np.uint64(place), k]
            else:
                for k in range(*some):
                    found[i, k] = foreign[place - count, k]
    return found


@kernel("void(f8[:,::1],f8[:,::1],i8[::1],f8[:,::1])")
def _add_at(owned: np.ndarray, foreign: np.ndarray, places: np.ndarray, added: np.ndarray) -> None:
    """The reverse, as a sum. Here all arrays are transposed."""
    count = owned.shape[1]
    for k in range(len(added)):
        for i, place in enumerate(places):
            if place < count:
                owned[k, np.uint64(place)] += added[k, i]
            else:
                foreign[k, place - count] += added[k, i]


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
        is_whole = self.comm.allreduce(all((one.chi == 1).all() for one in local), MPI.LAND)
        #: Whether the local spaces are those of `localized.pieces`, which do not overlap.
        self.is_in_pieces = is_whole and settings.snapshots == "global" and not settings.modes

    def rows(self, space: LocalSpace) -> slice:
        return slice(*self.starts[space.coarse_node : space.coarse_node + 2])

    def mode_numbers(self) -> np.ndarray:
        """Each function's place in its neighborhood."""
        return np.arange(self.size) - np.repeat(self.starts[:-1], self.counts)

    def owners(self) -> np.ndarray:
        """The rank that holds each function."""
        return np.repeat(self.region.grid.owner, self.counts)

    @cached_property
    def _places(self) -> list[np.ndarray]:
        return [self.region.rows[space.unknowns] for space in self.local]

    def prolong(self, coarse: np.ndarray) -> np.ndarray:
        """R z."""
        region, count = self.region, coarse.shape[1]
        owned = np.zeros((count, region.operators.owned))
        foreign = np.zeros((count, region.foreign.count))
        for space, places in zip(self.local, self._places, strict=True):
            if space.functions.size:
                _add_at(owned, foreign, places, coarse[self.rows(space)].T @ space.functions.T)
        region.foreign.add_to(owned.T, foreign.T)
        return owned.T

    def reader(self, fine: np.ndarray) -> Callable[[int], np.ndarray]:
        """Gives the rows of a fine vector for each local space, by its place in `local`.

        Only this call is collective.
        """
        foreign = self.region.foreign.read(fine)
        return lambda number: _taken(fine, foreign, self._places[number])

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
                read = self.reader(fine[:, (some := slice(first, first + _COLUMNS_AT_ONCE))])
                for number, space in enumerate(self.local):
                    coarse[self.rows(space), some] = space.functions.T @ read(number)
        return reduce_array(self.comm, coarse)
