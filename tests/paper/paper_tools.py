"""Hand the dense calculations' data to the package, and fetch its results in their order."""

import os

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.fine.terms import Terms
from gmsfem_dolfinx.stepping.coarse_system import CoarseSystem
from gmsfem_dolfinx.stepping.grid import TimeGrid
from gmsfem_dolfinx.stepping.integrator import TimeIntegrator

#: The placement "rows", for tests that iterate: thousands of reductions crawl on shared cores.
ROWS_ON_OWN_CORES = pytest.param(
    "rows",
    marks=pytest.mark.skipif(MPI.COMM_WORLD.size > os.cpu_count(), reason="more ranks than cores"),
)


def system_of(C, B):
    """Two full matrices as a system of one neighborhood, so that a split counts rows."""

    def matrix(dense):
        rows = scipy.sparse.csr_array(dense)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(dense.shape, csr=csr, comm=PETSc.COMM_SELF)

    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    return CoarseSystem(matrix(C), matrix(B), lambda *_: direct, None, np.arange(len(C)))


def marched(C, B, scheme, tau, start, loads):
    """Z⁰, Z¹, … as rows, from the package's stepping layer, whose first load carries Z⁰."""
    loads = np.array(loads)
    loads[1] += C @ start / tau
    grid = TimeGrid.regular(tau * (len(loads) - 1), tau)
    each = np.arange(len(C))
    terms = Terms(np.eye(len(C)), loads, each, 0 * each, 1)
    march = TimeIntegrator(
        system_of(C, B), grid, scheme, [terms], (C @ start)[None], tolerance=1e-3
    )
    Z = [start]
    for _ in loads[1:]:
        march.step()
        Z.append(march.z[0])
    march.watch()
    return np.array(Z)


def problem_on(grid, comm=MPI.COMM_SELF, sides=("all",), **data):
    mesh = gms.box_mesh(comm, grid.size, grid.cells)
    return gms.Problem(mesh, grid.kappa, boundary=dict.fromkeys(sides, gms.Dirichlet()), **data)


def nodal(grid, function):
    """A function on the dense grid's nodes, zero off its mesh. Collective."""
    V = function.function_space
    owned, values = V.dofmap.index_map.size_local, np.zeros(len(grid.x))
    values[grid.numbers(V.tabulate_dof_coordinates()[:owned])] = function.x.array[:owned]
    return V.mesh.comm.allreduce(values)
