import os
from pathlib import Path

import pytest
from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)


@pytest.fixture(scope="session")
def data_dir():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GMSFEM_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"the public data sets are not in {folder}; set GMSFEM_DATA")
    return folder
