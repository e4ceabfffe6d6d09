"""Build the local spaces of all neighborhoods, each on the rank that owns it."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import InputError
from ..fine.forcing import Forcing
from ..fine.space import FineSpace
from ..parallel.collective import map_together
from ..parallel.options import Options
from .condensed import Condenser
from .eigen import EigenSolver
from .grid import CoarseGrid, hat
from .lifting import lift
from .local import LocalOperator, shifted_operator
from .paper import PaperBasis
from .region import Region
from .settings import BasisSettings
from .spaces import LocalSpace, Spaces
from .transient import transient_functions, uneven_loads

# With a tolerance, a neighborhood starts with at most this many functions; residuals add more.
_MOST_AT_START = int(os.environ.get("MS", 5))


def region_for(space: FineSpace, settings: BasisSettings) -> Region:
    assert settings.coarse is not None and settings.oversampling is not None
    return Region(space, CoarseGrid(space, settings.coarse, settings.oversampling))


class _TransientBasis:
    """Builds the local spaces of one region; identical patches share one result."""

    def __init__(self, region: Region, settings: BasisSettings, forcing: Forcing, eigen: EigenSolver):
        self.region, self.settings, self.eigen = region, settings, eigen
        self._known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        space, ones = region.space, np.ones((region.space.owned, 1))
        loads = [forcing.loads().shapes]
        if settings.shift:
            # Boundary values enter through their lifting, and so load the inside like a state.
            partition = map(self._hat, region.coarse_nodes) if forcing.dirichlet.shapes.size else []
            lifted = lift(region, settings, list(partition), forcing.dirichlet.shapes)
            loads.append(space.apply(space.mass, np.hstack([forcing.initial.shapes, lifted])))
        volume = space.apply(space.unit_mass, ones)
        self.loads = region.window.read(np.hstack(loads) * space.free[:, None])
        self.volume = region.window.read(volume)
        self.bubble = region.window.read(space.apply(space.mass, ones)) if settings.shift else self.volume

    def _hat(self, coarse_node: int) -> LocalSpace:
        nodes = self.region.patch(self.region.members(coarse_node), banded=False).nodes
        chi = hat(self.region.coordinate[nodes], self.region.grid.index(coarse_node))
        return LocalSpace(coarse_node, nodes[chi > 0], chi[chi > 0], np.empty((0, 0)), np.empty(0))

    def local_space(self, coarse_node: int, count: int) -> LocalSpace:
        region, shift = self.region, self.settings.shift
        patch = region.patch(region.members(coarse_node))
        chi = hat(region.coordinate.take(patch.nodes, axis=0), region.grid.index(coarse_node))
        held, support = region.dirichlet[patch.nodes], chi > 0
        result = partial(LocalSpace, coarse_node, patch.nodes[support], chi[support])
        if not (support & ~held).any() or (chi[held].any() and not self.settings.boundary_nodes):
            return result(np.empty((support.sum(), 0)), np.empty(0))

        inside = (~patch.rim & ~held)[:, None]
        loads = self.loads.take(patch.nodes, axis=0) * inside
        bubble = self.bubble[patch.nodes] * inside
        if self.settings.end is None and not loads.any() and self.settings.tolerance:
            bubble = bubble * 0
        loads = uneven_loads(loads, bubble, self.volume[patch.nodes])
        operator = shifted_operator(region, patch, shift)
        parts = (operator.elements.weights, patch.cells, patch.rim, held, chi.astype(np.float32), loads, bubble.any())
        key = hashlib.sha1(b"".join(part.tobytes() for part in parts)).digest()
        if key not in self._known:
            mass = LocalOperator(patch, region.mass[patch.members].scaled(shift)) if shift else None
            functions, values = transient_functions(operator, mass, chi, held, bubble, loads, count, self.eigen)
            self._known[key] = functions[support], values
        return result(*self._known[key])


def _needed(space: LocalSpace, settings: BasisSettings) -> LocalSpace:
    """With a tolerance, drop the modes whose eigenvalues say that they matter little."""
    if settings.tolerance is None:
        return space
    if settings.method == "gmsfem":
        needed = space.eigenvalues < 0.1 * space.eigenvalues.max(initial=0) * (0.02 / settings.tolerance)
    else:
        needed = space.eigenvalues > (float(os.environ.get("TH", 10)) * settings.tolerance) ** 2
    count = max(1, np.count_nonzero(needed))
    return replace(space, functions=space.functions[:, :count].copy(), eigenvalues=space.eigenvalues[:count])


def build_spaces(space: FineSpace, settings: BasisSettings, forcing: Callable[[], Forcing], options: Options) -> Spaces:
    """The offline basis, for resolved `settings`. Collective."""
    region = region_for(space, settings)
    with EigenSolver(options) as eigen:
        builder: PaperBasis | _TransientBasis
        if settings.method == "gmsfem":
            builder = PaperBasis(Condenser(region, settings), eigen)
        else:
            builder = _TransientBasis(region, settings, forcing(), eigen)

        def build(coarse_node: int) -> LocalSpace:
            return _needed(builder.local_space(coarse_node, settings.modes or _MOST_AT_START), settings)

        local = map_together(space.comm, build, region.coarse_nodes.tolist(), "Local spaces")
    spaces = Spaces(region, settings, [one for one in local if len(one.nodes)])
    if not spaces.size:
        raise InputError(
            "The basis is empty: no coarse node has a free fine node. "
            "Use a finer mesh or coarse grid, or boundary_nodes = true."
        )
    return spaces
