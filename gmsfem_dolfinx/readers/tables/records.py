"""A table with a heading and a record in each row, whose cells may hold text or be empty."""

from pathlib import Path

from ...errors import InputError
from ..headings import bare
from ..tokens import is_number, to_number
from . import workbook
from .dialect import find_dialect, split

type Record = dict[str, float | str]


def read_records(
    path: Path, texts: tuple[str, ...], decimal: str | None, sheet: str | None
) -> dict[int, Record]:
    """Map each line's number to its filled cells, keyed by heading in lower case and with no unit.

    The columns named in `texts` stay text. Any other cell is a number if it looks like one.
    """
    lines = {
        number: line
        for number, line in enumerate(workbook.table_text(path, sheet).split("\n"), 1)
        if line.strip(' \t;,"') and not line.lstrip().startswith(("#", "--", "sep="))
    }
    if len(lines) < 2:
        raise InputError("it needs a line of headings, and at least one row.")
    heading = lines.pop(min(lines))
    separator = next((mark for mark in ";\t|," if mark in heading), None)
    names = [bare(name) for name in split(heading, separator)]
    if len(set(names)) < len(names):
        raise InputError("two of its columns have the same heading.")
    rows = {number: split(line, separator) for number, line in lines.items()}
    for number, cells in rows.items():
        if len(cells) > len(names) or (separator is None and len(cells) < len(names)):
            raise InputError(f"line {number} has {len(cells)} cells for {len(names)} headings.")
    records = {
        number: {name: cell for name, cell in zip(names, cells, strict=False) if cell}
        for number, cells in rows.items()
    }
    numbers = (
        " ".join(cell for name, cell in record.items() if name not in texts and is_number(cell))
        for record in records.values()
    )
    dialect = find_dialect(
        "\n".join(numbers), min(rows), ";" if separator == ";" else None, decimal
    )

    def value(cell: str) -> float | str:
        number = to_number(cell, dialect.decimal, dialect.grouped)
        return cell if number is None else number

    return {
        number: {name: cell if name in texts else value(cell) for name, cell in record.items()}
        for number, record in records.items()
    }
