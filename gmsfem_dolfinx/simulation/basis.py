"""The multiscale basis as users see it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..algebra.blocks import block_nest, block_rows
from ..algebra.linear import petsc_indices
from ..basis.galerkin import renewed_summands
from ..basis.local.build import region_for
from ..basis.local.functions import LocalFunctions
from ..basis.local.transient import partition_of_unity
from ..basis.local.updating import rebuilt
from ..basis.matrices import Layout
from ..basis.methods import FINE, GLOBAL, method_of
from ..basis.settings import BasisSettings, ParameterCoverage
from ..basis.space import CoarseSpace
from ..errors import InputError
from ..fem.discretization import discretize
from ..model.discretization import Discretization
from ..model.operators import Operators
from ..model.space import FineGrid, Space
from ..parallel.collective import warn
from ..parallel.environment import single_threaded
from ..parallel.exchange import Route
from ..parallel.options import Options, options_of_call
from ..parallel.progress import Clock, showing_progress
from ..problem.problem import Problem
from ..problem.time.timeline import Moment
from ..readable import NORMS, Readable, Row, percent, stages
from ..stepping.timing import Timing


@dataclass(frozen=True)
class Neighborhood:
    """The support of one coarse node's functions, as a submesh with Functions on it."""

    mesh: Any
    chi: Any
    #: The basis functions χφ, in their order.
    modes: list[Any]
    #: Of the modes that came from the spectral problem.
    eigenvalues: np.ndarray


