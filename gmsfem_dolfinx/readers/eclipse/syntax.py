"""The syntax of Eclipse keyword files: keywords, records and `n*value`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...errors import InputError
from .. import limits
from ..text import text_of
from ..tokens import chunks, not_a_number, shown, to_number

PROPERTIES = frozenset(
    {"PERMX", "PERMY", "PERMZ", "PORO", "ACTNUM", "NTG", "SATNUM", "FIPNUM", "THCONR"}
)
EDITS = frozenset({"EQUALS", "COPY", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE"})
# Edits that are refused, and which item of a record names the array that they change.
OTHER_EDITS = {
    **dict.fromkeys(("EQUALREG", "ADDREG", "MULTIREG", "OPERATE", "OPERATER", "COPYBOX"), 0),
    "COPYREG": 1,
}
# Lists of changes to transmissibilities, whose records are only counted.
CONNECTIONS = frozenset({"MULTFLT", "MULTREGT", "NNC", "EDITNNC", "EDITNNCR"})
_ONE_RECORD = frozenset({"DIMENS", "SPECGRID", "BOX", "INCLUDE", "IMPORT", "GDFILE", "GRIDUNIT"})

_KEYWORD = re.compile(r"^[^\S\n]*(?!(?:nan|inf)\b)([a-z][a-z0-9_]*(?:-(?!-))?)", re.M | re.I)
_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|--.*""")
_ITEM = re.compile(r"""'[^'\n]*'|"[^"\n]*"|/|[^\s/,]+""")
_PATH = re.compile(r"""\s*(?:['‘]([^'’\n]+)['’]|["“]([^"”\n]+)["”]|([^\s'"]*[^\s'"/]))\s*/""")
_FILLED = re.compile(r"\S.*")
_STRAY = re.compile(r"^[ \t]*([-+.]?\d\S*)", re.M)


