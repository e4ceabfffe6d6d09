"""Programs and files of earlier releases keep working."""

import subprocess
import sys

import pytest


def test_a_program_and_the_files_of_release_0b57fb8(data_dir):
    script = data_dir.parent / "released/0b57fb8/check.py"
    if not script.exists():
        pytest.skip(f"the release's check is not in {script.parent}")
    result = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "holds" in result.stdout