class Basis(Readable):
    """A multiscale basis, from `build_basis`, `load_basis` or `Solution.basis`.

    It holds local functions, global ones, or both. Where the fine solve was chosen, it stands for
    the fine space itself. `method`, `size`, `counts`, `settings`, `seconds`, `ranges` and
    `worst_errors` are plain data. All else is collective.
    """

    def __init__(
        self,
        discretization: Discretization,
        functions: CoarseSpace,
        settings: BasisSettings,
        seconds: Mapping[str, float],
        coverage: ParameterCoverage | None = None,
        is_fine: bool = False,
    ):
        #: What the solver works with. These are no part of the public interface.
        self.discretization, self.functions, self.coverage = discretization, functions, coverage
        local, operators = functions.local, functions.operators
        self.settings = local.settings if local else settings
        is_fine = is_fine or method_of(self.settings).is_fine
        self.space: Space = FineGrid(operators) if is_fine else functions
        #: "transient" or "gmsfem" if it has local functions, and else "global" or "fine".
        self.method = self.settings.method if local else (FINE if is_fine else GLOBAL).name
        free = int(operators.free.sum())
        self.size = operators.comm.allreduce(free) if is_fine else functions.size
        #: Local functions per coarse node, indexed [z, y, x].
        self.counts: Any = (
            functions.counts if local else np.zeros(np.add(settings.coarse or (), 1)[::-1], int)
        )
        self.seconds = {stage: seconds.get(stage, 0.0) for stage in ("setup", "offline")}
        #: If it was grown for many media: each parameter's range, and the worst errors found there.
        self.ranges = dict(coverage.ranges) if coverage else {}
        self.worst_errors = dict(coverage.errors) if coverage else {}

    def updated(self, problem: Problem, *, petsc_options: Options = None) -> "Basis":
        """The basis for a problem on the same mesh whose medium differs in places.

        Only the patches that the change touches are built again. Global functions are kept, and the
        next solve adds those that the tolerance needs. This basis stays as it is.
        """
        discretization = discretize(problem)
        with options_of_call(discretization.comm, petsc_options) as options:
            return _updated(self, discretization, options)

    def _rows(self) -> Iterator[Row]:
        settings, functions = self.settings, self.functions
        if not self.space.is_reduced:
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
        yield "fine unknowns", f"{functions.operators.size:,}"
        yield "tolerance", f"{settings.tolerance or 'none, as the modes are fixed'}"
        if self.coverage:
            yield from _coverage_rows(self.coverage)
        yield "seconds", stages(self.seconds)

    @cached_property
    def _spread(self) -> Layout:
        functions = self.functions
        return Layout(functions.operators.comm, np.zeros(self.size, int), functions.owners())

    @cached_property
    def _free_rows(self) -> PETSc.IS:
        operators = self.functions.operators
        rows = operators.unknowns.dofs[: operators.owned][operators.free].astype(PETSc.IntType)
        return PETSc.IS().createGeneral(rows, comm=operators.comm)

    @cached_property
    def R(self) -> PETSc.Mat:
        """The prolongation. Its rows are the dofs of `Solution.u`; its columns, the rows of C."""
        operators = self.functions.operators
        rows = scipy.sparse.csr_array((operators.owned, self.size))
        if not self.space.is_reduced:
            columns = int(operators.free.sum())
            first = sum(operators.comm.allgather(columns)[: operators.comm.rank])
            places = np.flatnonzero(operators.free), first + np.arange(columns)
            rows = scipy.sparse.csr_array((np.ones(columns), places), shape=rows.shape)
        else:
            columns = len(self._spread.rows)
            if self.functions.local:
                rows = self._local_rows(self.functions.local)
            rows = scipy.sparse.hstack(
                [rows[:, : self.functions.local_size], self.functions.spanning.values], "csr"
            )[:, np.argsort(self._spread.numbers)].sorted_indices()
        rows = rows[: self.discretization.field_rows()]
        csr = petsc_indices(rows.indptr), petsc_indices(rows.indices), rows.data
        sizes = (rows.shape[0], None), (columns, self.size)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=operators.comm)

    @staticmethod
    def _local_rows(spaces: LocalFunctions) -> scipy.sparse.csr_array:
        """The local functions' values at this rank's own unknowns."""
        comm, owned, parts = spaces.comm, spaces.region.operators.owned, [np.empty((3, 0))]
        for one in spaces.local:
            dofs = spaces.region.dofs[one.unknowns]
            columns = np.arange(spaces.size)[spaces.rows(one)]
            places = np.meshgrid(dofs, columns, indexing="ij")
            parts.append(np.reshape([*places, one.functions], (3, -1)))
        entries, ends = np.hstack(parts).T, np.cumsum(comm.allgather(owned))
        route = Route(comm, np.searchsorted(ends, entries[:, 0], side="right"))
        dofs, columns, values = route.send(entries).T
        places = dofs.astype(int) - (ends[comm.rank] - owned), columns.astype(int)
        return scipy.sparse.csr_array((values, places), shape=(owned, spaces.size))

    def matrices(self, split: Sequence[int] = (1, 1)) -> tuple[PETSc.Mat, PETSc.Mat]:
        """C = RᵀMR and B = RᵀAR as MatNest, in blocks of so many modes; the last takes the rest."""
        operators = self.functions.operators
        if not self.space.is_reduced:
            free = self._free_rows
            whole = operators.M.to_petsc(operators.free), operators.A.to_petsc(operators.free)
            C, B = (matrix.createSubMatrix(free, free) for matrix in whole)
            modes = np.arange(*C.getOwnershipRange())
        else:
            C, B = (self._spread.matrix(summand) for summand in self.functions.summands())
            modes = self.functions.mode_numbers()[self._spread.rows]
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
        spaces = self.functions.local
        if spaces is None:
            region = region_for(self.functions.operators, self.settings)
            spaces = LocalFunctions(region, self.settings, partition_of_unity(region))
        grid = spaces.region.grid
        shape = grid.shape.tolist() if np.ndim(index) else [grid.size]
        try:
            node = int(np.ravel_multi_index(tuple(np.atleast_1d(index)), shape, order="F"))
        except ValueError:
            node = -1
        mine = next((one for one in spaces.local if one.coarse_node == node), None)
        eigenvalues = [e for e in spaces.comm.allgather(mine and mine.eigenvalues) if e is not None]
        if not eigenvalues:
            raise InputError(
                f"The grid of {grid.shape.tolist()} coarse nodes has no neighborhood {index}."
            )
        values = np.zeros((len(spaces.region.dofs), 1 + spaces.counts[node]))
        if mine:
            values[mine.unknowns] = np.column_stack([mine.chi, mine.functions])
        mesh, functions = self.discretization.on_support(spaces.region.window.combine(values))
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
    discretization = discretize(problem)
    comm = discretization.comm
    with showing_progress(comm, progress), options_of_call(comm, petsc_options) as options:
        basis = basis_for(discretization, settings, options)
    # Options for the solvers of a run may be meant for the solve that follows.
    warn(comm, *options.unused_warnings(comm, "basis_"))
    return basis


