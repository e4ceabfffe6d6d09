"""The plain fine-grid DOLFINx solve that a user would write. It uses nothing of gmsfem_dolfinx.

Matrices and factors are reused, a step is one product and one solve, and iterative solvers start
from the extrapolated solution.
"""

import time

from mpi4py import MPI  # isort: skip

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from cases import Case
from dolfinx import fem, mesh
from petsc4py import PETSc

_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}
_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6, "ksp_initial_guess_nonzero": 1}
SOLVERS = {
    "cholesky": _DIRECT | {"pc_factor_mat_ordering_type": "nd"},
    "mumps": _DIRECT | {"pc_factor_mat_solver_type": "mumps"},
    "mumps-amf": _DIRECT | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2},
    "gamg": _MULTIGRID,
    # All the settings of gmsfem_dolfinx, which builds GAMG on the matrix of vertex quadrature.
    "gamg-vertex": _MULTIGRID
    | {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
    | {"pc_use_amat": False, "pc_gamg_threshold": 0.02, "pc_gamg_aggressive_coarsening": 10},
}


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Vertex quadrature leaves five or seven entries in a row."""
    starts, columns, values = matrix.getValuesCSR()
    largest = np.repeat(np.maximum.reduceat(abs(values), starts[:-1]), np.diff(starts))
    is_kept = abs(values) > 1e-14 * largest
    starts = np.append(0, np.cumsum(is_kept))[starts].astype(starts.dtype)
    csr = starts, columns[is_kept], values[is_kept]
    return PETSc.Mat().createAIJ(matrix.sizes, csr=csr, comm=matrix.comm)


class Baseline:
    def __init__(self, case: Case, solver: str):
        start, dim = time.perf_counter(), len(case.size)
        self.case, self.tau = case, case.end / case.steps
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        kind = mesh.CellType.quadrilateral if dim == 2 else mesh.CellType.hexahedron
        corners = [np.zeros(dim), np.array(case.size, float)]
        domain = create(MPI.COMM_WORLD, corners, case.cells, kind, ghost_mode=mesh.GhostMode.none)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self._cellwise = fem.functionspace(domain, ("DG", 0))
        centres = self._cellwise.tabulate_dof_coordinates()[:, :dim]
        self._index = tuple((centres / case.size * case.cells).astype(int).T[::-1])

        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2)
        kappa = [self._on_cells(k) for k in case.kappa] * (dim // len(case.kappa))
        diffusion = sum(k * u.dx(axis) * v.dx(axis) for axis, k in enumerate(kappa))
        storage = self._on_cells(np.broadcast_to(case.storage, case.kappa[0].shape))
        self.x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
        self.axes = self.x.T.copy()
        on_edge = (np.isclose(self.x[:, :dim], 0) | np.isclose(self.x[:, :dim], case.size)).any(1)
        self.fixed = np.flatnonzero(on_edge & case.dirichlet).astype(np.int32)

        self.M = dolfinx.fem.petsc.assemble_matrix(fem.form(storage * u * v * dx))
        tau = fem.Constant(domain, self.tau)
        self.M.assemble()

        def assembled(measure: ufl.Measure) -> PETSc.Mat:
            form = fem.form((storage * u * v + tau * diffusion) * measure)
            (matrix := dolfinx.fem.petsc.assemble_matrix(form)).assemble()
            matrix.zeroRowsColumnsLocal(self.fixed, 1.0)
            return matrix

        K = simpler = assembled(dx)
        if "vertex" in solver:
            simpler = _without_zeros(assembled(ufl.dx(scheme="vertex", degree=1)))
        for matrix in K, simpler:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.wells = self.well_loads()
        self.setup = time.perf_counter() - start

        start = time.perf_counter()
        self.ksp = PETSc.KSP().create(domain.comm)
        self.ksp.setOptionsPrefix(solver + "_")
        for name, value in SOLVERS[solver].items():
            PETSc.Options(solver + "_")[name] = value
        self.ksp.setOperators(K, simpler)
        self.ksp.setFromOptions()
        self.ksp.setErrorIfNotConverged(True)
        self.ksp.setUp()
        self.factor = time.perf_counter() - start

    def _on_cells(self, array: np.ndarray) -> fem.Function:
        function = fem.Function(self._cellwise)
        function.x.array[:] = array[self._index]
        return function

    def well_loads(self) -> scipy.sparse.csr_array:
        """A column for each well at a rate of one, on this rank's nodes."""
        case, dim = self.case, len(self.case.size)
        shape, kappa = np.add(case.cells, 1), np.mean(case.kappa, axis=0)
        index = np.rint(self.x[:, :dim] / case.size * case.cells).astype(int)
        row_of = np.full(shape, -1)
        row_of[tuple(index.T)] = np.arange(len(index))
        loads = scipy.sparse.dok_array((len(index), len(case.wells)))
        for well, (i, j, _) in enumerate(case.wells):
            shares = np.atleast_1d(kappa[..., j, i] / kappa[..., j, i].sum())
            if dim == 3:
                shares = np.convolve(shares, [0.5, 0.5])
            for rows in row_of[i : i + 2, j : j + 2].reshape(4, -1):
                loads[rows[rows >= 0], well] = shares[rows >= 0] / 4
        return loads.tocsr()

    def rates(self, step: int) -> np.ndarray:
        case, rates = self.case, np.array([rate for *_, rate in self.case.wells])
        if case.schedule is None:
            return rates
        return rates * case.schedule[(step - 1) * len(case.schedule) // case.steps]

    def nodal(self, data) -> np.ndarray:
        return data(self.axes) if callable(data) else np.full(len(self.x), float(data))

    def run(self, h, initial, rate: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """u at the compared levels, on this rank's nodes; and the seconds of each step.

        `rate` scales all wells.
        """
        case, (u, b, source) = self.case, (self.M.createVecRight() for _ in range(3))
        iterative, previous, kept = self.ksp.type == "cg", None, []
        loaded, compared = np.flatnonzero(np.diff(self.wells.indptr)), set(case.compared_levels)
        wells = self.wells[loaded] * (rate * self.tau)
        # Cases with a source have storage 1, so M is the plain mass matrix.
        u.array[:] = self.nodal(h)
        self.M.mult(u, source)
        u.array[:] = self.nodal(initial)
        clock = [time.perf_counter()]
        for step in range(1, steps + 1):
            if case.moving:
                source.array[:] = u.array + self.tau * case.moving(self.axes, step * self.tau)
                self.M.mult(source, b)
            else:
                self.M.mult(u, b)
                b.axpy(self.tau * case.g(step * self.tau), source)
            b.array[loaded] += wells @ self.rates(step)
            b.array[self.fixed] = 0
            if iterative:
                current = u.array.copy()
                u.array[:] = current if step < 3 else 2 * current - previous
                previous = current
            self.ksp.solve(b, u)
            if step in compared:
                kept.append(u.array.copy())
            clock.append(time.perf_counter())
        return np.array(kept), np.diff(clock)
