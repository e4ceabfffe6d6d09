"""Run the blocks of docs/tutorial.md as written, and check what the page says of them."""

import json
import re
import shutil

import numpy as np
import pytest
from real_tools import ROOT, follow, link_environment

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The results folder, and all that was printed."""
    root = tmp_path_factory.mktemp("checkout")
    link_environment(root)
    return root / "results", follow(root, ROOT / "docs/tutorial.md")


def summary(results, name):
    return json.loads((results / "tutorial" / name / "summary.json").read_text())


def history(results):
    return np.genfromtxt(results / "tutorial/pumped/history.csv", delimiter=",", names=True)


def test_the_tolerance_is_met(followed):
    first, tight = (summary(followed[0], name) for name in ("first", "tight"))
    assert first["estimate"]["energy"] < 0.02
    assert max(tight["errors"]["fine"]["over_time"].values()) < 0.002
    assert tight["ranks"] == 2
    assert tight["method"] == "global"
    assert tight["coarse_dofs"] < 100 < tight["fine_dofs"] == 97 * 49


def test_the_well_pumps_and_the_run_resumes(followed):
    results, _ = followed
    pumped, rows = summary(results, "pumped"), history(results)
    assert pumped["first_step"] == 100
    assert rows["time"] == pytest.approx(np.arange(0, 1501, 10))
    assert rows["source"] == pytest.approx(np.where(rows["time"] > 500, -40, 0))
    assert rows["channel"][60] < rows["channel"][50]


def test_the_pictures_are_drawn(followed):
    pumped = [f"tutorial/pumped/{name}" for name in ("history.png", "solution.gif")]
    for name in ("river-check.png", "tutorial/first/solution.png", *pumped):
        assert (followed[0] / name).stat().st_size > 10_000


def test_pyvista_reads_what_the_probe_recorded(followed):
    results, printed = followed
    value = float(re.search(r"pyvista: u in the channel is (\S+)", printed)[1])
    assert value == pytest.approx(history(results)["channel"][-1], rel=1e-6)


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed")
def test_paraview_reads_every_time(followed):
    times = json.loads(re.search(r"ParaView: the times are (.*)", followed[1])[1])
    assert times == list(range(0, 1501, 250))
