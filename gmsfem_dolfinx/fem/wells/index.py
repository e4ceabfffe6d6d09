"""The resistance between a well's wall and the finite element value at the well.

Near a well of unit rate in a uniform medium, u is the fundamental solution G of its cross-section:
a logarithm around a line in 3D or a point in 2D. A few cells around the well are solved with G as
their boundary data. The resistance is G at the wall less that solution at the well. For the
logarithm it is (ln(r₀ / radius) + skin) / 2π, which defines the r₀ of these cells.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np
import scipy.sparse

from ...algebra.unknowns import label_pieces
from ...parallel.collective import gather_rows
from ...parallel.exchange import scrambled
from ..mesh.multilinear import box_corners, grid_of, normal_to, shape_functions
from ..mesh.points import Locator

#: The size of the unit sphere, by the dimension of the cross-section.
SPHERE = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}
# Gauss points along a facet, by the dimension of the mesh. A well can be very near to a facet.
_FACET_POINTS = {2: 24, 3: 5}
_gauss_rule = cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Section:
    """The space across a well that passes through `start`, in a uniform medium."""

    start: np.ndarray
    #: Orthonormal rows.
    across: np.ndarray
    #: A tensor, scaled so that its part across the well has the determinant 1.
    kappa: np.ndarray

    @cached_property
    def stretch(self) -> np.ndarray:
        """Takes a displacement to coordinates of the section in which the medium is isotropic."""
        values, vectors = np.linalg.eigh(self.across @ self.kappa @ self.across.T)
        return (vectors / np.sqrt(values)).T @ self.across

    def distance(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm((x - self.start) @ self.stretch.T, axis=-1)

    def potential(self, x: np.ndarray) -> np.ndarray:
        """The fundamental solution G at these points."""
        r, dim = self.distance(x), len(self.across)
        return (-np.log(r) if dim == 2 else r ** (2 - dim) / (dim - 2)) / SPHERE[dim]

    def flux(self, x: np.ndarray) -> np.ndarray:
        """κ grad G."""
        r, dim = np.maximum(self.distance(x), 1e-100)[..., None], len(self.across)
        direction = (x - self.start) @ (self.stretch.T @ self.stretch @ self.kappa)
        return -direction / (SPHERE[dim] * r**dim)

    def at_wall(self, radius: float, skin: float) -> float:
        """The potential of the well's wall, which the stretch makes an ellipse, with its skin."""
        axes, dim = radius * np.linalg.svd(self.stretch, compute_uv=False), len(self.across)
        if dim == 3:
            from scipy.special import elliprf

            return float(elliprf(*axes**2) + skin / radius) / SPHERE[dim]
        return float(skin - np.log(axes.mean()) if dim == 2 else (skin - 1) * radius) / SPHERE[dim]


