"""Small files of results: a CSV table, and JSON. Serial."""

import csv
import json
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import replacing


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text is quoted. Any that a spreadsheet would run as a formula gets an apostrophe first."""
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        for row in (header, *rows):
            writer.writerow(
                re.sub(r"^(?=\s*[-=+@])", "'", cell) if isinstance(cell, str) else float(cell)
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
