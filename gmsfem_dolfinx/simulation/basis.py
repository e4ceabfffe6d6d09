"""The multiscale basis as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..basis.build import build_spaces
from ..basis.settings import BasisSettings
from ..basis.spaces import Spaces
from ..coarse.galerkin import galerkin
from ..coarse.layout import Layout
from ..errors import InputError
from ..fine.fingerprint import fingerprint
from ..fine.space import fine_space
from ..parallel.options import Options
from ..parallel.threads import single_threaded
from ..problem.problem import Problem
from ..stepping.linear import free_dropped
from ..stepping.system import block_nest, block_rows
from .clock import Clock
from .hints import hints_for


@dataclass(frozen=True)
class Neighborhood:
    """The support of one coarse node's functions, as a submesh with the functions on it."""

    mesh: dolfinx.mesh.Mesh
    chi: dolfinx.fem.Function
    #: The basis functions χφ, in their order.
    modes: list[dolfinx.fem.Function]
    #: Of the modes that came from the spectral problem.
    eigenvalues: np.ndarray


class Basis:
    """A multiscale basis, from `build_basis` or `load_basis`.

    `size`, `counts`, `settings` and `seconds` are plain data. All else is collective.
    """

    def __init__(self, spaces: Spaces, clock: Clock):
        self._spaces = spaces
        self.settings, self.size = spaces.settings, spaces.size
        #: Functions per coarse node, indexed [z, y, x].
        self.counts = spaces.counts.reshape(spaces.region.grid.shape[::-1])
        with clock("offline"):
            self._summands = galerkin(spaces, [spaces.region.mass, spaces.region.stiffness])
        self.seconds = {stage: clock.seconds[stage] for stage in ("setup", "offline")}

    @cached_property
    def _spread(self) -> Layout:
        return Layout(self._spaces.comm, np.zeros(self.size, int), self._spaces.owners())

    @cached_property
    def R(self) -> PETSc.Mat:
        """The prolongation. Its rows are the dofs of `Solution.u`; its columns, the rows of C."""
        spaces, layout = self._spaces, self._spread
        blocks = [one.functions.T for one in spaces.local]
        dofs = [
            np.tile(spaces.region.dofs[one.nodes], len(block))
            for one, block in zip(spaces.local, blocks, strict=True)
        ]
        lengths = [block.shape[1] for block in blocks for _ in block]
        owned = spaces.space.owned
        rows = scipy.sparse.csr_array(
            (
                np.concatenate([[], *map(np.ravel, blocks)]),
                np.concatenate([np.empty(0, int), *dofs]),
                np.cumsum([0, *lengths]),
            ),
            shape=(len(layout.rows), spaces.comm.allreduce(owned)),
        ).sorted_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        sizes = (len(layout.rows), self.size), (owned, rows.shape[1])
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=spaces.comm).transpose(PETSc.Mat())

    def matrices(self, split: Sequence[int] = (1, 1)) -> tuple[PETSc.Mat, PETSc.Mat]:
        """C = RᵀMR and B = RᵀAR as MatNest, in blocks of so many modes; the last takes the rest."""
        C, B = (self._spread.matrix(summand) for summand in self._summands)
        fields = block_rows(C, self._spaces.mode_numbers()[self._spread.rows], split)
        weights = np.ones((len(fields), len(fields)))
        return block_nest(C, fields, weights), block_nest(B, fields, weights)

    @cached_property
    def C(self) -> PETSc.Mat:
        """The coarse mass matrix, in two blocks: the lowest mode, and the rest."""
        return self.matrices()[0]

    @cached_property
    def B(self) -> PETSc.Mat:
        """The coarse stiffness matrix, in the blocks of C."""
        return self.matrices()[1]

    def neighborhood(self, index: int | Sequence[int]) -> Neighborhood:
        """The neighborhood of the coarse node with these indices (x, y[, z]), or this number."""
        spaces, grid = self._spaces, self._spaces.region.grid
        space, geometry = spaces.space, spaces.space.geometry
        shape = grid.shape.tolist() if np.ndim(index) else [grid.size]
        try:
            node = int(np.ravel_multi_index(tuple(np.atleast_1d(index)), shape, order="F"))
        except ValueError:
            node = -1
        mine = next((one for one in spaces.local if one.coarse_node == node), None)
        eigenvalues = [e for e in space.comm.allgather(mine and mine.eigenvalues) if e is not None]
        if not eigenvalues:
            raise InputError(
                f"The grid of {grid.shape.tolist()} coarse nodes has no neighborhood {index}."
            )
        values = np.zeros((len(spaces.region.dofs), 1 + spaces.counts[node]))
        if mine:
            values[mine.nodes] = np.column_stack([mine.chi, mine.functions])
        values = space.spread(spaces.region.window.combine(values))

        cells = space.medium.cells[(values[:, 0] != 0)[space.cells].any(axis=1)].astype(np.int32)
        mesh, cell_map, _, _ = dolfinx.mesh.create_submesh(geometry.mesh, geometry.dim, cells)
        V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        parents = cell_map.sub_topology_to_topology(
            np.arange(len(V.dofmap.list), dtype=np.int32), False
        )
        functions = [dolfinx.fem.Function(V) for _ in values.T]
        for function, column in zip(functions, values.T, strict=True):
            function.x.array[V.dofmap.list] = column[geometry.V.dofmap.list[parents]]
            function.x.scatter_forward()
        return Neighborhood(mesh, functions[0], functions[1:], eigenvalues[0])

    def _check_fits(self, problem: Problem) -> None:
        mine, theirs = self._spaces.space, fine_space(problem)
        if mine is theirs:
            return
        if mine.geometry.mesh is not problem.mesh:
            raise InputError(
                "The basis is on another mesh object. Build it on this one, or save and load it."
            )
        before, now = fingerprint(mine), fingerprint(theirs)
        if changed := [name for name in now if before[name] != now[name]]:
            raise InputError(
                f"The basis was built for another {' and '.join(changed)}. Build a new one."
            )


