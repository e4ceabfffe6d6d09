"""The docs' code runs, their reference matches the code, and imports run one way."""

import inspect
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.expressions.tree import FUNCTIONS

ROOT = Path(__file__).parents[1]
API = (ROOT / "docs/api.md").read_text()


def run_python_block(page, folder):
    code = re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)[1]
    command = [sys.executable, "-W", "error::UserWarning", "-c", code]
    output = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    return [float(word) for word in output.stdout.split()]


def test_the_api_example_runs(tmp_path):
    probe, inflow = run_python_block("docs/api.md", tmp_path)
    assert 0 < probe < 1
    assert inflow > 0


@pytest.mark.parametrize("name", gms.__all__)
def test_the_api_reference_lists_each_name_with_its_arguments(name):
    public = getattr(gms, name)
    if name in ("Basis", "Solution", "Ensemble", "Fit"):
        section = API.split(f"### `{name}`")[1].split("\n#")[0]
        listed = set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", section, re.M))))
        own = ["method", "size", "counts", "settings", "seconds", "ranges", "worst_errors"]
        own = own if name == "Basis" else [field.name for field in fields(public)]
        assert listed == {word for word in [*own, *vars(public)] if not word.startswith("_")}
    elif inspect.isclass(public) and issubclass(public, Exception):
        assert f"`gms.{name}`" in API
    else:
        assert f"### `{name}({', '.join(inspect.signature(public).parameters)})`" in API


def test_the_manual_lists_every_function_of_an_expression():
    page = (ROOT / "docs/expressions.md").read_text().split("## Functions")[1].split("\n#")[0]
    assert set(re.findall(r"`(\w+)`", page)) == set(FUNCTIONS)


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("demos/*.md")]:
        for target in re.findall(r"\]\(([^):#]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readers_need_neither_mpi_nor_dolfinx():
    code = "import sys, gmsfem_dolfinx.readers; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "h5py" in modules and not {"mpi4py", "dolfinx", "petsc4py"} & set(modules)
