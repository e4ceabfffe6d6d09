"""Run the real command, and read what it writes."""

import csv
import gc
import io
import json
import os
import resource
import shutil
import subprocess
import sys
import time
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import h5py
import numpy as np
import psutil

from gmsfem_dolfinx.cli import main

BIN = Path(sys.executable).parent
MPIRUN = shutil.which("mpirun", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")

SMALL = """
[domain]
size = [3, 2]
cells = [24, 16]

[equation]
kappa = "1 + 20 * (x > 1) * (y < 0.5) + x * y"
source = "sin(40*t) * x"
initial = "y"

[boundary]
xmin = { value = "1 + t" }
ymax = { transfer = 2, ambient = 0.5 }

[[well]]
name = "W"
at = [2.2, 0.7]
rate = [[0, 1], [0.1, -2]]

[[probe]]
name = "mid"
at = [1.4, 1.1]

[basis]
coarse = [3, 2]
method = "gmsfem"
modes = 4

[time]
end = 0.2
step = 0.01
split = [1, 3]

[output]
every = 5
estimate = false
pictures = false
"""


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def start(folder, *arguments, ranks=1, env=None, limits=None, program=("-m", "gmsfem_dolfinx")):
    def limit():
        for kind, value in limits.items():
            resource.setrlimit(kind, (value, value))

    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    oversubscribe = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return subprocess.Popen(
        [*launcher, sys.executable, *program, *map(str, arguments)],
        cwd=folder,
        env=dict(os.environ) | oversubscribe | (env or {}),
        preexec_fn=limit if limits else None,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def kill(process):
    """SIGKILL for a command and all its ranks."""
    family = []
    with suppress(psutil.NoSuchProcess):
        family = psutil.Process(process.pid).children(recursive=True)
    for child in reversed(family):
        with suppress(psutil.NoSuchProcess):
            child.kill()
    process.kill()
    process.communicate()
    # A rank holds its folder's lock until it is gone.
    psutil.wait_procs(family, timeout=3)


def finish(process, status=0, timeout=240):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    return checked(process.returncode, out, err, status)


def checked(returned, out, err, status):
    assert returned == status, out + err
    assert "Traceback" not in err
    assert err.count("Error: ") - err.count("Unexpected") == (status != 0), err
    return out + err


def in_this_process(folder, arguments):
    out, err, thresholds = io.StringIO(), io.StringIO(), gc.get_threshold()
    with chdir(folder), redirect_stdout(out), redirect_stderr(err), warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        returned = main([str(argument) for argument in arguments])
    gc.set_threshold(*thresholds)
    return returned, out.getvalue(), err.getvalue()


def gmsfem(folder, *arguments, status=0, timeout=240, **options):
    """All that the command printed, once it has ended with `status` and at most one error.

    A plain call on one rank runs in this process, since starting one takes longer than most runs.
    """
    if options in ({}, {"ranks": 1}):
        return checked(*in_this_process(folder, arguments), status)
    return finish(start(folder, *arguments, **options), status, timeout)


def wait_for(path, process):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert process.poll() is None or path.exists(), process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def summary(folder):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads((folder / "summary.json").read_text(), parse_constant=refuse)


def history(folder):
    with open(folder / "history.csv", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, float).T, strict=True))


def frames(folder, scenario=0):
    """The saved fields, by step."""
    with h5py.File(folder / "solution.h5") as file:
        steps = file["steps"][: file["written"][0]].tolist()
        return {step: file[f"u/{scenario}/{k}"][:] for k, step in enumerate(steps)}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_run(folder, reference, tolerance=1e-10):
    for read in (frames, history):
        found, wanted = read(folder), read(reference)
        assert list(found) == list(wanted)
        for key, values in wanted.items():
            assert abs(found[key] - values).max() <= tolerance * abs(values).max(), key
