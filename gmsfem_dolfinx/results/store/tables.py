"""The text files of a run: JSON, plain CSV tables, and history.csv. Serial."""

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...readable import labelled
from ..folder.files import OBSERVED
from .atomic import replacing

type Columns = Mapping[str, np.ndarray]

# Names that a spreadsheet would run as a formula, or that another column could have.
_NEEDS_PREFIX = re.compile(r"\s*[-=+@]|probe:|inflow:|(time|stored|source)$")


def _guarded(text: str) -> str:
    """Some spreadsheets start a cell at each semicolon, even between quotes."""
    return re.sub(r""";(?=[\s'"]*[-=+@])""", ";'", text)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text is quoted. Any that a spreadsheet would run as a formula gets an apostrophe first."""
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        for row in (header, *rows):
            writer.writerow(
                _guarded(re.sub(r"^(?=\s*[-=+@])", "'", cell))
                if isinstance(cell, str)
                else float(cell)
                for cell in row
            )


def _strict(value: Any) -> Any:
    """Plain JSON values, with null for a number that is not finite."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(_strict(content), indent=2, allow_nan=False, default=str)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n")


class Histories(NamedTuple):
    times: np.ndarray
    probes: Columns
    inflow: Columns
    stored: np.ndarray
    source: np.ndarray
    dates: np.ndarray | None
    #: By well, its "rate" and "pressure". The file has those wells that have both.
    wells: Mapping[str, Columns]
    #: Measured times and values, by labels such as "probe:NAME" or "pressure:NAME".
    observed: Mapping[str, Any] = {}


def _date_texts(dates: np.ndarray) -> list[str]:
    """Write dates as briefly as all of them allow. Spreadsheets want a blank for ISO's T."""
    unit = next(u for u in ("D", "m", "s", "ms") if (dates.astype(f"M8[{u}]") == dates).all())
    return [f"{date},".replace("T", " ") for date in dates.astype(f"M8[{unit}]")]


def write_history(path: Path, histories: Histories) -> None:
    times, probes, inflow, stored, source, dates, wells, observed = histories
    if observed:
        write_json(path.with_name(OBSERVED), {"format_version": 1, "observed": dict(observed)})
    of_wells = labelled({}, {}, wells)
    columns = {}
    for name, values in probes.items():
        is_taken = bool(_NEEDS_PREFIX.match(name)) or (name == "date" and dates is not None)
        columns["probe:" * (is_taken or name in of_wells) + name] = values
    columns |= {f"inflow:{name}": values for name, values in inflow.items()}
    columns |= {"stored": stored, "source": source} | of_wells
    header = ["time", *["date"] * (dates is not None), *map(_guarded, columns)]
    texts = [""] * len(times) if dates is None else _date_texts(dates)
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        # Some spreadsheets would also start a cell at a semicolon.
        quoting = csv.QUOTE_ALL if ";" in "".join(header) else csv.QUOTE_MINIMAL
        csv.writer(file, lineterminator="\n", quoting=quoting).writerow(header)  # type: ignore[arg-type]
        rows = np.column_stack(list(columns.values()))
        for time, date, row in zip(times.tolist(), texts, rows, strict=True):
            file.write(f"{time!r},{date}{','.join(map(repr, row.tolist()))}\n")


def read_history(path: Path) -> Histories:
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        header = [re.sub(r""";'(?=[\s'"]*[-=+@])""", ";", heading) for heading in header]
        dates = None
        if header[1:2] == ["date"] and rows and re.match(r"\d{4}-", rows[0][1]):
            dates = np.array([row.pop(1) for row in rows], "M8[ms]")
            del header[1]
        columns = dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T, strict=True))
        wells: dict[str, dict[str, np.ndarray]] = {}
        for heading in header[header.index("source") + 1 :]:
            what, _, name = heading.partition(":")
            wells.setdefault(name, {})[what] = columns.pop(heading)
        times, stored, source = (columns.pop(name) for name in ("time", "stored", "source"))
        beside = path.with_name(OBSERVED)
        observed = json.loads(beside.read_text())["observed"] if beside.exists() else {}
    except (OSError, ValueError, KeyError, IndexError, csv.Error) as error:
        raise InputError(f"{path} is not a history as gmsfem writes it ({error}).") from error
    sides = {name: columns.pop(name) for name in list(columns) if name.startswith("inflow:")}
    probes = {name.removeprefix("probe:"): values for name, values in columns.items()}
    inflow = {name.removeprefix("inflow:"): values for name, values in sides.items()}
    return Histories(times, probes, inflow, stored, source, dates, wells, observed)
