"""What the demos share: where data and results are, and output from one rank."""

import json
import os
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

DEMOS = Path(__file__).resolve().parent
DATA = Path(os.environ.get("GMSFEM_DATA", DEMOS.parents[1] / "shared" / "data")).resolve()
DEFAULT_DATA = "../../shared/data/"
COMM = MPI.COMM_WORLD


def say(text):
    if COMM.rank == 0:
        print(text, flush=True)


def data_file(name):
    if not (DATA / name).is_file():
        message = f"{DATA / name} is missing. Set GMSFEM_DATA; docs/validation.md lists the data."
        if COMM.rank == 0:
            print(message, file=sys.stderr)
        sys.exit(2)
    return DATA / name


def relocated(value, key=()):
    """For each data file that a case names, the override that finds it in DATA."""
    if isinstance(value, dict | list):
        for name, entry in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from relocated(entry, (*key, str(name)))
    elif isinstance(value, str) and value.startswith(DEFAULT_DATA):
        path = str(data_file(value.removeprefix(DEFAULT_DATA)))
        yield f"{'.'.join(key)}={json.dumps(path, ensure_ascii=False)}"


def on_lattice(u, size, cells):
    """The nodal values of u on a box of equal cells, indexed [z, y, x]. Collective."""
    x = u.function_space.tabulate_dof_coordinates()[:, : len(size)]
    index = np.rint(x * cells / size).astype(int)
    values = np.full(np.add(cells, 1)[::-1], -np.inf)
    values[tuple(index.T[::-1])] = u.x.array
    COMM.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
    return values


def save(name, figure, numbers, credit):
    """Write results/NAME/NAME.png and NAME.json."""
    if COMM.rank == 0:
        folder = Path("results", name)
        folder.mkdir(parents=True, exist_ok=True)
        figure.supxlabel(f"Data: {credit}", fontsize=8, color="0.4")
        figure.savefig(folder / f"{name}.png", dpi=110)
        (folder / f"{name}.json").write_text(json.dumps(numbers, indent=2) + "\n")
        say(f"Results are in {folder}")
