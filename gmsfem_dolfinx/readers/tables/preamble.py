"""The lines above a table's numbers. A plain title is skipped; whatever else they say counts."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...errors import InputError
from ..contents import Request, Shape
from ..headings import doubt_logarithms
from ..tokens import shown, to_number

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[ed][-+]?\d+)?|nan"
_STATEMENT = re.compile(
    rf"([a-z][a-z_ -]{{0,40}}?)\s{{0,40}}([=:,;\s])\s*({_NUMBER})(?![\w:/]|[.-]\d)", re.I
)
_MEANINGS = {
    "nodata": r"no ?data( value)?|missing( values?| data)?|fill ?value|null( value)?|undef(ined)?",
    "factor": r"scal(e|ing)( ?factor)?|factor|multiplier|cnstnt|(multiply|multiplied|scaled) by",
    "offset": r"(add )?offset",
    "nx": "nx|ncols?|columns|cols",
    "ny": "ny|nrows?|rows",
    "nz": "nz|nlays?",
    "dx": "dx|delr",
    "dy": "dy|delc",
    "dz": "dz",
    "width": "cell ?size|spacing",
}
_NORTH_FIRST = re.compile(
    r"north\W+to\W+south|top\W+to\W+bottom|(first row|row 1)\W.{0,12}(north|top)", re.I
)


@dataclass
class Preamble:
    shape: Shape | None = None
    spacing: tuple[float, ...] | None = None
    markers: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_preamble(
    titles: Sequence[str], comments: Sequence[str], count: int, request: Request
) -> Preamble:
    """What some lines say of the `count` numbers under them."""
    found, sizes = Preamble(markers=stated_markers([*titles, *comments])), {}
    for line in (*titles, *comments):
        is_title, quoted, is_used = line in titles, shown(line.strip()), False
        for words, mark, digits in _STATEMENT.findall(line[:1000]):
            number, meaning = to_number(digits.replace(",", ".")), _meaning(words)
            if number is None:
                continue
            if meaning in ("factor", "offset"):
                if number != (meaning == "factor") and "scale" not in request.given:
                    _doubt_scale(found, quoted, number if meaning == "factor" else None, is_title)
            elif meaning:
                sizes[meaning] = number
            elif mark == "=" and is_title and not request.shape:
                found.warnings.append(
                    f"The line {quoted} is skipped, though it may bear on the numbers. If it does "
                    "not, start it with #, or give `shape`."
                )
            is_used |= meaning not in (None, "factor", "offset")
        if _NORTH_FIRST.search(line) and "flip" not in request.given:
            found.warnings.append(
                f'The line {quoted} suggests that the first row is at high y. Set flip = "y" if it '
                'is, or flip = "" to keep it at low y.'
            )
        found.warnings += doubt_logarithms(line, request)
        if is_title and not is_used:
            found.notes.append(f"{quoted} is taken as a heading.")
    found.notes, found.warnings = found.notes[-3:], list(dict.fromkeys(found.warnings))[:3]
    _settle_grid(found, sizes, count, request)
    return found


def stated_markers(lines: Sequence[str]) -> list[float]:
    """The markers for no data that some lines declare, as "missing = -9999" does."""
    statements = (one for line in lines for one in _STATEMENT.findall(line[:1000]))
    found = (digits for words, _, digits in statements if _meaning(words) == "nodata")
    return [n for digits in found if (n := to_number(digits.replace(",", "."))) is not None]


def _meaning(words: str) -> str | None:
    words = re.sub("[_ -]+", " ", words.lower()).strip().removesuffix(" is").removesuffix(" of")
    return next((k for k, one in _MEANINGS.items() if re.search(rf"\b(?:{one})$", words)), None)


def _doubt_scale(found: Preamble, line: str, factor: float | None, is_title: bool) -> None:
    cure = "Add it to the numbers if so" if factor is None else f"Set scale = {factor:g} if so"
    what = "an offset" if factor is None else "a factor"
    message = f"line {line} may give {what} for the numbers. {cure}, or else set scale = 1."
    if is_title:
        raise InputError(f"the {message}")
    found.warnings.append(f"The {message}")


def _settle_grid(found: Preamble, sizes: dict[str, float], count: int, request: Request) -> None:
    counts = [sizes[key] for key in ("nx", "ny", "nz") if key in sizes]
    if {"nx", "ny"} <= set(sizes) and not request.shape:
        if all(n >= 1 and n.is_integer() for n in counts) and not count % math.prod(counts):
            found.shape = tuple(map(int, counts))
        else:
            stated = " x ".join(f"{n:g}" for n in counts)
            found.warnings.append(
                f"Its header speaks of {stated} cells, but it holds {count:,} values. If none is "
                "missing, give `shape`."
            )
    widths = [sizes.get(key, sizes.get("width", math.nan)) for key in ("dx", "dy", "dz")]
    found.spacing = tuple(widths) if widths[0] > 0 and widths[1] > 0 else None
