"""The flux −κ grad u, cell by cell."""

import dolfinx
import numpy as np

from .space import FineSpace


def cell_flux(space: FineSpace, u: np.ndarray) -> dolfinx.fem.Function:
    """At the centre of each cell, from a fine vector `u`. Inactive cells get 0. Collective."""
    geometry, kappa, dim = space.geometry, space.medium.kappa, space.geometry.dim
    centre = geometry.reference.mean(axis=0)[None]
    slopes = np.asarray(geometry.V.element.basix_element.tabulate(1, centre))[1:, 0, :, 0]
    jacobians = slopes @ geometry.x[space.cells, :dim]
    gradients = np.linalg.solve(jacobians, slopes @ space.spread(u)[space.cells, None])
    if kappa.shape[1] == dim * dim:
        values = -(kappa.reshape(-1, dim, dim) @ gradients)[:, :, 0]
    else:
        values = -kappa * gradients[:, :, 0]
    V = dolfinx.fem.functionspace(geometry.mesh, ("DG", 0, (dim,)))
    flux = dolfinx.fem.Function(V, name="flux")
    flux.x.array.reshape(-1, dim)[V.dofmap.list[space.medium.cells, 0]] = values
    flux.x.scatter_forward()
    return flux