def directions_across(across: np.ndarray, fineness: int = 1) -> np.ndarray:
    """Unit vectors, evenly spread over the section. None lies in a plane of two axes."""
    if len(across) == 1:
        return np.vstack([across, -across])
    count = (24 if len(across) == 2 else 8) * fineness
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    if len(across) == 2:
        return circle @ across
    heights = (np.arange(count // 2) + 0.5) * 4 / count - 1
    return np.vstack([np.column_stack([np.sqrt(1 - z**2) * circle, [z] * count]) for z in heights])


def means_at(
    locator: Locator, points: np.ndarray, numbers: np.ndarray, size: int
) -> scipy.sparse.csr_array:
    """Row k takes nodal values to the mean over points[k], with 0 for points that are in no cell.

    `numbers` gives the column of each cell's vertices, among `size`. Collective.
    """
    rows, cells, weights = locator.locate(points.reshape(-1, points.shape[-1]))
    rows, columns, weights = gather_rows(locator.comm, rows, numbers[cells], weights)
    count = points[0, ..., 0].size
    entries = weights.ravel() / count, (np.repeat(rows // count, weights.shape[1]), columns.ravel())
    return scipy.sparse.csr_array(entries, shape=(len(points), size))


def local_solution(
    tube: Locator,
    section: Section,
    load: np.ndarray,
    offsets: np.ndarray,
    reach: float,
    monotone: bool,
) -> np.ndarray:
    """The finite element counterpart of G, on the nodes of a `tube` of cells around the well.

    The source lies at these `offsets` from the well's axis. G gives the values from the distance
    `reach` on, and the flux through the rest of the tube's surface.
    """
    from scipy.sparse.linalg import spsolve

    x, distance = tube.x, section.distance(tube.x)
    pieces = label_pieces(tube.cells, len(x))
    furthest = np.zeros(pieces.max() + 1)
    np.maximum.at(furthest, pieces, distance)
    is_far = distance >= np.minimum(reach, 0.8 * furthest[pieces])
    u = np.zeros(len(x))
    u[is_far] = section.potential(x[is_far, None] - offsets).mean(axis=1)
    matrix = _stiffness(tube, section.kappa, monotone)
    residual = load + _surface_load(tube, section, offsets, is_far) - matrix @ u
    if not is_far.all():
        u[~is_far] = spsolve(matrix[~is_far][:, ~is_far].tocsc(), residual[~is_far])
    return u


def _stiffness(tube: Locator, kappa: np.ndarray, monotone: bool) -> scipy.sparse.csr_array:
    """A tube is too small to be worth a DOLFINx mesh. The quadrature is the assembler's."""
    geometry, size = tube.geometry, tube.cells.shape[1]
    points, weights = map(np.asarray, basix.make_quadrature(geometry.mesh.basix_cell(), 2))
    if monotone:
        points, weights = geometry.reference, np.full(size, weights.sum() / size)
    slopes = np.asarray(geometry.V.element.basix_element.tabulate(1, points))[1:, ..., 0]
    slopes, vertices = slopes.transpose(1, 0, 2), tube.x[tube.cells]
    jacobians = slopes @ (vertices - vertices[:, :1])[:, None]
    gradients = np.linalg.inv(jacobians) @ slopes
    fluxes = kappa @ gradients * (abs(np.linalg.det(jacobians)) * weights)[..., None, None]
    matrices = (gradients.transpose(0, 1, 3, 2) @ fluxes).sum(axis=1)
    places = np.repeat(tube.cells, size, axis=1).ravel(), np.tile(tube.cells, size).ravel()
    return scipy.sparse.csr_array((matrices.ravel(), places))


def _surface_load(
    tube: Locator, section: Section, offsets: np.ndarray, is_far: np.ndarray
) -> np.ndarray:
    """∫ κ grad G · n v over the tube's surface."""
    sides, dim = tube.geometry.facet_vertices, tube.geometry.dim - 1
    facets = tube.cells[:, sides].reshape(-1, sides.shape[1])
    _, first, counts = np.unique(scrambled(facets).sum(axis=1), True, False, True)
    outer = first[(counts == 1) & ~is_far[facets[first]].all(axis=1)]
    nodes = facets[outer][:, box_corners(sides.shape[1], dim)]

    steps, weights = _gauss_rule(_FACET_POINTS[dim + 1])
    values, slopes = shape_functions(tuple((steps + 1) / 2), dim)
    points, normals = values @ tube.x[nodes], normal_to([one @ tube.x[nodes] for one in slopes])
    outward = points - tube.x[tube.cells[outer // len(sides)]].mean(axis=1)[:, None]
    normals *= np.sign((normals * outward).sum(axis=(1, 2)))[:, None, None]
    flux = sum(section.flux(points - offset) for offset in offsets) / len(offsets)
    inflow = (flux * normals).sum(axis=2) * grid_of(weights / 2, dim).prod(axis=1)
    return np.bincount(nodes.ravel(), (inflow @ values).ravel(), len(tube.x))