@single_threaded
def build_basis(
    problem: Problem,
    coarse: Sequence[int] | None = None,
    modes: int | None = None,
    *,
    tolerance: float | None = None,
    method: str = "transient",
    end: float | None = None,
    boundary_nodes: bool = True,
    oversampling: float | None = None,
    weight: str | None = None,
    partition: str | None = None,
    snapshots: str | None = None,
    orthonormalize: bool = True,
    petsc_options: Options = None,
) -> Basis:
    """Build a multiscale basis for a problem. Collective.

    Args:
        coarse: coarse cells per axis; need not divide the fine ones.
        modes: functions per coarse node. Or:
        tolerance: the relative energy error against the fine solution at the end time, 0.02 if
            neither is given. `solve` adds functions until its estimate meets it.
        method: "transient", or the paper's "gmsfem".
        end: how long the runs last, for "transient". Without it the basis is one for steady flow.
        boundary_nodes: off, coarse nodes on Dirichlet sides carry no functions, as in the paper.
        oversampling: the margin around a neighborhood, in coarse cells.
        weight: for "gmsfem", of the spectral problem: "gradient" (κ Σ|∇χ|²) or "kappa".
        partition: for "gmsfem", the partition of unity: "multiscale" or "multilinear".
        snapshots: for "gmsfem": "harmonic" (in 2D), "randomized" (in 3D) or "full". For
            "transient": "local", or "global", which takes them from a few rough fine steps of this
            very problem. That is far quicker in 3D, but serves other data less well.
        orthonormalize: for "gmsfem", in the energy product within each neighborhood.
        petsc_options: for SLEPc, under the prefix `basis_`.
    """
    settings = BasisSettings(
        None if coarse is None else tuple(np.atleast_1d(coarse).tolist()),
        modes, tolerance, method, end, boundary_nodes, oversampling,
        weight, partition, snapshots, orthonormalize,
    ).resolved(problem._geometry)  # fmt: skip
    clock = Clock()
    with clock("setup"):
        space = fine_space(problem)
    with clock("offline"):
        spaces = build_spaces(
            space, settings, hints_for(problem, settings, petsc_options), petsc_options
        )
    free_dropped(space.comm)
    return Basis(spaces, clock)
