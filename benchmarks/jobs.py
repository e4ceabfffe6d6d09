"""Launch timed jobs in processes of their own, and report on them."""

import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

OUT = Path("results/benchmarks")
#: Steps that a candidate for the baseline is tried on before it earns a full run.
SCREENED = 5


def launch(
    ranks: int, job: dict, script: str = "worker.py", timeout: float | None = None
) -> dict | None:
    """The job's result, or None if it ran out of time."""
    OUT.mkdir(parents=True, exist_ok=True)
    beside = Path(sys.executable).with_name("mpirun")
    command = [beside if beside.exists() else "mpirun", "-n", str(ranks), sys.executable]
    command += [Path(__file__).with_name(script), json.dumps(job)]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, env=os.environ | threads, stdout=subprocess.PIPE) as process:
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


def whole(result: dict) -> float:
    return result["setup"] + result.get("offline", 0) + result["stepping"]


def median_of(count: int, ranks: int, job: dict) -> dict:
    """Of several runs, the one with the median whole time."""
    return sorted((launch(ranks, job) for _ in range(count)), key=whole)[count // 2]


def l2_error(u: np.ndarray, reference: np.ndarray) -> float:
    """Relative, for Q1 functions on a regular grid; the mass matrix is a product over the axes."""

    def square(values: np.ndarray) -> float:
        image = values
        for axis in range(values.ndim):
            rows = np.moveaxis(image, axis, 0)
            image = np.zeros_like(rows)
            image[:-1] += 2 * rows[:-1] + rows[1:]
            image[1:] += 2 * rows[1:] + rows[:-1]
            image = np.moveaxis(image, 0, axis)
        return (values * image).sum()

    return float(np.sqrt(square(u - reference) / square(reference)))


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
