"""Dates in a table's cells, as people and spreadsheets write them."""

import re
from datetime import datetime, timedelta

import numpy as np

from ...errors import InputError
from ..tokens import shown

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = r"""(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?
    (?:[ ]?(?P<half>[ap])m)?
    (?:[ ]?(?P<zone>Z|UTC|GMT|(?<![ ])[+-]\d\d:?\d\d|[+-]\d\d:\d\d))?"""
CLOCK = re.compile(_CLOCK, re.I | re.X)
DATE = re.compile(
    rf"""(?P<date>
        \d{{4}}(?P<mark>[-/.])\d\d?(?P=mark)\d\d? | \d{{4}}-\d\d
        | \d\d?(?P<other>[-/.])[ ]?\d\d?(?P=other)[ ]?(?:\d{{4}}|\d\d)
        | \d\d?\.?[- ]{_MONTH}[- ](?:\d{{4}}|\d\d) | {_MONTH}[ ]\d\d?,?[ ]\d{{4}}
        | (?P<month>{_MONTH}[- ]\d{{4}} | [01]\d/(?:19|20)\d\d)
    )
    (?:(?:T|,?[ ]+){_CLOCK})?""",
    re.I | re.X,
)
# As in spreadsheets, years of two digits run from 1930 to 2029.
_FIRST_SHORT_YEAR = 30


def without_commas(text: str) -> str:
    """The comma in "Jan 31, 2021" is no separator."""
    return re.sub(rf"\b({_MONTH} \d\d?),( \d{{4}})", r"\1\2", text, flags=re.I)


def read_dates(cells: dict[int, str], order: str | None) -> tuple[np.ndarray, frozenset[bool]]:
    """The dates in cells that are keyed by their lines, and whether they have time zones."""
    # A long table has each date many times.
    found, firsts = {}, {cell: line for line, cell in reversed(cells.items())}
    for line in sorted(firsts.values()):
        if not (match := DATE.fullmatch(cells[line])):
            raise InputError(f"line {line}: {shown(cells[line])} is no date.")
        found[line] = match
    dates = _dates(found, order) if found else {}
    zones = frozenset(bool(match["zone"]) for match in found.values())
    return np.array([dates[firsts[cell]] for cell in cells.values()], "M8[us]"), zones


def _dates(found: dict[int, re.Match[str]], order: str | None) -> dict[int, np.datetime64]:
    """Read the dates under the one order of day and month that all lines allow."""
    first = next(iter(found.values()))
    orders = [order] if order else ["dmy", "mdy"]
    if not order and first["other"] in ("/", "-") and not re.search(r"\d{4}", first["date"]):
        orders.append("ymd")
    readings, failures = [], []
    for one in orders:
        dates = {}
        for line, match in found.items():
            try:
                dates[line] = np.datetime64(_moment(match, one), "us")
            except (ValueError, OverflowError):
                failures.append(line)
                break
        else:
            readings.append(dates)
    if not readings:
        under = f' under date_order = "{order}"' if order else ""
        line = max(failures)
        raise InputError(f"line {line}: {shown(found[line][0])} is no date{under}.")
    # No country writes the month first with dots.
    if first["other"] != "." and any(other != readings[0] for other in readings):
        line = next(n for n in found if len({dates[n] for dates in readings}) > 1)
        raise InputError(
            f"line {line}: in {shown(found[line]['date'])}, the order of day and month is unclear. "
            'Set date_order = "dmy" or date_order = "mdy".'
        )
    return readings[0]


def _moment(match: re.Match[str], order: str) -> datetime:
    numbers = re.findall(r"\d+", match["date"])
    if match["month"]:
        numbers.insert(0, "1")
        order = "dmy"
    if name := re.search(r"[a-z]{3}", match["date"].lower()):
        parts = {"d": numbers[0], "m": str(_MONTHS.index(name[0]) + 1), "y": numbers[1]}
    elif len(numbers[0]) == 4:
        parts = dict(zip("ymd", [*numbers, "1"], strict=False))
    else:
        parts = dict(zip(order, numbers, strict=True))
    year, hour = int(parts["y"]), int(match["hour"] or 0)
    if len(parts["y"]) <= 2:
        year += 1900 if year >= _FIRST_SHORT_YEAR else 2000
    minute, second = int(match["minute"] or 0), float(match["second"] or 0)
    if hour > (12 if match["half"] else 24) or minute > 59 or second >= 61:
        raise ValueError
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    if (zone := match["zone"]) and zone[0] in "+-":
        minute -= int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[-2:]))
    day = datetime(year, int(parts["m"]), int(parts["d"]))
    return day + timedelta(hours=hour, minutes=minute, seconds=second)


def compact_dates(numbers: np.ndarray) -> np.ndarray | None:
    """The dates that numbers such as 20210131 stand for, if they all do."""
    if not ((numbers == np.round(numbers)) & (numbers >= 1e7) & (numbers < 1e8)).all():
        return None
    try:
        return np.array([datetime.strptime(f"{n:.0f}", "%Y%m%d") for n in numbers], "M8[us]")
    except ValueError:
        return None
