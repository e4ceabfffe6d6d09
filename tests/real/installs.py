"""A wheel and a git URL each install into a new environment, and run a tutorial on 2 ranks.

This downloads all dependencies twice, so only `make test-install` runs it.
"""

import sys

import pytest
from real_tools import ROOT, clone, execute, follow


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_it_installs_and_runs(tmp_path, route):
    source, work = clone(tmp_path / "clone"), tmp_path / "work"
    target = f"gmsfem-dolfinx[wheel,formats] @ git+file://localhost{source}"
    if route == "wheel":
        execute(source, sys.executable, "-m", "build", "--wheel")
        target = f"{next(source.glob('dist/*.whl'))}[wheel,formats]"
    work.mkdir()
    execute(work, sys.executable, "-m", "venv", "new")
    execute(work, "new/bin/pip", "install", "--quiet", target)
    first = "unset PYTHONPATH; source new/bin/activate; command -v gmsfem mpirun\n"
    printed = follow(work, ROOT / "docs/tutorials/reservoir.md", first)
    assert f"{work}/new/bin/gmsfem\n{work}/new/bin/mpirun" in printed
    assert "The mean pressure is 283.33 bar" in printed
