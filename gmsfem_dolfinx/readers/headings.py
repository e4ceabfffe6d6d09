"""What the heading of a column or the name of an array says of its meaning."""

import re

from .contents import Request

_UNITS = "m mm cm km um µm μm nm ft feet meter meters metre metres px deg degrees"
_FILLERS = frozenset(
    "coord coords coordinate coordinates koordinate centre center centroid mid midpoint cell "
    f"node point pos position loc location utm grid in dd {_UNITS}".split()
)
_ROLES = {
    "x": "x xc xcoord xpos xloc xmid xutm utmx easting east eastings rechtswert points0 x0 xm",
    "y": "y yc ycoord ypos yloc ymid yutm utmy northing north northings hochwert points1 y0 ym",
    "z": "z zc zcoord zpos zloc zmid depth elevation elev tvd tvdss points2 z0 zm",
    "longitude": "lon long lng longitude",
    "latitude": "lat latitude",
    "i": "i ix iindex col column icol",
    "j": "j iy jy jindex row irow",
    "k": "k iz kindex layer lay ilay",
    "number": "index idx id no nr num number n fid oid objectid unnamed0 rowid rownames record",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
DATE_HEADING = re.compile(r"date.*|datum|timestamp|yyyymmdd")
TIME_HEADING = re.compile(
    rf"t|time(?:[ _,/].*)?|(?:second|minute|hour|day|week|month|year)s?|{DATE_HEADING.pattern}"
)
REMARK_HEADING = re.compile(r"(comment|note|remark)s?")
#: The `words_of` a heading over names, from the most telling to the least.
NAME_HEADINGS = (
    "name",
    *(
        f"{thing}{label}"
        for label in (" name", "", " id", " no", " number")
        for thing in ("well", "probe", "borehole", "piezometer", "station", "site", "sample")
    ),
    "id",
)
_UNITS_OF_TIME = {
    "millisecond": "ms|msecs?|milliseconds?",
    "second": "s|secs?|seconds?",
    "minute": "mins?|minutes?",
    "hour": "h|hrs?|hours?",
    "day": "d|days?",
    "week": "wks?|weeks?",
    "month": "months?",
    "year": "a|y|yrs?|years?",
}
_UNIT = "|".join(
    [*_UNITS_OF_TIME.values(), *_UNITS.split(), "l|[km]?w|[km]?pa|bar|psi|°?[ck]|md|%"]
)
_COMPOUND_UNIT = re.compile(
    rf"(({_UNIT})\^?[23²³]?[ /*·]?)+|[dmyhs]{{2,4}}([-/.: ][dmyhs]{{2,4}})+"
)
_LOGARITHM = re.compile(
    r"(?<![a-z])(?:(?:log(?:10|e)?|ln|lg)[ _(]*(?:of )?(?:k[xyzhv]?|t|hk|perm\w*|cond\w*|trans\w*)"
    r"|log10|logarithms?)(?![a-z])"
)


def bare(heading: str) -> str:
    """A heading in lower case and without its unit."""
    return heading.replace("[", "(").partition("(")[0].strip().lower()


def words_of(heading: str) -> str:
    """The words of a bare heading, with one blank between them."""
    return " ".join(re.findall(r"[^\W_]+", bare(heading)))


def is_unit(cell: str) -> bool:
    """Whether a cell suits a row of units under the headings."""
    return cell[:1] in "([-" or bool(len(cell) < 20 and _COMPOUND_UNIT.fullmatch(cell.lower()))


def unit_of_time(heading: str) -> str | None:
    """The unit in a heading such as "time (min)", "t_days" or "hours"."""
    heading = re.sub(r"\bof \w+|[dmyh]+([/.:-][dmys]+)+", "", heading.lower().strip())
    # A single letter is a unit only at the end.
    words = re.findall(r"[^\W\d_]{2,}|(?<=[(\[_/, ])[a-z](?=[)\]]?$)", heading)
    for word in reversed(words):
        for unit, spellings in _UNITS_OF_TIME.items():
            if re.fullmatch(spellings, word):
                return unit
    return None


def role_of(heading: str) -> str | None:
    """Say which coordinate or index a heading names, as a key of `_ROLES`, or None for neither.

    "X (m)", "x_coord" and "Easting" are all "x". "k" may just as well be a permeability.
    """
    if heading.strip() in ("", "#"):
        return "number"
    words = re.findall(r"[^\W_]+", bare(heading))
    if words in (["utm", "e"], ["utm", "n"]):
        return "x" if words[1] == "e" else "y"
    if words in (["cell"], ["node"], ["point"]):
        return "number"
    return _ROLE_OF.get("".join(word for word in words if word not in _FILLERS))


def doubt_logarithms(text: str, request: Request) -> list[str]:
    """Warn if a name or a title says that the numbers are logarithms, and no `transform` is set."""
    if "transform" in request.given or not (found := _LOGARITHM.search(text.lower())):
        return []
    return [
        f"{found[0]!r} suggests that it holds logarithms, but they are read as values. Set "
        'transform = "exp" or "exp10" if they are, or transform = "none".'
    ]
