"""The equation c du/dt − div(κ grad u) = f, with its data."""

from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from ..errors import InputError, unknown
from ..parallel.environment import check_launcher
from .coefficients import Sampler
from .conditions import Coefficient, Condition, Dirichlet, Flux, Robin, Well
from .geometry import Geometry
from .medium import sample_medium

BOX_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


class Problem:
    """A diffusion problem on the user's mesh and communicator. Building it is collective.

    The medium, the sides and the places of wells and probes are fixed once it is built. Sources,
    initial states and boundary values are evaluated at every solve.

    Args:
        mesh: triangles, quadrilaterals, tetrahedra or hexahedra.
        kappa: a coefficient, one per axis, or the rows of a symmetric tensor.
        source: f; may depend on time.
        initial: u at t = 0.
        boundary: a condition per side: "all", "xmin" … "zmax", or a tag of `facet_tags`.
            "all" covers what no other entry does. A side not named is closed.
        storage: c; may be zero.
        active: cells where this or κ is zero take no part, and their faces are closed.
        wells: point and line sources.
        probes: points, by name, at which u is recorded.
        cell_tags: lets a coefficient be a dict from material tag to value.
        facet_tags: lets `boundary` name tags.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        kappa: Coefficient = 1.0,
        source: Coefficient = 0.0,
        initial: Coefficient = 0.0,
        boundary: Mapping[str | int, Condition] | None = None,
        *,
        storage: Coefficient = 1.0,
        active: Coefficient = None,
        wells: Sequence[Well] = (),
        probes: Mapping[str, Sequence[float]] | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
    ):
        self._geometry = Geometry(mesh)
        check_launcher(MPI.COMM_WORLD)
        self.mesh, self.source, self.initial = mesh, source, initial
        self.boundary, self.wells = dict(boundary or {}), tuple(wells)
        self.probes, self.facet_tags = dict(probes or {}), facet_tags
        self._check_sides()
        self._check_points()
        self._sampler = Sampler(self._geometry, cell_tags)
        self._medium = sample_medium(self._sampler, kappa, storage, active)
        #: The fine layer's discretization, which it builds on first use.
        self._fine: Any = None

    def _check_sides(self) -> None:
        names = ["all", *BOX_SIDES[: 2 * self._geometry.dim]]
        for side, condition in self.boundary.items():
            if isinstance(side, int | np.integer):
                if self.facet_tags is None:
                    raise InputError(f"The boundary names tag {side}, but no facets are tagged.")
            elif side not in names:
                raise unknown("side", side, names)
            if not isinstance(condition, Dirichlet | Flux | Robin):
                raise InputError(f"Side {side} needs a Dirichlet, Flux or Robin condition.")

    def _check_points(self) -> None:
        names = [well.name for well in self.wells]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"Two wells are named {min(repeated)!r}.")
        points = [(f"Probe {name!r}", at) for name, at in self.probes.items()]
        for well in self.wells:
            points += [(f"Well {well.name!r}", p) for p in (well.at, well.to) if p is not None]
            if well.share not in ("length", "kappa"):
                raise unknown("share", well.share, ("length", "kappa"))
        dim = self._geometry.dim
        for label, point in points:
            if np.shape(point) != (dim,) or not np.isfinite(point).all():
                raise InputError(f"{label} needs {dim} finite coordinates; got {point}.")
