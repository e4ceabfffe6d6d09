"""The active mesh and its fields, in an order that no partition changes, a slab at a time."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ...fem.space import FineSpace, flux_values
from ...parallel.collective import together
from ...parallel.exchange import Route, element_keys, rank_in_order
from ...problem.medium import mean_kappa
from .xdmf import VERTEX_ORDER


class Rows:
    """Rows sorted by key across the ranks, each of which holds an equal slab. Collective.

    Rows with the same key must be equal, and count as one.
    """

    def __init__(self, comm: MPI.Comm, keys: np.ndarray):
        self.comm, self.position = comm, rank_in_order(comm, keys)
        self.count = comm.allreduce(int(self.position.max(initial=-1)), MPI.MAX) + 1
        self._route = Route(comm, self.position * comm.size // self.count)
        self._order = np.unique(self._route.send(self.position), return_index=True)[1]

    def stream(self, values: np.ndarray, write: Callable[[int, np.ndarray], None]) -> None:
        """Have rank 0 call `write(byte offset, slab)` for every slab in turn."""
        comm, offset = self.comm, 0
        slab = self._route.send(values)[self._order].astype(f"<{values.dtype.kind}8")
        for rank, shape in enumerate(comm.allgather(slab.shape)):
            if rank > 0 and comm.rank == rank:
                comm.Send(slab, 0)
            elif rank > 0 and comm.rank == 0:
                slab = np.empty(shape, slab.dtype)
                comm.Recv(slab, rank)
            with together(comm):
                if comm.rank == 0:
                    write(offset, slab)
            offset += slab.nbytes


class ActiveMesh:
    """The active cells and their points. Building it and every method are collective.

    A node gets a point for each of its copies, and for each of its places in a periodic domain.
    """

    def __init__(self, space: FineSpace):
        self.space, geometry, comm = space, space.geometry, space.comm
        cell_keys = element_keys(geometry.input_ids, geometry.cells)[space.medium.cells]
        self.cells = Rows(comm, cell_keys)
        if space.nodes.is_plain:
            self._nodes = self._places = np.flatnonzero(space.valence)
            self.points = Rows(comm, geometry.input_ids[self._nodes].astype(np.int64))
            number = np.zeros(space.owned, np.int64)
            number[self._nodes] = self.points.position
            self._corners = space.unknowns.spread(number), space.cells
            self.repeats = np.empty(0, int)
            return
        places = geometry.cells[space.medium.cells]
        copies = space.nodes.numbered(np.zeros_like(geometry.ids))[space.cells]
        most = comm.allreduce(int(copies.max(initial=0)), MPI.MAX)
        keys = geometry.input_ids[places] * (most + 1) + copies
        keys, first, corners = np.unique(keys, return_index=True, return_inverse=True)
        self._nodes, self._places = space.cells.ravel()[first], places.ravel()[first]
        self.points = Rows(comm, keys)
        self._corners = self.points.position, corners.reshape(places.shape)
        own_repeats = self.points.position[keys % (most + 1) > 0]
        #: The points that are copies, each of which follows its original.
        self.repeats = np.unique(np.concatenate(comm.allgather(own_repeats)))

    def on_points(self, vector: np.ndarray) -> np.ndarray:
        """A fine vector's values at this rank's points."""
        values = vector if self.space.nodes.is_plain else self.space.unknowns.spread(vector)
        return values[self._nodes]

    def flux(self, u: np.ndarray) -> np.ndarray:
        """At this rank's cells, with the three components that viewers expect."""
        return np.pad(flux_values(self.space, u), ((0, 0), (0, 3 - self.space.geometry.dim)))

    def datasets(self) -> dict[str, tuple[Rows, np.ndarray]]:
        """This rank's rows of all that does not change in time."""
        geometry, kappa = self.space.geometry, self.space.medium.kappa
        cells = self._corners[0][self._corners[1]]
        found = {
            "points": (self.points, geometry.x[self._places]),
            "cells": (self.cells, cells[:, VERTEX_ORDER.get(geometry.cell_type, slice(None))]),
            "kappa": (self.cells, mean_kappa(kappa, geometry.dim)),
        }
        if kappa.shape[1] == geometry.dim:
            for axis, column in zip("xyz", kappa.T, strict=False):
                found[f"kappa_{axis}"] = (self.cells, column)
        return found
