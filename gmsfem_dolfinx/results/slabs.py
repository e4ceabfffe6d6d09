"""The active mesh and its fields, in an order that no partition changes, a slab at a time."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..fine.space import FineSpace
from ..parallel.collective import together
from ..parallel.exchange import Route, rank_in_order
from ..problem.medium import mean_kappa
from .xdmf import VERTEX_ORDER


class Rows:
    """Rows sorted by key across the ranks, each of which holds an equal slab. Collective."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray):
        self.comm, self.count = comm, comm.allreduce(len(keys))
        self.position = rank_in_order(comm, keys)
        self._route = Route(comm, self.position * comm.size // self.count)
        self._order = np.argsort(self._route.send(self.position), kind="stable")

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
    """The active cells and their nodes. Building it is collective."""

    def __init__(self, space: FineSpace):
        self.space, geometry = space, space.geometry
        self.used = np.flatnonzero(space.valence)
        self.nodes = Rows(space.comm, geometry.input_ids[self.used].astype(np.int64))
        self.cells = Rows(space.comm, geometry.cell_keys(geometry.input_ids)[space.medium.cells])

    def datasets(self) -> dict[str, tuple[Rows, np.ndarray]]:
        """This rank's rows of all that does not change in time. Collective."""
        space, geometry, kappa = self.space, self.space.geometry, self.space.medium.kappa
        number = np.zeros(space.owned, np.int64)
        number[self.used] = self.nodes.position
        cells = space.spread(number)[space.cells]
        found = {
            "points": (self.nodes, geometry.x[self.used]),
            "cells": (self.cells, cells[:, VERTEX_ORDER.get(geometry.cell_type, slice(None))]),
            "kappa": (self.cells, mean_kappa(kappa, geometry.dim)),
        }
        if kappa.shape[1] == geometry.dim:
            for axis, column in zip("xyz", kappa.T, strict=False):
                found[f"kappa_{axis}"] = (self.cells, column)
        return found
