import pytest
from mpi4py import MPI


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that all ranks agree on."""
    return MPI.COMM_WORLD.bcast(tmp_path)
