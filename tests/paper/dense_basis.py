"""The paper's basis by the book: dense matrices, one snapshot a boundary node, no shortcuts.

It shares no code with the package. Nodes are numbered x fastest, and fields are indexed [y, x].
"""

from itertools import product

import numpy as np
import scipy.linalg


def harmonic(A, nodes, given, values):
    """Extend `values`, rows for the mask `given` over `nodes`, to all of `nodes`."""
    result = np.zeros((len(nodes), values.shape[1]))
    inner, outer = nodes[~given], nodes[given]
    result[given] = values
    result[~given] = -np.linalg.solve(A[np.ix_(inner, inner)], A[np.ix_(inner, outer)] @ values)
    return result


class DenseGrid:
    """Bilinear elements on a box, under a coarse grid that divides its cells."""

    def __init__(self, kappa, size, coarse):
        self.kappa, self.size, self.coarse = kappa, size, coarse
        self.cells = nx, ny = kappa.shape[::-1]
        self.h = hx, hy = size[0] / nx, size[1] / ny
        self.edge = nx // coarse[0], ny // coarse[1]
        self.j, self.i = np.divmod(np.arange((nx + 1) * (ny + 1)), nx + 1)
        self.x, self.y = self.i * hx, self.j * hy
        self.boundary = (self.i % nx == 0) | (self.j % ny == 0)
        lowest = np.flatnonzero((self.i < nx) & (self.j < ny))
        self.corners = lowest[:, None] + [0, 1, nx + 1, nx + 2]
        mass, slope = np.array([[2, 1], [1, 2]]) / 6, np.array([[1, -1], [-1, 1]])
        self.cell_mass = hx * hy * np.kron(mass, mass)
        self.cell_stiffness = hy / hx * np.kron(mass, slope) + hx / hy * np.kron(slope, mass)
        self.M = self.assemble(self.cell_mass, np.ones(kappa.size))
        self.A = self.assemble(self.cell_stiffness, kappa.ravel())
        self.coarse_nodes = [(a, b) for b, a in np.ndindex(coarse[1] + 1, coarse[0] + 1)]

    def assemble(self, element, weights):
        matrix = np.zeros((len(self.x), len(self.x)))
        index = self.corners[:, :, None], self.corners[:, None, :]
        np.add.at(matrix, index, weights[:, None, None] * element)
        return matrix

    def numbers(self, points):
        """The node at each point."""
        i, j = np.rint(points[:, :2] / self.h).astype(int).T
        return j * (self.cells[0] + 1) + i

    def block(self, low, high):
        """The nodes between two coarse nodes, and the mask of those on the block's boundary."""
        (i0, j0), (i1, j1) = (np.clip(end, 0, self.coarse) * self.edge for end in (low, high))
        nodes = np.flatnonzero((i0 <= self.i) & (self.i <= i1) & (j0 <= self.j) & (self.j <= j1))
        return nodes, np.isin(self.i[nodes], (i0, i1)) | np.isin(self.j[nodes], (j0, j1))

    def partition(self, kind):
        """χ, a column per coarse node."""
        a, b = np.transpose(self.coarse_nodes)
        chi = np.maximum(1 - abs(self.i[:, None] / self.edge[0] - a), 0)
        chi *= np.maximum(1 - abs(self.j[:, None] / self.edge[1] - b), 0)
        if kind == "multiscale":
            for cell in product(*map(range, self.coarse)):
                nodes, rim = self.block(cell, np.add(cell, 1))
                chi[nodes] = harmonic(self.A, nodes, rim, chi[nodes[rim]])
        return chi

    def local_spaces(
        self,
        modes,
        dirichlet,
        boundary_nodes=True,
        weight="gradient",
        partition="multiscale",
        snapshots="harmonic",
        orthonormalize=True,
    ):
        """For each coarse node that has functions: its eigenvalues, and its columns of R."""
        chi, kappa = self.partition(partition), self.kappa.ravel()
        density = kappa
        if weight == "gradient":
            local = chi[self.corners]
            squares = np.einsum("cak,ab,cbk->c", local, self.cell_stiffness, local)
            density = kappa * squares / np.prod(self.h)
        spaces = {}
        for node, own in zip(self.coarse_nodes, chi.T, strict=True):
            on_dirichlet_side = own[dirichlet].any()
            if on_dirichlet_side and not boundary_nodes:
                continue
            nodes, rim = self.block(np.subtract(node, 1), np.add(node, 1))
            inside = np.isin(self.corners, nodes).all(axis=1)
            A = self.assemble(self.cell_stiffness, kappa * inside)
            S = self.assemble(self.cell_mass, density * inside)
            given = rim | (snapshots == "full")
            held = dirichlet[nodes[given]] & on_dirichlet_side
            V = np.zeros((len(own), np.count_nonzero(~held)))
            V[nodes] = harmonic(A, nodes, given, np.eye(len(held))[:, ~held])
            values, vectors = scipy.linalg.eigh(V.T @ A @ V, V.T @ S @ V)
            functions = own[:, None] * (V @ vectors[:, :modes])
            for k, function in enumerate(functions.T):
                for earlier in functions.T[: k * orthonormalize]:
                    function -= (earlier @ A @ function) * earlier
                function /= np.sqrt(function @ A @ function)
            spaces[node] = values[:modes], functions
        return spaces


def rough_field(cells, contrast=1e3):
    """No symmetry, so no double eigenvalues: noise, with a bent channel."""
    kappa = np.exp(np.random.default_rng(7).normal(size=cells[::-1]))
    kappa[3, 2:-3] *= contrast
    kappa[4:-2, -4] *= contrast
    return kappa
