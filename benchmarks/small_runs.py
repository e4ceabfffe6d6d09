"""The default run against `solve_fine` on the random problems and the demos. Run it serially."""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI  # isort: skip

import numpy as np
from jobs import report
from random_problems import random_problem

import gmsfem_dolfinx as gms
from gmsfem_dolfinx.case import build_problem, load_case

DEMOS = Path(__file__).parents[1] / "demos"


def demo(path: Path) -> tuple[gms.Problem, dict]:
    case = load_case(str(path), [])
    times = {"end": case.time.end, "step": case.time.step, "scheme": case.time.scheme or "euler"}
    return build_problem(case, MPI.COMM_SELF), times


def compare(label: str, makers: list) -> dict:
    """Each side gets a new problem, and the better of two runs."""
    seconds, methods = np.full((len(makers), 2), np.inf), []
    for row, make in zip(seconds, makers, strict=True):
        for side, solve in [*enumerate((gms.solve_fine, gms.solve))] * 2:
            problem, times = make()
            start = time.perf_counter()
            method = solve(problem, **times).method
            row[side] = min(row[side], time.perf_counter() - start)
        methods.append(method)
    fine, ours = seconds.T
    return {
        "problems": label,
        "took the fine solve": f"{methods.count('fine')} of {len(makers)}",
        "median time / fine": f"{np.median(ours / fine):.2f}",
        "total time / fine": f"{ours.sum() / fine.sum():.2f}",
        "worst time / fine": f"{(ours / fine).max():.2f}",
        "over 1.25 × fine + 0.1 s": int((ours > 1.25 * fine + 0.1).sum()),
    }


def command(pictures: bool) -> dict:
    """A whole `gmsfem run` of 16² cells and 10 steps: the median of seven."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tiny.toml").write_text(f"""
            domain = {{ size = [1, 1], cells = [16, 16] }}
            equation = {{ kappa = "1 + x" }}
            boundary = {{ xmin = {{ value = 1 }} }}
            time = {{ end = 0.1, step = 0.01 }}
            output = {{ pictures = {str(pictures).lower()} }}
        """)
        seconds = []
        for words in (
            ["-m", "gmsfem_dolfinx", "run", "tiny.toml"],
            ["-c", "import mpi4py.MPI, dolfinx"],
        ) * 7:
            start = time.perf_counter()
            subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
    whole, floor = np.median(np.reshape(seconds, (-1, 2)), axis=0)
    return {
        "pictures": pictures,
        "seconds": f"{whole:.2f}",
        "importing DOLFINx alone": f"{floor:.2f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.AccuracyWarning)
    report("small-command", [command(False), command(True)])
    runs = sorted(set(DEMOS.glob("*.toml")) - {DEMOS / "fiberform.toml"})
    rows = [compare(path.stem, [partial(demo, path)]) for path in runs]
    rows.append(compare("random", [partial(random_problem, seed) for seed in range(500)]))
    report("small-runs", rows)