def resolved_for(settings: BasisSettings, discretization: Discretization) -> BasisSettings:
    """With every default filled in, and with `end` counted from the problem's start. Collective."""
    if settings.end is not None:
        timing = Timing(end=settings.end).on(discretization.timeline)
        settings = replace(settings, end=timing.end - timing.start)
    return method_of(settings).resolved(settings, discretization.operators.box)


@single_threaded
def basis_for(discretization: Discretization, settings: BasisSettings, options: Options) -> Basis:
    """From the settings as a user gives them. Collective."""
    clock = Clock()
    with clock("setup"):
        settings = resolved_for(settings, discretization)
    with clock("offline"):
        functions = method_of(settings).build(discretization, settings, options)
        functions.summands()
    return Basis(discretization, functions, settings, clock.seconds)


def require_fit(basis: Basis, discretization: Discretization) -> None:
    """Refuse a discretization with other matrices than the basis's. Collective."""
    if (own := basis.functions.operators) is discretization.operators:
        return
    if own.domain is not discretization.operators.domain:
        raise InputError(
            "The basis is on another mesh object. Build it on this one, or save and load it."
        )
    before, now = basis.discretization.fingerprint(), discretization.fingerprint()
    if changed := [name for name in now if before.get(name) != now[name]]:
        raise InputError(
            f"The basis was built for another {' and '.join(changed)}. Build a new one, or "
            "pass basis.updated(problem)."
        )


def require_same_unknowns(home: Operators, sample: Operators) -> None:
    if not home.has_unknowns_of(sample):
        raise InputError(
            "The parameters change which cells are active or which nodes have a given value, so no "
            "one basis serves them. Keep kappa above zero over their whole range."
        )


@single_threaded
def _updated(basis: Basis, discretization: Discretization, options: Options) -> Basis:
    """With new functions where the medium differs. If the unknowns differ too, none is kept."""
    clock, before, settings, coverage = Clock(), basis.functions, basis.settings, basis.coverage
    with clock("setup"):
        if coverage:
            discretization = discretization.at(coverage.home_among(discretization.parameters))
        operators = discretization.operators
        if operators.domain is not before.operators.domain:
            raise InputError("The basis is on another mesh object. Build a new one on this mesh.")
    is_changed = operators.changed_elements(before.operators)
    with clock("offline"):
        if is_changed is None or not basis.space.is_reduced:
            functions, coverage = method_of(settings).build(discretization, settings, options), None
        elif (functions := before.on(operators, keeps_lifting=False)).local and before.local:
            region = functions.local.region
            is_stale = region.reaching(region.on_elements(is_changed))
            local = rebuilt(functions.local, is_stale, discretization, options)
            known = renewed_summands(local, is_stale, before.local, before.local_summands())
            functions = CoarseSpace(local, functions.spanning, known)
        functions.summands()
    # The errors that were found on samples are those of the medium before.
    coverage = coverage and replace(coverage, errors={}, checked=0)
    return Basis(discretization, functions, settings, clock.seconds, coverage)


def _coverage_rows(coverage: ParameterCoverage) -> Iterator[Row]:
    ranges = [f"{name} {low:g} to {high:g}" for name, (low, high) in coverage.ranges.items()]
    yield "ranges", ", ".join(ranges[:4]) + f" and {len(ranges) - 4} more" * (len(ranges) > 4)
    if coverage.checked:
        errors = ", ".join(
            f"{label} {percent(coverage.errors[norm])}" for norm, label in NORMS.items()
        )
        yield f"worst error of {coverage.checked} fresh samples", errors
