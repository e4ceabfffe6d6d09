"""Hand the dense calculations' data to the package, and fetch its results in their order."""

import os

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.algebra.blocks import BlockMatrices
from gmsfem_dolfinx.algebra.terms import Terms
from gmsfem_dolfinx.algebra.time_grid import TimeGrid
from gmsfem_dolfinx.model.model import Model
from gmsfem_dolfinx.stepping.march import march
from gmsfem_dolfinx.stepping.schemes import scheme_of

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
    return BlockMatrices(matrix(C), matrix(B), lambda *_: direct, None, np.arange(len(C)))


def marched(C, B, scheme, tau, start, loads):
    """Z⁰, Z¹, … as rows, from the package's stepping layer, whose first load carries Z⁰."""
    loads = np.array(loads)
    loads[1] += C @ start / tau
    scheme = scheme_of(scheme)
    grid = TimeGrid.regular(tau * (len(loads) - 1), tau, scheme.formula)
    model = Model(grid, system_of(C, B), [Terms.of(np.eye(len(C)), loads)])
    model.initial_load = (C @ start)[None]
    return np.vstack([start, march(model, scheme)[1:, 0]])


def problem_on(grid, comm=MPI.COMM_SELF, sides=("all",), **data):
    mesh = gms.box_mesh(comm, grid.size, grid.cells)
    return gms.Problem(mesh, grid.kappa, boundary=dict.fromkeys(sides, gms.Dirichlet()), **data)


def nodal(grid, function):
    """A function on the dense grid's nodes, zero off its mesh. Collective."""
    V = function.function_space
    owned, values = V.dofmap.index_map.size_local, np.zeros(len(grid.x))
    values[grid.numbers(V.tabulate_dof_coordinates()[:owned])] = function.x.array[:owned]
    return V.mesh.comm.allreduce(values)
