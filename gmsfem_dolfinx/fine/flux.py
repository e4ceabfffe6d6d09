"""The flux −κ grad u, cell by cell."""

import dolfinx
import numpy as np

from .space import FineSpace


def flux_values(space: FineSpace, u: np.ndarray) -> np.ndarray:
    """At the centre of each active cell, from a fine vector `u`. Collective."""
    geometry, kappa, dim = space.geometry, space.medium.kappa, space.geometry.dim
    centre = geometry.reference.mean(axis=0)[None]
    slopes = np.asarray(geometry.V.element.basix_element.tabulate(1, centre))[1:, 0, :, 0]
    jacobians = slopes @ geometry.x[geometry.cells[space.medium.cells], :dim]
    gradients = np.linalg.solve(jacobians, slopes @ space.spread(u)[space.cells, None])
    if kappa.shape[1] == dim * dim:
        return -(kappa.reshape(-1, dim, dim) @ gradients)[:, :, 0]
    return -kappa * gradients[:, :, 0]


def cell_flux(space: FineSpace, u: np.ndarray) -> dolfinx.fem.Function:
    """The same as a Function, with 0 in inactive cells. Collective."""
    values, dim = flux_values(space, u), space.geometry.dim
    V = dolfinx.fem.functionspace(space.geometry.mesh, ("DG", 0, (dim,)))
    flux = dolfinx.fem.Function(V, name="flux")
    flux.x.array.reshape(-1, dim)[V.dofmap.list[space.medium.cells, 0]] = values
    flux.x.scatter_forward()
    return flux
