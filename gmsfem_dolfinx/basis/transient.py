"""The basis that knows the time scale: `method = "transient"`."""

import hashlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..fine.forcing import Forcing
from .eigen import EigenSolver
from .grid import hat
from .lifting import lift
from .local import LocalOperator, shifted_operator
from .optimal import local_candidates, principal_functions, uneven_loads
from .region import Patch, Region
from .settings import BasisSettings
from .spaces import LocalSpace


@dataclass(frozen=True)
class Trajectory:
    """A few rough fine states of the run, as columns: snapshots that all patches share."""

    states: np.ndarray


class TransientBasis:
    """Builds the local spaces of one region. Building it is collective."""

    def __init__(
        self,
        region: Region,
        settings: BasisSettings,
        hints: Forcing | Trajectory,
        eigen: EigenSolver,
    ):
        self.region, self.settings, self.eigen = region, settings, eigen
        self._known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self._states: np.ndarray | None = None
        space, read = region.space, region.window.read
        if isinstance(hints, Trajectory):
            states, given = hints.states, hints.states * space.dirichlet[:, None]
            if space.comm.allreduce(int(given.any())):
                states = states - lift(
                    region, settings, [*map(self._hat, region.coarse_nodes.tolist())], given
                )
            self._states = read(states)
            return
        ones, loads = np.ones((space.owned, 1)), [hints.loads().shapes]
        self._volume = self._bubble = read(space.apply(space.unit_mass, ones))
        if settings.shift:
            stored = space.apply(space.mass, np.hstack([ones, hints.initial.shapes]))
            self._bubble = read(stored[:, :1])
            loads.append(stored[:, 1:])
        self._loads = read(np.hstack(loads))

    def _patch(self, coarse_node: int) -> tuple[Patch, np.ndarray]:
        region = self.region
        patch = region.patch(region.members(coarse_node))
        return patch, hat(
            region.coordinate.take(patch.nodes, axis=0), region.grid.index(coarse_node)
        )

    def _hat(self, coarse_node: int) -> LocalSpace:
        patch, chi = self._patch(coarse_node)
        return LocalSpace.empty(coarse_node, patch.nodes[chi > 0], chi[chi > 0])

    def local_space(self, coarse_node: int, count: int) -> LocalSpace:
        region, shift = self.region, self.settings.shift
        patch, chi = self._patch(coarse_node)
        held, support = region.dirichlet[patch.nodes], chi > 0
        place = coarse_node, patch.nodes[support], chi[support]
        if not (support & ~held).any() or (chi[held].any() and not self.settings.boundary_nodes):
            return LocalSpace.empty(*place)
        operator = shifted_operator(region, patch, region.stiffness, shift)
        principal = partial(principal_functions, operator, chi, held, count=count, eigen=self.eigen)
        if self._states is not None:
            states = self._states.take(patch.nodes, axis=0)
            functions, values = principal(states, states.T @ (operator @ states))
            return LocalSpace(*place, functions[support], values)

        inside = (~patch.rim & ~held)[:, None]
        loads, bubble = (v.take(patch.nodes, axis=0) * inside for v in (self._loads, self._bubble))
        loads, sharp = uneven_loads(loads, bubble, self._volume[patch.nodes])
        # Identical patches, as in the uniform parts of a medium, share one result.
        digest = hashlib.sha1(usedforsecurity=False)
        for part in (
            operator.elements.weights,
            patch.cells,
            patch.rim,
            held,
            chi.astype("f4"),
            loads,
        ):
            digest.update(np.ascontiguousarray(part))
        if (key := digest.digest()) not in self._known:
            mass = LocalOperator(patch, region.mass[patch.members].scaled(shift)) if shift else None
            functions, values = principal(
                *local_candidates(operator, mass, held, loads, sharp, count)
            )
            self._known[key] = functions[support], values
        return LocalSpace(*place, *self._known[key])
