"""The multiscale basis as users see it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import dolfinx
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..basis.build import region_for
from ..basis.local_functions import LocalFunctions
from ..basis.settings import BasisSettings
from ..basis.transient import partition_of_unity
from ..coarse.layout import Layout
from ..coarse.space import CoarseSpace
from ..errors import InputError
from ..fine.space import FineSpace, fine_space
from ..parallel.clock import Clock
from ..parallel.collective import warn
from ..parallel.exchange import Route
from ..parallel.indices import petsc_indices
from ..parallel.options import Options, options_of_call
from ..parallel.progress import showing_progress
from ..parallel.threads import single_threaded
from ..problem.problem import Problem
from ..problem.timeline import Moment
from ..stepping.coarse_system import block_nest, block_rows
from ..stepping.timing import Timing
from .local_basis import local_basis
from .readable import Row, as_html, as_text, served_rows, stages
from .updating import updated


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
    """A multiscale basis, from `build_basis`, `load_basis` or `Solution.basis`.

    It holds local functions, global ones, or both. Where the fine solve was chosen, it stands for
    the fine space itself. `method`, `size`, `counts`, `settings`, `seconds`, `ranges` and
    `worst_errors` are plain data. All else is collective.
    """

    def __init__(self, space: CoarseSpace):
        #: What the solver works with. It is no part of the public interface.
        self.space, self._functions = space, space.functions
        #: "transient" or "gmsfem" if it has local functions, and else "global" or "fine".
        self.method, self.size, self.settings = space.method, space.size, space.settings
        #: Local functions per coarse node, indexed [z, y, x].
        self.counts, self.seconds = space.counts, space.seconds
        #: If it was grown for many media: each parameter's range, and the worst errors found there.
        self.ranges = dict(space.served.ranges) if space.served else {}
        self.worst_errors = dict(space.served.errors) if space.served else {}

    def updated(self, problem: Problem, *, petsc_options: Options = None) -> "Basis":
        """The basis for a problem on the same mesh whose medium differs in places.

        Only the patches that the change touches are built again. Global functions are kept, and the
        next solve adds those that the tolerance needs. This basis stays as it is.
        """
        with options_of_call(problem.mesh.comm, petsc_options) as options:
            return Basis(updated(self.space, problem, options))

    def __repr__(self) -> str:
        return as_text("Basis", self._rows())

    def _repr_html_(self) -> str:
        return as_html("Basis", self._rows())

    def _rows(self) -> Iterator[Row]:
        settings, functions = self.settings, self._functions
        if self.method == "fine":
            yield "method", "fine: it stands for the fine space"
        elif not self.size:
            yield "method", f"{settings.method}: its functions are made by the first solve"
        else:
            yield "method", self.method
            local, spanning = functions.local_size, functions.spanning.size
            yield "functions", f"{self.size:,}: {local:,} local and {spanning:,} global"
        if functions.local:
            yield "coarse cells", " x ".join(map(str, settings.coarse or ()))
            yield "per coarse node", f"{self.counts.min()} to {self.counts.max()} functions"
        yield "fine unknowns", f"{functions.space.size:,}"
        yield "tolerance", f"{settings.tolerance or 'none, as the modes are fixed'}"
        if self.space.served:
            yield from served_rows(self.space.served)
        yield "seconds", stages(self.seconds)

    @cached_property
    def _spread(self) -> Layout:
        functions = self._functions
        return Layout(functions.space.comm, np.zeros(self.size, int), functions.owners())

    @cached_property
    def _free_nodes(self) -> PETSc.IS:
        space = self._functions.space
        rows = space.nodes.dofs[: space.owned][space.free].astype(PETSc.IntType)
        return PETSc.IS().createGeneral(rows, comm=space.comm)

    @cached_property
    def R(self) -> PETSc.Mat:
        """The prolongation. Its rows are the dofs of `Solution.u`; its columns, the rows of C."""
        space = self._functions.space
        rows = scipy.sparse.csr_array((space.owned, self.size))
        if self.method == "fine":
            columns = int(space.free.sum())
            first = sum(space.comm.allgather(columns)[: space.comm.rank])
            places = np.flatnonzero(space.free), first + np.arange(columns)
            rows = scipy.sparse.csr_array((np.ones(columns), places), shape=rows.shape)
        else:
            columns = len(self._spread.rows)
            if self._functions.local:
                rows = self._local_rows(self._functions.local)
            rows = scipy.sparse.hstack(
                [rows[:, : self._functions.local_size], self._functions.spanning.values], "csr"
            )[:, np.argsort(self._spread.numbers)].sorted_indices()
        rows = rows[: space.geometry.owned]
        csr = petsc_indices(rows.indptr), petsc_indices(rows.indices), rows.data
        sizes = (space.geometry.owned, None), (columns, self.size)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=space.comm)

    @staticmethod
    def _local_rows(spaces: LocalFunctions) -> scipy.sparse.csr_array:
        """The local functions' values at this rank's owned nodes."""
        comm, owned, parts = spaces.comm, spaces.space.owned, [np.empty((3, 0))]
        for one in spaces.local:
            dofs, columns = spaces.region.dofs[one.nodes], np.arange(spaces.size)[spaces.rows(one)]
            places = np.meshgrid(dofs, columns, indexing="ij")
            parts.append(np.reshape([*places, one.functions], (3, -1)))
        entries, ends = np.hstack(parts).T, np.cumsum(comm.allgather(owned))
        route = Route(comm, np.searchsorted(ends, entries[:, 0], side="right"))
        dofs, columns, values = route.send(entries).T
        places = dofs.astype(int) - (ends[comm.rank] - owned), columns.astype(int)
        return scipy.sparse.csr_array((values, places), shape=(owned, spaces.size))

    def matrices(self, split: Sequence[int] = (1, 1)) -> tuple[PETSc.Mat, PETSc.Mat]:
        """C = RᵀMR and B = RᵀAR as MatNest, in blocks of so many modes; the last takes the rest."""
        space = self._functions.space
        if self.method == "fine":
            free = self._free_nodes
            C, B = (m.to_petsc(space.free).createSubMatrix(free, free) for m in (space.M, space.A))
            modes = np.arange(*C.getOwnershipRange())
        else:
            C, B = (self._spread.matrix(summand) for summand in self.space.summands)
            modes = self._functions.mode_numbers()[self._spread.rows]
        fields = block_rows(C, modes, split)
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
        spaces = self._functions.local
        if spaces is None:
            region = region_for(self._functions.space, self.settings)
            spaces = LocalFunctions(region, self.settings, partition_of_unity(region))
        grid = spaces.region.grid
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
            column = column[space.nodes.of_geometry]
            function.x.array[V.dofmap.list] = column[geometry.V.dofmap.list[parents]]
            function.x.scatter_forward()
        return Neighborhood(mesh, functions[0], functions[1:], eigenvalues[0])


def build_basis(
    problem: Problem,
    coarse: Sequence[int] | None = None,
    modes: int | None = None,
    *,
    tolerance: float | None = None,
    method: str = "transient",
    end: Moment = None,
    boundary_nodes: bool = True,
    oversampling: float | None = None,
    weight: str | None = None,
    partition: str | None = None,
    snapshots: str | None = None,
    orthonormalize: bool = True,
    petsc_options: Options = None,
    progress: bool = False,
) -> Basis:
    """Build a multiscale basis for a problem. Collective.

    Args:
        coarse: coarse cells per axis; need not divide the fine ones.
        modes: functions per coarse node. Or:
        tolerance: the relative error against the fine solution, in energy, in L2 and at the worst
            node; 0.02 if neither is given. `solve` adds global functions until it is met.
        method: local functions by "transient" or by the paper's "gmsfem". With "global", "fine" or
            "auto", which takes the cheapest method, all the work is left to `solve`.
        end: when the runs end, for "transient". Without it the basis is one for steady flow.
        boundary_nodes: off, coarse nodes on Dirichlet sides carry no functions, as in the paper.
        oversampling: the margin around a neighborhood, in coarse cells.
        weight: for "gmsfem", of the spectral problem: "gradient" (κ Σ|∇χ|²) or "kappa".
        partition: for "gmsfem", the partition of unity: "multiscale" or "multilinear".
        snapshots: for "gmsfem": "harmonic" (in 2D), "randomized" (in 3D) or "full". For
            "transient": "local", or "global", which takes them from a few long fine steps of this
            very problem. That is far quicker in 3D, but serves other data less well.
        orthonormalize: for "gmsfem", in the energy product within each neighborhood.
        petsc_options: for SLEPc, under the prefix `basis_`.
        progress: show how far the work has come.
    """
    settings = BasisSettings(
        None if coarse is None else tuple(np.atleast_1d(coarse).tolist()),
        modes, tolerance, method, end, boundary_nodes, oversampling,
        weight, partition, snapshots, orthonormalize,
    )  # fmt: skip
    comm = problem.mesh.comm
    with showing_progress(comm, progress), options_of_call(comm, petsc_options) as options:
        basis = basis_for(problem, settings, options)
    # Options for the solvers of a run may be meant for the solve that follows.
    for message in options.unused_warnings(comm, "basis_"):
        warn(comm, message)
    return basis


def resolved_for(settings: BasisSettings, space: FineSpace) -> BasisSettings:
    """With every default filled in, and with `end` counted from the problem's start. Collective."""
    if settings.end is not None:
        timing = Timing(end=settings.end).on(space.sampler.timeline)
        settings = replace(settings, end=timing.end - timing.start)
    return settings.resolved(space.geometry)


@single_threaded
def basis_for(problem: Problem, settings: BasisSettings, options: Options) -> Basis:
    """Collective."""
    clock = Clock()
    with clock("setup"):
        space = fine_space(problem)
    settings = resolved_for(settings, space)
    if settings.is_local:
        return Basis(local_basis(problem, space, settings, options, clock))
    return Basis(CoarseSpace.empty(space, settings, clock, settings.method == "fine"))
