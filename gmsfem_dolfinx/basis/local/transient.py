"""The basis that knows the time scale: `method = "transient"`.

χ_i is the multilinear hat function of coarse node i. Its functions are χ_i times the optimal local
space of `optimal.py`, on a patch that is wider than the neighborhood. With `Snapshots`, they are
cut from fine states of the run instead, which saves the local solves.
"""

import hashlib
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse

from ...model.forcing import Forcing
from ..settings import BasisSettings
from .eigen import EigenSolver
from .functions import LocalSpace
from .lifting import lift
from .optimal import local_candidates, principal_functions, uneven_loads
from .patches import LocalOperator, shifted_operator
from .region import Patch, Region


@dataclass(frozen=True)
class Snapshots:
    """Fine solutions after a few long time steps, as columns, which all patches share."""

    states: np.ndarray


def _patch_and_hat(region: Region, coarse_node: int) -> tuple[Patch, np.ndarray]:
    patch = region.patch(region.members(coarse_node))
    coordinate = region.coordinate.take(patch.unknowns, axis=0)
    return patch, region.grid.hat(coordinate, region.grid.index(coarse_node))


def partition_of_unity(region: Region) -> list[LocalSpace]:
    """The multilinear χ of each of this rank's coarse nodes, with no functions."""
    found = []
    for node in region.coarse_nodes.tolist():
        patch, chi = _patch_and_hat(region, node)
        found.append(LocalSpace.empty(node, patch.unknowns[chi > 0], chi[chi > 0]))
    return found


class TransientBasis:
    """Builds the local spaces of one region. Building it is collective."""

    def __init__(
        self, region: Region, settings: BasisSettings, data: Forcing | Snapshots, eigen: EigenSolver
    ):
        self.region, self.settings, self.eigen = region, settings, eigen
        self._known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self._states: np.ndarray | None = None
        operators, read = region.operators, region.window.read
        if isinstance(data, Snapshots):
            states, given = data.states, data.states * operators.dirichlet[:, None]
            if operators.comm.allreduce(int(given.any())):
                states = states - lift(region, settings, partition_of_unity(region), given)
            self._states = read(states)
            return
        ones = np.ones((operators.owned, 1))
        loads = [terms.shapes for terms in (data.sources, *data.side_loads.values())]
        self._wells = region.read_sparse(scipy.sparse.csc_array(data.wells.shapes))
        self._is_at_well, self._sources = np.diff(self._wells.indptr) > 0, loads[0].shape[1]
        self._volume = self._bubble = read(operators.unknowns.apply(operators.unit_mass, ones))
        if settings.shift:
            states = np.hstack([ones, data.initial.shapes])
            stored = operators.unknowns.apply(operators.mass, states)
            self._bubble = read(stored[:, :1])
            loads.append(stored[:, 1:])
        self._loads = read(np.hstack(loads))

    def local_space(self, coarse_node: int, count: int) -> LocalSpace:
        """χ times the `count` leading directions of the candidates on one oversampled patch.

        The candidates are the given fine states, or else local solves with Â = A + sM.
        """
        region, shift = self.region, self.settings.shift
        patch, chi = _patch_and_hat(region, coarse_node)
        held, support = region.dirichlet[patch.unknowns], chi > 0
        place = coarse_node, patch.unknowns[support], chi[support]
        if not (support & ~held).any() or (chi[held].any() and not self.settings.boundary_nodes):
            return LocalSpace.empty(*place)
        operator = shifted_operator(region, patch, shift)
        principal = partial(principal_functions, operator, chi, held, count=count, eigen=self.eigen)
        if self._states is not None:
            states = self._states.take(patch.unknowns, axis=0)
            functions, values = principal(states, states.T @ (operator @ states))
            return LocalSpace(*place, functions[support], values)

        inside = (~patch.rim & ~held)[:, None]
        loads = self._loads.take(patch.unknowns, axis=0) * inside
        bubble = self._bubble.take(patch.unknowns, axis=0) * inside
        if self._is_at_well[patch.unknowns].any():
            wells = self._wells[patch.unknowns].toarray() * inside
            loads = np.hstack([loads[:, : self._sources], wells, loads[:, self._sources :]])
        loads, sharp = uneven_loads(loads, bubble, self._volume[patch.unknowns])
        # Identical patches, as in the uniform parts of a medium, share one result.
        digest = hashlib.sha1(usedforsecurity=False)
        weights = operator.elements.weights
        for part in (weights, patch.connectivity, patch.rim, held, chi.astype("f4"), loads):
            digest.update(np.ascontiguousarray(part))
        if (key := digest.digest()) not in self._known:
            mass = LocalOperator(patch, region.mass[patch.members].scaled(shift)) if shift else None
            candidates, energy = local_candidates(operator, mass, held, loads, sharp, count)
            functions, values = principal(candidates, energy)
            self._known[key] = functions[support], values
        return LocalSpace(*place, *self._known[key])
