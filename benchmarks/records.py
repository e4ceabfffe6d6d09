"""Daily records with no `step`: one well's rates over years, and a fit to loggers' heads.

Runs are whole commands, from starting Python to writing the results, on one rank.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from jobs import OUT, THREADS, headline, report

import gmsfem_dolfinx as gms

FOLDER = OUT / "records"
TRUE = {"sand": 60.0, "silt": 8.0, "S": 2e-3}
LOGGERS = {"near": (2700, 2500), "east": (3400, 2900), "west": (1600, 2100)}
CASE = """
[domain]
size = [5000, 5000]
cells = [{cells}, {cells}]
[equation]
kappa = {{ generate = "lognormal", contrast = 100, scale = "where(x < 3000, sand, silt)" }}
storage = "S"
[boundary]
xmin = {{ value = 0 }}
[parameters]
sand = {{ value = {sand}, range = [1, 300] }}
silt = {{ value = {silt}, range = [1, 300] }}
S = {{ value = {S}, range = [1e-4, 1e-2] }}
[[well]]
name = "W"
at = [2510, 2510]
radius = 0.1
rate = {{ file = "rates.csv", interpolation = "step" }}
[output]
pictures = false
"""


def write_case(name: str, cells: int, days: int, more: str = "", values: dict = TRUE) -> Path:
    """`more` follows the end time. Loggers have the readings that lie beside the case."""
    (folder := FOLDER / name).mkdir(parents=True, exist_ok=True)
    rates = np.random.default_rng(0).uniform(-500, -100, days)
    np.savetxt(folder / "rates.csv", np.column_stack([np.arange(days), rates]), delimiter=",")
    text = CASE.format(cells=cells, **values)
    for probe, at in LOGGERS.items():
        text += f'[[probe]]\nname = "{probe}"\nat = {list(at)}\n'
        text += f'observed = {{ file = "{probe}.csv" }}\n' * (folder / f"{probe}.csv").exists()
    (folder / "case.toml").write_text(f"{text}[time]\nend = {days}\n{more}\n")
    return folder / "case.toml"


def command(verb: str, case: Path) -> tuple[float, float]:
    """The median seconds of three runs, and the gigabytes."""
    words = [Path(sys.executable).with_name("gmsfem"), verb, case, "--overwrite", "--out"]
    found = []
    for _ in range(3):
        start, quiet = time.perf_counter(), subprocess.DEVNULL
        process = subprocess.Popen(
            [*words, case.with_name("out")], env=os.environ | THREADS, stdout=quiet
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"This case failed: {case}")
        found.append((time.perf_counter() - start, usage.ru_maxrss / 2**20))
    return sorted(found)[1]


def solved(case: Path) -> gms.Solution:
    return gms.run_case(case, out=case.with_name("out"), overwrite=True)


def fine_probes(cells: int, days: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    fine = solved(write_case("fine", cells, days, '[basis]\nmethod = "fine"'))
    return fine.times, fine.probes


def daily_rates() -> dict:
    year, memory = command("run", case := write_case("year", 32, 365))
    stepped = command("run", write_case("stepped", 32, 365, "step = 1"))[0]
    decade, most = command("run", write_case("decade", 32, 3650))
    ours, (times, exact) = solved(case), fine_probes(32, 365)
    _, mine, theirs = np.intersect1d(ours.times, times, return_indices=True)
    error = max(abs(ours.probes[k][mine] - v[theirs]).max() / np.ptp(v) for k, v in exact.items())
    measured = f"{year / stepped:.1f} times as long as with step = 1"
    measured += f"; ten years {decade / year:.1f} times as long as one, in {most:.2f} GB"
    headline("a year of daily rates, with no step", measured, error, memory)
    return {"case": "daily rates", "seconds": f"{year:.1f}", "GB": f"{memory:.2f}"}


def fit(cells: int = 70, days: int = 120) -> dict:
    (times, heads), random = fine_probes(cells, days), np.random.default_rng(1)
    (FOLDER / "fit").mkdir(exist_ok=True)
    read = np.arange(1, days + 1)
    for probe, values in heads.items():
        noisy = np.interp(read, times, values) + 0.005 * random.standard_normal(days)
        np.savetxt(FOLDER / f"fit/{probe}.csv", np.column_stack([read, noisy]), delimiter=",")
    case = write_case("fit", cells, days, values={"sand": 20, "silt": 20, "S": 1e-3})
    seconds, memory = command("fit", case)
    found = json.loads(case.with_name("out").joinpath("fit.json").read_text())["parameters"]
    error = max(abs(found[name]["value"] / true - 1) for name, true in TRUE.items())
    headline("a fit of three parameters to daily heads", f"{seconds:.1f} s", error, memory)
    return {"case": "fit", "seconds": f"{seconds:.1f}", "GB": f"{memory:.2f}"}


if __name__ == "__main__":
    report("records", [daily_rates(), fit()])
