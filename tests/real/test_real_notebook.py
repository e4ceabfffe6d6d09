"""The notebook runs in a real kernel, and shows what its text says."""

import re

import nbformat
import pytest
from nbclient import NotebookClient
from real_tools import ENVIRONMENT, ROOT


@pytest.mark.slow
def test_the_notebook_solves_plots_and_writes(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    notebook = nbformat.read(ROOT / "demos/bracket.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    printed = "".join(output.get("text", "") for output in outputs)

    assert sum("image/png" in data for data in shown) == 2
    tables = [data["text/html"] for data in shown if "text/html" in data]
    assert len(tables) == 2 and all("estimated error" in table for table in tables)
    assert "Warning" not in printed and re.search(r"\d+ of 600", printed)
    in_field, stored = map(float, re.findall(r"([\d.]+) J/m", printed))
    assert in_field == pytest.approx(stored, rel=1e-6)
    with_fibres, without = map(float, re.findall(r"([\d.]+) °C", printed))
    assert with_fibres > 60 and without == 20
    assert (tmp_path / "results/bracket/solution.xdmf").exists()
