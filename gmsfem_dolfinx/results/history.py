"""history.csv: probes, inflows and the balance at every time level."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from .atomic import replacing

type Columns = Mapping[str, np.ndarray]

# Names that a spreadsheet would run as a formula, or that another column could have.
_NEEDS_PREFIX = re.compile(r"\s*[-=+@]|probe:|inflow:|(time|stored|source)$")


def write_history(
    path: Path,
    times: np.ndarray,
    probes: Columns,
    inflow: Columns,
    stored: np.ndarray,
    source: np.ndarray,
) -> None:
    columns = {"time": times}
    columns |= {"probe:" * bool(_NEEDS_PREFIX.match(n)) + n: v for n, v in probes.items()}
    columns |= {f"inflow:{name}": values for name, values in inflow.items()}
    columns |= {"stored": stored, "source": source}
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        # Some spreadsheets would also start a cell at a semicolon.
        quoting = csv.QUOTE_ALL if ";" in "".join(columns) else csv.QUOTE_MINIMAL
        csv.writer(file, lineterminator="\n", quoting=quoting).writerow(columns)  # type: ignore[arg-type]
        for row in np.column_stack(list(columns.values())):
            file.write(",".join(map(repr, row.tolist())) + "\n")


def read_history(path: Path) -> tuple[np.ndarray, Columns, Columns, np.ndarray, np.ndarray]:
    """The arguments of `write_history`."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        columns = dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T, strict=True))
        times, stored, source = (columns.pop(name) for name in ("time", "stored", "source"))
    except (OSError, ValueError, KeyError, csv.Error) as error:
        raise InputError(f"{path} is not a history as gmsfem writes it ({error}).") from error
    sides = {name: columns.pop(name) for name in list(columns) if name.startswith("inflow:")}
    probes = {name.removeprefix("probe:"): values for name, values in columns.items()}
    inflow = {name.removeprefix("inflow:"): values for name, values in sides.items()}
    return times, probes, inflow, stored, source
