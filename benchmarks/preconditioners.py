"""Solvers for K = A + sM on 2 ranks: set-up, and the time to bring the error in energy to 1%."""

import json
import sys
import time

from mpi4py import MPI  # isort: skip

from cases import CASES
from jobs import launch, report
from petsc4py import PETSc
from worker import problem_of

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.algebra.time_grid import TimeGrid
from gmsfem_dolfinx.fem.loads.forcing import evaluate_forcing
from gmsfem_dolfinx.fem.space import fine_space
from gmsfem_dolfinx.model.fine_matrices import fine_solver

SOLVERS = ("GAMG on nodal quadrature", "GAMG on Q1", "two levels with local functions", "MUMPS")
_PATIENCE = 120
_TWO_LEVELS = {
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "cholesky",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
}


def plain_ksp(matrix: PETSc.Mat, prolongation: PETSc.Mat | None) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.pc.setType("mg" if prolongation else "gamg")
    if prolongation:
        ksp.pc.setMGLevels(2)
        ksp.pc.setMGInterpolation(1, prolongation)
        for name, value in _TWO_LEVELS.items():
            PETSc.Options()[name] = value
    ksp.setFromOptions()
    ksp.setUp()
    ksp.pc.setUpOnBlocks()
    return ksp


def measure(case: str, solver: str) -> dict:
    case = CASES[case]()
    problem, shift = problem_of(case), TimeGrid.regular(**case.times).shift
    space = fine_space(problem)
    forcing = evaluate_forcing(problem, space, TimeGrid.regular(1, 1), [gms.Scenario("")])
    K, load = space.A.plus(shift, space.M), sum(t.at(1) for t in forcing.loads())[:, 0] * space.free
    start = time.perf_counter()
    if solver in (SOLVERS[0], SOLVERS[3]):
        ksp = fine_solver(space, K, "mumps" if solver == "MUMPS" else "multigrid", None).ksp
    else:
        basis = None
        if solver == SOLVERS[2]:
            basis = gms.build_basis(problem, None, 3, end=2 / shift, oversampling=0)
        ksp = plain_ksp(K.to_petsc(space.free), basis and basis.R)
    setup, (x, b) = time.perf_counter() - start, ksp.getOperators()[0].createVecs()
    b.array[:], iterates = load, []
    # In CG, the squared error in energy is what bᵀx still lacks of its limit.
    ksp.setMonitor(lambda *_: iterates.append((time.perf_counter() - start, b.dot(x))))
    if ksp.type == "cg":
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(1e-4, max_it=300)
    start = time.perf_counter()
    ksp.solve(b, x)
    seconds, limit = time.perf_counter() - start, b.dot(x)
    if ksp.type != "cg":
        return {"setup": setup, "iterations": 1, "solve": seconds}
    count = next(k for k, (_, work) in enumerate(iterates) if work > (1 - 1e-4) * limit)
    return {"setup": setup, "iterations": count, "solve": iterates[count][0]}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        result = measure(**json.loads(sys.argv[1]))
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
        sys.exit()
    rows = []
    for case in ("channels", "spe10"):
        for solver in SOLVERS:
            found = launch(2, {"case": case, "solver": solver}, "preconditioners.py", _PATIENCE)
            row = {"case": case, "solver": solver, "set-up, s": f"> {_PATIENCE}"}
            row |= dict.fromkeys(["iterations", "a solve, s", "set-up and 15 solves, s"], "")
            if found:
                figures = found["setup"], found["iterations"], found["solve"]
                figures += (found["setup"] + 15 * found["solve"],)
                row |= zip(list(row)[2:], (f"{value:.3g}" for value in figures), strict=True)
            rows.append(row)
    report("preconditioners", rows)