@dataclass(frozen=True, eq=False)
class Keyword:
    name: str
    line: int
    records: tuple[tuple[str | None, ...], ...] = ()  # None is an item left at its default
    body: str | None = None  # the text up to "/", of what may be an array
    count: int = 0  # of the records of `CONNECTIONS`

    @cached_property
    def runs(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Values and their repeat counts (None if all are 1), not yet expanded."""
        parts = [_runs(piece, line) for line, piece in chunks(self.body or "", self.line)]
        values = np.concatenate([np.empty(0), *(part for part, _ in parts)])
        if all(counts is None for _, counts in parts):
            return values, None
        return values, np.concatenate([np.ones(v.size, int) if c is None else c for v, c in parts])

    @property
    def size(self) -> int:
        values, counts = self.runs
        return values.size if counts is None else int(counts.sum())

    def expand(self) -> np.ndarray:
        limits.check_count(self.size, self.name)
        values, counts = self.runs
        return values.copy() if counts is None else np.repeat(values, counts)


def scan(path: Path) -> list[Keyword]:
    """The keywords of one file, in order. Arrays are parsed when they are needed."""
    text = _COMMENT.sub(lambda match: match[1] or "", text_of(path))
    keywords: list[Keyword] = []
    at = counted = 0
    line = 1
    while match := _KEYWORD.search(text, at):
        if len(keywords) >= limits.MAX_KEYWORDS:
            raise InputError(f"it has more than {limits.MAX_KEYWORDS:,} keywords, the limit.")
        line += text.count("\n", counted, match.end())
        counted = match.end()
        keyword, at = _keyword(text, match[1].upper(), match.end(), line)
        keywords.append(keyword)
        if keyword.name in ("END", "SUMMARY", "SCHEDULE"):
            break
    return keywords


def _line_end(text: str, at: int) -> int:
    return text.find("\n", at) + 1 or len(text)


def _keyword(text: str, name: str, at: int, line: int) -> tuple[Keyword, int]:
    """The keyword whose name ends at `at`, and where to look for the next."""
    end = _line_end(text, at)
    if name == "TITLE":
        title = _FILLED.search(text, at)
        return Keyword(name, line), title.end() if title else end
    if name in ("END", "SUMMARY", "SCHEDULE", "SKIP") and re.search(r"\w", text[at:end]):
        return Keyword("", line), end  # a sentence that starts with the word
    if name in ("SKIP", "SKIP100"):
        resume = re.compile(r"^[ \t]*ENDSKIP\b", re.M | re.I).search(text, at)
        return Keyword(name, line), resume.end() if resume else len(text)
    if name == "INCLUDE":
        if not (match := _PATH.match(text, at)):
            raise InputError(f"line {line}: INCLUDE takes a file name in quotes, and then /.")
        file = match[1] or match[2] or match[3]
        return Keyword(name, line, ((file,),)), _line_end(text, match.end())
    if name in CONNECTIONS and (last := re.compile(r"^[ \t]*/", re.M).search(text, at)):
        count = text.count("/", at, last.start())
        return Keyword(name, line, count=count), _line_end(text, last.end())
    if name in _ONE_RECORD or name in EDITS or name in OTHER_EDITS:
        records = []
        for record, end in _records(text, name, at, line):
            if record:
                records.append(record)
            if name in _ONE_RECORD or not record:
                return Keyword(name, line, tuple(records)), end
        raise InputError(f"line {line}: {name} is not closed by a /.")
    return _array(text, name, at, line)


def _array(text: str, name: str, at: int, line: int) -> tuple[Keyword, int]:
    # The mnemonics of a report are named like arrays, and may start a line.
    if re.fullmatch("RPT(GRIDL?|INIT|I?SOL|PROPS|REGS|RST)", name):
        return Keyword(name, line), _line_end(text, max(text.find("/", at), at))
    following = _KEYWORD.search(text, _line_end(text, at))
    stop = following.start() if following else len(text)
    slash = text.find("/", at, stop)
    if slash < 0:
        if name in PROPERTIES:
            where = "the end of the file"
            if following:
                where = f"{shown(following[1])} on line {line + text.count(chr(10), at, stop)}"
            raise InputError(f"line {line}: {name} is not closed by a / before {where}.")
        return Keyword(name, line), stop
    if name in PROPERTIES and (stray := _STRAY.search(text, _line_end(text, slash), stop)):
        line += text.count("\n", at, stray.end())
        raise InputError(f"line {line}: {shown(stray[1])} follows the / that closes {name}.")
    return Keyword(name, line, body=text[at:slash]), stop


def _records(
    text: str, name: str, at: int, line: int
) -> Iterator[tuple[tuple[str | None, ...], int]]:
    """Records and where they end. What follows a / on its line is a comment."""
    items: list[str | None] = []
    while match := _ITEM.search(text, at):
        at = match.end()
        if match[0] == "/":
            end = _line_end(text, at)
            # ...unless it is closed in turn, when it was surely meant to be read.
            at = at if text[at:end].rstrip().endswith("/") else end
            yield tuple(items), at
            items = []
        elif repeat := re.fullmatch(r"([0-9]{1,2})\*(.*)", match[0]):
            items += [repeat[2] or None] * int(repeat[1])
        else:
            items.append(match[0].strip("'\"‘’“” ").upper())
        if len(items) > 20:
            raise InputError(f"line {line}: a record of {name} is not closed by a /.")


def _runs(piece: str, first_line: int) -> tuple[np.ndarray, np.ndarray | None]:
    if piece.isascii() and "_" not in piece:
        try:
            return np.array(piece.replace("D", "e").replace("d", "e").split(), dtype=float), None
        except ValueError:
            pass
    values, counts = [], []
    for line, row in enumerate(piece.split("\n"), first_line):
        for token in row.split():
            count, star, digits = token.rpartition("*")
            value = to_number(digits.removesuffix(","))
            if star and not digits:
                raise InputError(f"line {line}: {shown(token)} gives no value; write n*value.")
            if value is None or (star and not re.fullmatch("0*[1-9][0-9]*", count)):
                advice = "Keyword files use a decimal point." if "," in token else ""
                raise not_a_number(line, token, advice)
            if len(count) > 18 or int(count or 1) > limits.MAX_VALUES:
                raise InputError(
                    f"line {line}: the repeat count in {shown(token)} is above the limit "
                    f"of {limits.MAX_VALUES:,}."
                )
            values.append(value)
            counts.append(int(count or 1))
    return np.array(values), np.array(counts, dtype=np.int64)
