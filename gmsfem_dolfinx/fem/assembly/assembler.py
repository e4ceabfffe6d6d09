"""Integrate the element matrices of cells and facets.

DOLFINx's assembler does it on a broken mesh, whose cells share no node. On equal boxes,
`nodal_quadrature` writes down a simpler matrix for multigrid.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from ...algebra.elements import Elements
from ...algebra.sparse import Pattern, SparseMatrix
from ...algebra.unknowns import Unknowns
from ...parallel.collective import together
from ...parallel.jit import form_cache
from ...problem.geometry import Geometry
from ...problem.medium import as_tensors
from ...problem.meshes import mesh_from_arrays

# Two Gauss points per axis: exact on simplices and parallelepipeds.
_QUADRATURE = {"quadrature_degree": 2}
_AT_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}
_compiled: dict[tuple[str, bool, bool], tuple[Any, ...]] = {}


def _compile(geometry: Geometry, facets: bool, monotone: bool) -> tuple[Any, ...]:
    """κ∇u·∇v + c u v over cells, or u v over facets, with κ and c. Collective."""
    key, cell, dim = (geometry.cell_type, facets, monotone), geometry.cell_type, geometry.dim
    rule = _AT_VERTICES if monotone else _QUADRATURE
    if geometry.comm.allreduce(key not in _compiled, MPI.LOR):
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
        space = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell, 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        elements = [basix.ufl.element("DG", cell, 0, shape=shape) for shape in ((dim, dim), ())]
        kappa, c = (ufl.Coefficient(ufl.FunctionSpace(domain, one)) for one in elements)
        if facets:
            form = u * v * ufl.ds(1, metadata=rule)
        else:
            integrand = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) + c * u * v
            form = integrand * ufl.dx(metadata=rule)
        with form_cache(geometry.comm) as jit_options:
            compiled = dolfinx.fem.compile_form(geometry.comm, form, jit_options=jit_options)
        _compiled[key] = (compiled, kappa, c)
    return _compiled[key]


class Assembler:
    """Element matrices for chosen cells of one mesh. Every method is collective.

    With `monotone`, the vertices are the quadrature points. Mass matrices are then diagonal.
    """

    def __init__(self, geometry: Geometry, monotone: bool):
        self.geometry, self.monotone = geometry, monotone
        self._cell_form = _compile(geometry, False, monotone)
        #: The vertices of a box that every cell is a translate of, or else a stretched copy.
        self.shape = self._common_shape()
        self._widths = None
        if self.shape is not None and not geometry.is_even:
            self._widths = self._box_widths(self.shape)
            self.shape = None if self._widths is None else self.shape

    def stiffness(self, cells: np.ndarray, kappa: np.ndarray) -> Elements:
        dim = self.geometry.dim
        if self.shape is None:
            tensors = as_tensors(kappa, dim)
            return self._written_out(self._assemble_cells(self._vertices(cells), tensors, 0))
        if self._widths is not None:
            widths = self._widths[cells]
            lengths = widths**2
            if kappa.shape[1] == dim * dim:
                lengths = (widths[:, :, None] * widths[:, None]).reshape(kappa.shape)
            kappa = kappa * widths.prod(axis=1, keepdims=True) / lengths
        units = as_tensors(np.eye(kappa.shape[1]), dim)
        templates = self._assemble_cells(self._copies(len(units)), units, 0)
        return Elements(np.ascontiguousarray(kappa), templates)

    def mass(self, cells: np.ndarray) -> Elements:
        if self.shape is None:
            return self._written_out(self._assemble_cells(self._vertices(cells), 0, 1))
        volumes = np.ones(len(cells)) if self._widths is None else self._widths[cells].prod(axis=1)
        return Elements(volumes[:, None], self._assemble_cells(self._copies(1), 0, 1))

    def facet_mass(self, cells: np.ndarray, facets: np.ndarray) -> Elements:
        """The mass matrix of local facet `facets[k]` of `cells[k]`, on that cell's nodes."""
        if self.shape is None:
            return self._written_out(self._assemble_facets(self._vertices(cells), facets))
        count = len(self.geometry.facet_vertices)
        templates = self._assemble_facets(self._copies(count), np.arange(count))
        mass = Elements(np.eye(count)[facets], templates)
        if self._widths is None:
            return mass
        spans = np.ptp(self.shape[self.geometry.facet_vertices], axis=1)[facets]
        return mass.scaled(np.where(spans, self._widths[cells], 1).prod(axis=1))

    def _common_shape(self) -> np.ndarray | None:
        geometry = self.geometry
        if geometry.lattice is None or geometry.cells.shape[1] != 2**geometry.dim:
            return None
        position = geometry.position().astype(np.int64)
        offered = (position[nodes] - position[nodes[0]] for nodes in geometry.cells[:1])
        offsets = next(o for o in geometry.comm.allgather(next(offered, None)) if o is not None)
        stride = (geometry.lattice.max() + 2) ** np.arange(geometry.dim)
        number = position @ stride
        first = number[geometry.cells[:, 0]]
        corners = zip(geometry.cells.T, offsets @ stride, strict=True)
        equal = all((number[nodes] - first == offset).all() for nodes, offset in corners)
        if not geometry.comm.allreduce(equal, MPI.LAND):
            return None
        return offsets * (geometry.size / geometry.lattice if geometry.is_even else 1.0)

    def _box_widths(self, unit: np.ndarray) -> np.ndarray | None:
        """The widths of each cell, if all are this `unit` box stretched along the axes."""
        geometry = self.geometry
        x, cells = geometry.x[:, : geometry.dim], geometry.cells
        widths = (x[cells[:, -1]] - x[cells[:, 0]]) / unit[-1]
        are_boxes = (widths > 0).all() and all(
            (abs(x[nodes] - x[cells[:, 0]] - corner * widths) <= geometry.rounding).all()
            for nodes, corner in zip(cells.T, unit, strict=True)
        )
        return widths if geometry.comm.allreduce(bool(are_boxes), MPI.LAND) else None

    def _vertices(self, cells: np.ndarray) -> np.ndarray:
        vertices = self.geometry.x[self.geometry.cells[cells], : self.geometry.dim]
        return vertices - vertices[:, :1]

    def _copies(self, count: int) -> np.ndarray:
        return np.tile(np.asarray(self.shape), (count, 1, 1))

    def _written_out(self, matrices: np.ndarray) -> Elements:
        size = matrices.shape[1]
        return Elements(matrices.reshape(len(matrices), size * size), np.empty((0, size, size)))

    def _assemble_cells(self, vertices: np.ndarray, kappa: Any, c: float) -> np.ndarray:
        compiled, *symbols = self._cell_form

        def form_on(V: dolfinx.fem.FunctionSpace, place: np.ndarray) -> Any:
            functions = {}
            for symbol, values in zip(symbols, (kappa, c), strict=True):
                space = dolfinx.fem.functionspace(V.mesh, ("DG", 0, symbol.ufl_shape))
                functions[symbol] = dolfinx.fem.Function(space)
                width = self.geometry.dim**2 if symbol.ufl_shape else 1
                functions[symbol].x.array.reshape(-1, width)[space.dofmap.list[place, 0]] = values
            return dolfinx.fem.create_form(compiled, [V, V], V.mesh, {}, functions, {})

        return self._assemble(vertices, form_on)

    def _assemble_facets(self, vertices: np.ndarray, facets: np.ndarray) -> np.ndarray:
        compiled = _compile(self.geometry, True, self.monotone)[0]

        def form_on(V: dolfinx.fem.FunctionSpace, place: np.ndarray) -> Any:
            V.mesh.topology.create_connectivity(self.geometry.dim - 1, self.geometry.dim)
            pairs = np.column_stack([place, facets])[np.argsort(place)].astype(np.int32)
            domains = {dolfinx.fem.IntegralType.exterior_facet: [(1, pairs.ravel())]}
            return dolfinx.fem.create_form(compiled, [V, V], V.mesh, domains, {}, {})

        return self._assemble(vertices, form_on)

    def _assemble(self, vertices: np.ndarray, form_on: Callable[..., Any]) -> np.ndarray:
        """The matrices of cells with these vertices, assembled on a broken mesh of them.

        `form_on` gets the space on that mesh, and the place of each given cell in it.
        """
        count, size, dim = vertices.shape
        matrices = np.empty((count, size, size))
        with together(self.geometry.comm):
            if count:
                cells, x = np.arange(count * size).reshape(count, size), vertices.reshape(-1, dim)
                mesh = mesh_from_arrays(MPI.COMM_SELF, self.geometry.cell_type, x, cells)
                place = np.argsort(mesh.topology.original_cell_index)
                V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
                matrices = _blocks(form_on(V, place), V.dofmap.list[place])
        return matrices


