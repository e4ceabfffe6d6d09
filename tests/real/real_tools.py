"""Run demos and scripts in a child process, as a user does."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENT = {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "OMP_NUM_THREADS": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "MPIEXEC_TIMEOUT": "600",
}


def execute(folder, *command, data=None, status=0):
    """Returns all that the command printed."""
    env = os.environ | ENVIRONMENT | ({"GMSFEM_DATA": str(data.resolve())} if data else {})
    result = subprocess.run(
        command, cwd=folder, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def demo(folder, script, *arguments, ranks=1, **options):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return execute(
        folder, *launcher, sys.executable, ROOT / "demos" / script, *arguments, **options
    )


def script_numbers(folder, name, *arguments, **options):
    demo(folder, f"{name}.py", *arguments, **options)
    return json.loads((folder / "results" / name / f"{name}.json").read_text())


def case_summary(folder, name, *overrides, **options):
    flags = [f"--set={override}" for override in ("output.pictures=false", *overrides)]
    demo(folder, "run.py", name, *flags, **options)
    return json.loads((folder / "results" / name / "summary.json").read_text())
