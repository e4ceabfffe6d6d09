import shutil

import pytest
from command_tools import SMALL, gmsfem


@pytest.fixture
def here(tmp_path):
    """A folder with small.toml."""
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """The results of small.toml on one rank. Read only."""
    folder = tmp_path_factory.mktemp("small")
    (folder / "small.toml").write_text(SMALL)
    gmsfem(folder, "run", "small.toml", "--out", "out")
    return folder / "out"


@pytest.fixture
def earlier(here, small_run):
    """A copy of those results, in out/ beside small.toml."""
    return shutil.copytree(small_run, here / "out")