def _blocks(form: Any, dofs: np.ndarray) -> np.ndarray:
    """The diagonal blocks of a broken mesh's matrix, in the order of each cell's vertices."""
    size = dofs.shape[1]
    rows = dolfinx.fem.assemble_matrix(form).data.reshape(-1, size)
    column = np.argsort(np.argsort(dofs, axis=1), axis=1)
    return np.ascontiguousarray(rows[dofs[:, :, None], column[:, None, :]])


def nodal_quadrature(
    unknowns: Unknowns, vertices: Any, diffusion: Elements, matrix: SparseMatrix
) -> SparseMatrix:
    """A `matrix` A + sM on copies of the box with these `vertices`, integrated again at those.

    The result couples a node to its neighbors along the axes only, by entries that are all
    negative, and is within a factor of 3^d of `matrix` in energy. Multigrid on it is both cheaper
    and better than on Q1's own matrix, whose signs mislead it in flat cells. Collective.
    """
    dim, widths = vertices.shape[1], np.ptp(vertices, axis=0)
    differs = vertices[:, None] != vertices
    edges = (differs & (differs.sum(axis=2, keepdims=True) == 1)).transpose(2, 0, 1)
    templates = -(widths.prod() / 2 ** (dim - 1) / widths**2)[:, None, None] * edges
    if diffusion.weights.shape[1] == 1:
        templates = templates.sum(axis=0, keepdims=True)
    elements = Elements(diffusion.weights, np.ascontiguousarray(templates))
    pattern = Pattern(unknowns, np.ascontiguousarray(edges.any(axis=0)))
    simpler = pattern.assemble(elements, ignores_constants=True).plus_diagonal(matrix.sums)
    return replace(simpler, couplings=matrix.couplings)
