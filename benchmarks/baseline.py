"""The plain fine-grid DOLFINx solve that a user would write. It uses nothing of gmsfem_dolfinx.

Matrices and factors are reused, a step is one product and one solve, and iterative solvers start
from the extrapolated solution.
"""

import time

from mpi4py import MPI  # isort: skip

import dolfinx.fem.petsc
import numpy as np
import ufl
from cases import Case
from dolfinx import fem, mesh
from petsc4py import PETSc

_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}
_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6, "ksp_initial_guess_nonzero": 1}
SOLVERS = {
    "cholesky": _DIRECT | {"pc_factor_mat_ordering_type": "nd"},
    "mumps": _DIRECT | {"pc_factor_mat_solver_type": "mumps"},
    "gamg": _MULTIGRID,
    "gamg-strong": _MULTIGRID | {"pc_gamg_threshold": 0.05},
}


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
        on_edge = (np.isclose(self.x[:, :dim], 0) | np.isclose(self.x[:, :dim], case.size)).any(1)
        self.fixed = np.flatnonzero(on_edge & case.dirichlet).astype(np.int32)

        self.M = dolfinx.fem.petsc.assemble_matrix(fem.form(storage * u * v * dx))
        tau = fem.Constant(domain, self.tau)
        K = dolfinx.fem.petsc.assemble_matrix(fem.form((storage * u * v + tau * diffusion) * dx))
        self.M.assemble()
        K.assemble()
        K.zeroRowsColumnsLocal(self.fixed, 1.0)
        K.setOption(PETSc.Mat.Option.SPD, True)
        self.wells = self.well_load(case.wells)
        self.setup = time.perf_counter() - start

        start = time.perf_counter()
        self.ksp = PETSc.KSP().create(domain.comm)
        self.ksp.setOptionsPrefix(solver + "_")
        for name, value in SOLVERS[solver].items():
            PETSc.Options(solver + "_")[name] = value
        self.ksp.setOperators(K)
        self.ksp.setFromOptions()
        self.ksp.setErrorIfNotConverged(True)
        self.ksp.setUp()
        self.factor = time.perf_counter() - start

    def _on_cells(self, array: np.ndarray) -> fem.Function:
        function = fem.Function(self._cellwise)
        function.x.array[:] = array[self._index]
        return function

    def well_load(self, wells: tuple) -> PETSc.Vec:
        load, case = self.M.createVecRight(), self.case
        if wells:
            density, kappa = np.zeros(case.kappa[0].shape), np.mean(case.kappa, axis=0)
            for i, j, rate in wells:
                density[..., j, i] = rate * kappa[..., j, i] / kappa[..., j, i].sum()
            density /= np.prod(np.divide(case.size, case.cells))
            form = fem.form(self._on_cells(density) * ufl.TestFunction(self.V) * ufl.dx)
            load = dolfinx.fem.petsc.assemble_vector(form)
            load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return load

    def run(self, h, initial, wells: PETSc.Vec, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The solution at this rank's nodes, and the seconds of each step."""
        u, b, source = (self.M.createVecRight() for _ in range(3))
        iterative, previous = self.ksp.type == "cg", None
        # Cases with a source have storage 1, so M is the plain mass matrix.
        u.array[:] = h(self.x.T) if callable(h) else h
        self.M.mult(u, source)
        u.array[:] = initial(self.x.T) if callable(initial) else initial
        clock = [time.perf_counter()]
        for step in range(1, steps + 1):
            self.M.mult(u, b)
            b.maxpy([self.tau * self.case.g(step * self.tau), self.tau], [source, wells])
            b.array[self.fixed] = 0
            if iterative:
                current = u.array.copy()
                u.array[:] = current if step < 3 else 2 * current - previous
                previous = current
            self.ksp.solve(b, u)
            clock.append(time.perf_counter())
        return u.array.copy(), np.diff(clock)
