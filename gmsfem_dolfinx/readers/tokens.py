"""Numbers as programs and people spell them."""

import re
from collections.abc import Iterator

from ..errors import InputError

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|nan|inf|infinity)", re.I | re.A
)
_FORTRAN = str.maketrans("dD", "ee")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d*)?")


def to_number(token: str, decimal: str = ".", grouped: bool = False) -> float | None:
    """The value of a token, or None. `grouped` lets the other mark separate thousands."""
    token = token.replace("\u2212", "-")
    other = "," if decimal == "." else "."
    if _SPACED.fullmatch(token):
        token = re.sub("[ '’]", "", token)
    if other in token:
        if not (grouped and _GROUPED[decimal].fullmatch(token)):
            return None
        token = token.replace(other, "")
    token = token.replace(",", ".")
    return float(token.translate(_FORTRAN)) if _NUMBER.fullmatch(token) else None


def is_number(token: str) -> bool:
    """Whether the token is a number with either decimal mark."""
    return any(to_number(token, mark, grouped=True) is not None for mark in ".,")


def shown(text: str) -> str:
    """Text from a file, quoted and cut to fit a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def not_a_number(line: int, token: str, advice: str = "") -> InputError:
    return InputError(f"line {line}: {shown(token)} is not a number. {advice}".rstrip())


def chunks(text: str, first_line: int) -> Iterator[tuple[int, str]]:
    """Runs of whole lines and their first line number; a list of all tokens would not fit."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**18) + 1 or len(text)
        piece = text[start:end]
        if not piece.isspace():
            yield first_line, piece
        first_line += piece.count("\n")
        start = end
