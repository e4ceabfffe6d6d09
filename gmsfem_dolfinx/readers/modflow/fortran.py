"""Lines of numbers in the fixed columns of a Fortran format, such as (3(1X,F4.2))."""

import re
from dataclasses import dataclass

from ...errors import InputError
from ..tokens import to_number

_ITEM = re.compile(
    r"(?P<power>-?\d+)P|(?P<skip>\d*)X|(?P<count>\d*)(?P<kind>[EFGDI])[SN]?(?P<width>\d+)"
    r"(?:\.(?P<decimals>\d+))?(?:E\d(?![\d.]))?|,"
)
_LONGEST = 10**6


@dataclass(frozen=True)
class Column:
    start: int
    end: int
    #: The decimals of a number that has no point, and the scale factor of one with no exponent.
    decimals: int
    power: int


def columns_of(form: str) -> list[Column]:
    text, refusal = form.upper().replace(" ", ""), InputError(f"the format {form} is not known.")
    while group := re.search(r"(\d*)\(([^()]*)\)", text):
        if len(text) + int(group[1] or 1) * len(group[2]) > _LONGEST:
            raise refusal
        text = text.replace(group[0], ",".join([group[2]] * int(group[1] or 1)), 1)
    columns, at, power = list[Column](), 0, 0
    if _ITEM.sub("", text):
        raise refusal
    for item in _ITEM.finditer(text):
        power = int(item["power"] or power)
        at += 0 if item["skip"] is None else int(item["skip"] or 1)
        for _ in range(min(int(item["count"] or 1), _LONGEST) if item["kind"] else 0):
            scales = (0, 0) if item["kind"] == "I" else (int(item["decimals"] or 0), power)
            columns.append(Column(at, at := at + int(item["width"]), *scales))
        if len(columns) > _LONGEST:
            break
    return columns


def numbers_in(line: str, columns: list[Column]) -> list[float] | None:
    """As Fortran reads them, or None if the line was not written in these columns."""
    numbers = []
    for column in columns:
        if column.start >= len(line):
            break
        cell = line[column.start : column.end].strip() or "0"
        digits, _, exponent = cell.lower().replace("d", "e").partition("e")
        if to_number(cell) is None or " " in cell or not digits[-1:].strip("fny"):
            return None
        shift = int(exponent or -column.power) - column.decimals * ("." not in digits)
        numbers.append(float(f"{digits}e{shift}"))
    # What follows the last column is not read, but a number must not run across its end.
    is_cut = bool(columns) and re.fullmatch(
        r"\S\S", line[columns[-1].end - 1 : columns[-1].end + 1]
    )
    return None if is_cut or not numbers else numbers
