"""Launch timed jobs in processes of their own, and report on them."""

import json
import os
import platform
import re
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np

OUT = Path("results/benchmarks")
#: Steps that a candidate for the baseline is tried on before it earns a full run.
SCREENED = 5
THREADS = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def launch(
    ranks: int, job: dict, script: str = "worker.py", timeout: float | None = None
) -> dict | None:
    """The job's result, or None if it ran out of time."""
    OUT.mkdir(parents=True, exist_ok=True)
    beside = Path(sys.executable).with_name("mpirun")
    command = [beside if beside.exists() else "mpirun", "-n", str(ranks), sys.executable]
    command += [Path(__file__).with_name(script), json.dumps(job)]
    with subprocess.Popen(command, env=os.environ | THREADS, stdout=subprocess.PIPE) as process:
        try:
            output = process.communicate(timeout=timeout)[0]
        except subprocess.TimeoutExpired:
            process.terminate()
            return None
    if process.returncode:
        raise RuntimeError(f"This job failed: {job}")
    result = json.loads(output.splitlines()[-1])
    with open(OUT / "jobs.jsonl", "a") as log:
        print(json.dumps({"ranks": ranks, "job": job, "result": result}), file=log)
    return result


def median_of(count: int, ranks: int, job: dict) -> dict:
    """Of several runs, the one with the median whole time."""
    return sorted((launch(ranks, job) for _ in range(count)), key=lambda r: r["whole"])[count // 2]


def errors(case, u: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """The three errors of the promise, for Q1 fields indexed [level, z, y, x].

    This uses NumPy alone. The level of the end is the last, and counts against its own energy too.
    """
    widths, dim = np.divide(case.size, case.cells)[::-1], len(case.size)
    kappa = (case.kappa * dim)[:dim][::-1]

    def mean_square(values: np.ndarray, axes) -> np.ndarray:
        """Over each cell, of a function that is linear along these axes."""
        if not axes:
            return values**2
        low, high = (np.delete(values, end, axes[0]) for end in (-1, 0))
        return mean_square((low + high) / 2, axes[1:]) + mean_square(high - low, axes[1:]) / 12

    def norms(field: np.ndarray) -> tuple[float, float]:
        energy = 0.0
        for axis in range(dim):
            slope, others = np.diff(field, axis=axis) / widths[axis], set(range(dim)) - {axis}
            energy += (kappa[axis] * mean_square(slope, [*others])).sum()
        return np.sqrt(energy), np.sqrt(mean_square(field, [*range(dim)]).sum())

    missed, sizes = (np.array([*map(norms, fields)]) for fields in (u - reference, reference))
    energy, l2 = missed.max(axis=0) / sizes.max(axis=0)
    return {
        "energy": float(max(energy, missed[-1, 0] / sizes[-1, 0])),
        "l2": float(l2),
        "max": float(abs(u - reference).max() / np.ptp(reference)),
    }


def percent(found: dict[str, float]) -> str:
    return ", ".join(f"{100 * found[norm]:.2g}" for norm in ("energy", "l2", "max"))


def report(name: str, rows: list[dict]) -> None:
    """Print a Markdown table, and keep it in the results folder."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    cpus = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    text += f"\n\n{model[1] if model else platform.processor()}, {os.cpu_count()} cores\n"
    print(f"\n{name}\n\n{text}", flush=True)
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.md").write_text(text)


def headline(case: str, measured: str, error: float, gigabytes: float) -> None:
    """Put a row into the overview, which all scripts share."""
    path = OUT / "overview.json"
    rows = json.loads(path.read_text()) if path.exists() else {}
    rows[case] = {"case": case, "measured": measured, "worst true error, %": f"{100 * error:.2g}"}
    rows[case]["GB"] = f"{gigabytes:.2g}"
    path.write_text(json.dumps(rows))
    report("overview", [*rows.values()])
