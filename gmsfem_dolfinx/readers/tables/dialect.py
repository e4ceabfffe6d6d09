"""How a text table is written: its separator and its decimal mark."""

import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass

from ...errors import InputError
from ..tokens import shown

_ASK = 'Set decimal = "," or decimal = ".".'
# A mark that cannot separate thousands: not three digits after it, or no group before it.
_SURELY_DECIMAL = r"{0}(?:(?!\d{{3}}(?![\deEdD]))\d|(?<=\d{{4}}{0})\d|(?<!\d{0})\d|(?<=\b0{0})\d)"


@dataclass(frozen=True)
class Dialect:
    separator: str | None  # None stands for any white space
    decimal: str = "."
    grouped: bool = False  # whether the other mark may separate thousands


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line, without the empty ones that spreadsheets pad it with."""
    if separator is None:
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def join(cells: Iterable[str], separator: str) -> str:
    """Undo `split`: write cells as a line, with quotes around those that hold the separator."""
    return separator.join(f'"{cell}"' if separator in cell else cell for cell in cells)


def find_separator(rows: list[str], decimal: str | None, one_column: bool) -> str | None:
    """The separator in some rows of numbers. `one_column` says if "1,5" may be one value."""
    bare = [re.sub(r'"[^"]*"', "0", row).strip() for row in rows]
    text = "\n".join(bare)
    for separator in ";|":
        if separator in text:
            return separator
    if "\t" in text and re.search(r"\d \d{3}(?!\d)", text) and ", " not in text:
        return "\t"
    if "," not in text:
        return None
    if re.search(r",[ \t]|[ \t],", text):
        return ","
    if re.search(r"\w[ \t]+[-+\u2212\w]", text):
        # Both blanks and commas stand between digits: "1,5 2,5", or "1.5,1 200.5".
        return "," if re.search(r"\.\d+,|,\d+,\d{1,2}\b", text) and decimal != "," else None
    if one_column and all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", row) for row in bare):
        if decimal is None:
            example = next(row for row in bare if "," in row)
            raise InputError(f"{shown(example)} may be one number or two. {_ASK}")
        return None if decimal == "," else ","
    return ","


def find_dialect(body: str, first_line: int, separator: str | None, decimal: str | None) -> Dialect:
    """Settle the decimal mark from all the numbers, and refuse where 1,234 could be either."""
    if decimal is not None:
        return Dialect(separator, decimal, grouped=True)
    if separator == ",":
        if '"' not in body:
            return Dialect(separator)
        # Only a quoted cell can hold a comma of its own.
        parts = body.split('"')
        body = " ".join(part if i % 2 else part.replace(",", " ") for i, part in enumerate(parts))

    def doubt(mark: str) -> InputError:
        at = body.index(mark)
        before = re.split(r"[^\d.,+-]", body[max(at - 20, 0) : at])[-1]
        after = re.split(r"[^\d.,]", body[at : at + 20])[0]
        line = first_line + body.count("\n", 0, at)
        return InputError(
            f"line {line}: in {shown(before + after)}, {mark!r} may mark decimals or "
            f"thousands. {_ASK}"
        )

    def surely_decimal(mark: str) -> bool:
        return re.search(_SURELY_DECIMAL.format(re.escape(mark)), body) is not None

    if "," not in body:
        # Semicolons come from countries that write a thousand as 1.000.
        if separator == ";" and re.search(r"\.\d", body) and not surely_decimal("."):
            raise doubt(".")
        return Dialect(separator)
    if "." not in body:
        if separator != ";" and not surely_decimal(","):
            raise doubt(",")
        return Dialect(separator, ",")
    if re.search(r"\.\d{3},\d", body):
        return Dialect(separator, ",", grouped=True)
    if re.search(r",\d{3}\.\d", body):
        return Dialect(separator, ".", grouped=True)
    raise doubt("." if surely_decimal(",") else ",")
