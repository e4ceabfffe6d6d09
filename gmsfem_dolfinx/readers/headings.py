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
_LOGARITHM = re.compile(
    r"(?<![a-z])(?:(?:log(?:10|e)?|ln|lg)[ _(]*(?:of )?(?:k[xyzhv]?|t|hk|perm\w*|cond\w*|trans\w*)"
    r"|log10|logarithms?)(?![a-z])"
)


def bare(heading: str) -> str:
    """A heading in lower case and without its unit."""
    return heading.replace("[", "(").partition("(")[0].strip().lower()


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
