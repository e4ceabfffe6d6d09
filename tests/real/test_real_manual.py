"""Every block of the README, the tutorials and the recipes runs, and what they say holds."""

import json
import re
import sys

import pytest
from real_tools import ROOT, blocks_of, clone, execute, follow, link_environment

pytestmark = pytest.mark.slow


def test_the_readme_in_a_fresh_clone(tmp_path):
    """The environment is this one, so `make` is told that it is installed already."""
    link_environment(clone(tmp_path))
    printed = follow(tmp_path, tmp_path / "README.md", 'make() { command make -o install "$@"; }\n')
    mine, paper = (
        json.loads((tmp_path / "results" / name / "summary.json").read_text())
        for name in ("mine", "example1")
    )
    assert mine["estimate"]["energy"] < 0.02 and not mine["warnings"]
    assert paper["scheme"].startswith("split") and paper["errors"]["unsplit"]["l2"] < 1e-3
    assert float(re.search(r"\{'l2': ([^,]+)", printed)[1]) < 0.1
    assert "AccuracyWarning" not in printed.split("Solution")[-2]


@pytest.mark.parametrize("name", ["reservoir", "pumping-test", "well-field", "composite", "chip"])
def test_a_tutorial_ends_in_its_check(tmp_path, name):
    page = ROOT / f"docs/tutorials/{name}.md"
    assert "assert " in blocks_of(page)[-1][1]
    assert "Warning" not in follow(tmp_path, page)


def test_the_recipes(tmp_path):
    code = "".join(code for _, code in blocks_of(ROOT / "docs/recipes.md"))
    code += "assert all(abs(value - 1) < 0.02 for value in fit.values.values()), fit\n"
    execute(tmp_path, sys.executable, "-c", code)


def test_the_fit_to_oude_korendijk(tmp_path, data_dir):
    execute(tmp_path, sys.executable, ROOT / "demos/korendijk.py", data=data_dir)
    found = json.loads((tmp_path / "results/korendijk/fit.json").read_text())
    assert found["parameters"]["k"]["value"] == pytest.approx(66.09, rel=0.01)
    assert found["parameters"]["Ss"]["value"] == pytest.approx(2.54e-5, rel=0.03)
    assert not found["warnings"]
