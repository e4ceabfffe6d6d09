"""The docs' code runs, their reference matches the code, and imports run one way."""

import ast
import inspect
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import gmsfem_dolfinx as gms

ROOT = Path(__file__).parents[1]
API = (ROOT / "docs/api.md").read_text()
LAYERS = ["errors", "parallel", "problem", "fine", "stepping", "basis", "coarse", "accuracy"]
LAYERS += ["simulation", "io", "case", "cli", "__main__"]


def run_python_block(page, folder):
    code = re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)[1]
    command = [sys.executable, "-W", "error::UserWarning", "-c", code]
    output = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    return [float(word) for word in output.stdout.split()]


def test_the_readme_example_meets_its_tolerance(tmp_path):
    estimate, error = run_python_block("README.md", tmp_path)
    assert 0 < error <= estimate <= 0.02


def test_the_api_example_runs(tmp_path):
    probe, inflow = run_python_block("docs/api.md", tmp_path)
    assert 0 < probe < 1
    assert inflow > 0


@pytest.mark.parametrize("name", gms.__all__)
def test_the_api_reference_lists_each_name_with_its_arguments(name):
    public = getattr(gms, name)
    if name in ("Basis", "Solution"):
        section = API.split(f"### `{name}`")[1].split("\n#")[0]
        listed = set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", section, re.M))))
        own = [field.name for field in fields(public)] if name == "Solution" else []
        own = own or ["method", "size", "counts", "settings", "seconds"]
        assert listed == {word for word in [*own, *vars(public)] if not word.startswith("_")}
    elif inspect.isclass(public) and issubclass(public, Exception):
        assert f"`gms.{name}`" in API
    else:
        assert f"### `{name}({', '.join(inspect.signature(public).parameters)})`" in API


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("demos/*.md")]:
        for target in re.findall(r"\]\(([^):#]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_no_layer_imports_from_one_below_it():
    package = ROOT / "gmsfem_dolfinx"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                imported = node.module.split(".")[0]
                assert LAYERS.index(imported) <= LAYERS.index(parts[0]), f"{path}: {imported}"
