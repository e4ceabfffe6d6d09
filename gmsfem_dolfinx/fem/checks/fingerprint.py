"""Hashes of what a basis depends on. No partition changes them."""

import hashlib

import numpy as np
from mpi4py import MPI

from ...parallel.exchange import element_keys
from ..space import FineSpace


def _rounded(values: np.ndarray) -> np.ndarray:
    """The bits of floats without the last ten, in which machines' libraries differ."""
    return ((values.astype(float) + 0.0).view(np.uint64) + np.uint64(512)) >> np.uint64(10)


def _row_hashes(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    mixed = keys.astype(np.uint64)
    for column in _rounded(np.column_stack([values])).T:
        for word in (np.uint64(1), column):
            mixed = (mixed + word) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(31)
    return mixed


def _hash(comm: MPI.Comm, keys: np.ndarray, values: np.ndarray) -> str:
    """A sum of hashes of (key, row) pairs, which is the same in any order."""
    total = comm.allreduce(int(_row_hashes(keys, values).sum())) % 2**64
    return hashlib.sha256(total.to_bytes(8)).hexdigest()[:16]


def medium_hashes(space: FineSpace, group: np.ndarray, groups: int) -> np.ndarray:
    """A hash of κ, the storage and any transfer in each group of the active cells. Collective."""
    sums, keys = np.zeros(groups, np.uint64), space.geometry.keys[space.medium.cells]
    columns = np.column_stack([space.medium.kappa, space.medium.storage, space.transfer_totals()])
    np.add.at(sums, group, _row_hashes(keys, columns))
    return np.sum(space.comm.allgather(sums), axis=0, dtype=np.uint64)


def fingerprint(space: FineSpace, ids: np.ndarray | None = None) -> dict[str, str | None]:
    """One hash each for the mesh, κ, the storage and the kinds of boundary. Collective.

    The nodes are numbered by `ids`, if not by the geometry's own.
    """
    geometry, comm = space.geometry, space.comm
    keys = geometry.keys if ids is None else element_keys(ids, geometry.cells)
    ids = geometry.ids if ids is None else ids
    nodes, cells = ids[: geometry.owned], keys[space.medium.cells]
    is_held = space.dirichlet[: geometry.owned].copy()
    is_held[space.nodes.copied[space.dirichlet[geometry.owned :]]] = True
    active = _hash(comm, cells, np.ones(len(cells)))
    return {
        "mesh": _hash(comm, nodes, geometry.x[: geometry.owned]) + active,
        "kappa": _hash(comm, cells, space.medium.kappa),
        "storage": _hash(comm, cells, space.medium.storage),
        "boundary": _hash(comm, nodes, is_held) + _hash(comm, cells, space.transfer_totals()),
        # None, as in the files from before there was a choice.
        "setting of monotone": "true" if space.assembler.monotone else None,
        "setting of periodic": "".join("xyz"[axis] for axis in space.nodes.images.axes) or None,
    }
