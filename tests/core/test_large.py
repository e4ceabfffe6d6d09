"""What only shows on large runs, tried at a small scale."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from core_helpers import WORLD
from mpi4py.util import pkl5
from petsc4py import PETSc

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.algebra.linear import petsc_indices
from gmsfem_dolfinx.basis.matrices import Layout
from gmsfem_dolfinx.case import load_case, read_inputs

pytestmark = pytest.mark.parallel


def test_a_field_reaches_the_other_ranks_in_blocks_and_without_a_copy(shared_path, monkeypatch):
    field = np.random.default_rng(0).random((1000, 1500))
    if WORLD.rank == 0:
        np.save(shared_path / "k.npy", field)
        (shared_path / "c.toml").write_text('domain.size = [1, 1]\nequation.kappa.file = "k.npy"')
    WORLD.barrier()
    # As if MPI could count to a million only.
    monkeypatch.setattr(pkl5._bigmpi, "blocksize", 2**20)
    case = load_case(shared_path / "c.toml")
    tracemalloc.start()
    inputs = read_inputs(case, WORLD)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(inputs.of(case.equation.kappa), field)
    assert peak < (1.1 if WORLD.rank else 2.2) * field.nbytes


def test_a_whole_coarse_matrix_is_gathered_without_its_empty_rows():
    class Counting:
        sent = 0

        def __getattr__(self, name):
            return getattr(WORLD, name)

        def allgather(self, value):
            self.sent += len(pickle.dumps(value))
            return WORLD.allgather(value)

    size, comm = 200_000, Counting()
    summand = scipy.sparse.csr_array(([1.0, 2.0], ([5, 9 + WORLD.rank], [7, 3])), (size, size))
    matrix = Layout(comm, np.zeros(size, int), None).matrix(summand)
    assert (matrix[5, 7], matrix[8 + WORLD.size, 3]) == (WORLD.size, 2) and comm.sent < 2000


@pytest.mark.skipif(PETSc.IntType != np.int32, reason="this PETSc has 64-bit indices")
def test_an_index_too_large_for_petsc_is_refused():
    assert petsc_indices(np.array([2**31 - 1])).dtype == np.int32
    with pytest.raises(gms.RunError, match="64-bit"):
        petsc_indices(np.array([0, 2**31]))
