import os
import tempfile
from pathlib import Path

import pytest
from mpi4py import MPI  # The DOLFINx wheel needs it loaded first.

# Ranks that shared one temporary folder would race to clear away the files of earlier runs.
if MPI.COMM_WORLD.size > 1:
    _own = Path(tempfile.gettempdir(), f"pytest-{os.getuid()}-rank-{MPI.COMM_WORLD.rank}")
    _own.mkdir(mode=0o700, exist_ok=True)
    os.environ["PYTEST_DEBUG_TEMPROOT"] = str(_own)


def pytest_make_parametrize_id(val, argname):
    # Compressed bytes hold the time they were made, and all workers must agree on a test's name.
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def data_dir():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GMSFEM_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"the public data sets are not in {folder}; set GMSFEM_DATA")
    return folder
