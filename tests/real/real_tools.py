"""Run demos and scripts in a child process, as a user does."""

import json
import os
import re
import shutil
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


def clone(folder):
    """The files that git would track, as they are now, in a repository of their own."""
    folder.mkdir(exist_ok=True)
    execute(folder, "git", "init", "-q")
    execute(ROOT, "git", f"--git-dir={folder}/.git", "--work-tree=.", "add", "-A")
    author = "-c", "user.name=test", "-c", "user.email=test@example.org"
    execute(folder, "git", *author, "commit", "-qm", "copy")
    execute(folder, "git", "reset", "-q", "--hard")
    return folder


def link_environment(folder):
    """Give a folder the .venv that `make install` would."""
    if sys.prefix != sys.base_prefix:
        (folder / ".venv").symlink_to(sys.prefix)
    else:
        # In conda or a container there is nothing to activate.
        (folder / ".venv/bin").mkdir(parents=True)
        (folder / ".venv/bin/activate").touch()


def blocks_of(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def follow(folder, page, first=""):
    """Run a page's blocks in order, after the shell's commands `first`, and return their output."""

    def as_shell(language, code):
        if language == "python":
            return f"python - <<'END_OF_BLOCK'\n{code}END_OF_BLOCK\n"
        assert language == "sh", f"A block of {language!r} cannot be run."
        return "" if code.startswith("pvpython") and not shutil.which("pvpython") else code

    return execute(
        folder, "bash", "-ec", first + "".join(as_shell(*one) for one in blocks_of(page))
    )
