"""An array's control record, and the numbers under it.

MODFLOW 6 writes `INTERNAL FACTOR 2`, and earlier versions `INTERNAL 2 (10E12.4) -1` or a record
in fixed columns. Each record is one layer, or a whole array.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..eclipse.syntax import Keyword
from ..limits import check_count, prefixed
from ..text import text_of
from ..tokens import not_a_number, shown, to_number
from .fortran import Column, columns_of, numbers_in

RECORD = re.compile(
    r"^[ \t]*(?:(?P<word>INTERNAL(?=[ \t]*$|[ \t]+(?:FACTOR|IPRN|[-+.\d#!]))|OPEN/CLOSE(?=\s)"
    r"|(?:CONSTANT|EXTERNAL)(?=[ \t]+[-+.\d]))"
    r"|(?P<unit>-?\d+)[ \t]+(?=[-+.\d][-+.\dED]*"
    r"(?:[ \t]*\((?:FREE|BINARY|\d*[XP(]|\d*[EFGI][SN]?\d)|[ ]{20,}-?\d+[ ]*#?[a-z]"
    r"|(?<=\d)[ ]{10,}#?[a-z]{2})))"
    r"(?P<rest>.*)",
    re.M | re.I,
)
COMMENT = re.compile(r"(?:[#!]|(?<!\S)//).*")
_WORD = re.compile(r"""'[^']*'|"[^"]*"|\((?:[^()]|\([^()]*\))*\)|[^\s,(]+""")
_WORDS = re.compile(r"^[ \t]*(?!nan\b|inf\b)[a-z]", re.M | re.I)


@dataclass(frozen=True)
class Numbers:
    #: As they are stored. A constant has no axis.
    values: np.ndarray
    factor: float = 1.0
    #: How many each line has.
    widths: tuple[int, ...] = ()


@dataclass(frozen=True)
class Record:
    path: Path
    match: re.Match[str]
    #: Where the next record begins.
    end: int

    @property
    def kind(self) -> str:
        return (
            self.match["word"] or ("CONSTANT" if self.match["unit"] == "0" else "INTERNAL")
        ).upper()

    @property
    def label(self) -> str:
        """The words after its numbers. They mean nothing to MODFLOW, but mostly name the array."""
        rest = self.match["rest"]
        for word in [*_WORD.finditer(rest)][self.kind == "OPEN/CLOSE" :]:
            is_key = word[0].upper() in ("FACTOR", "IPRN") or word[0].startswith("(")
            if not is_key and to_number(word[0]) is None:
                return rest[word.start() :].strip(" \t#!/'\"")
        return ""

    def numbers(self, warnings: list[str]) -> Numbers:
        match, kind, text = self.match, self.kind, self.match.string
        line, rest = text.count("\n", 0, match.start()) + 1, COMMENT.sub("", match["rest"])
        if kind == "EXTERNAL" or "BINARY" in rest.upper():
            raise InputError(
                f"line {line}: {shown(match[0].strip())} points to a unit number or a binary file. "
                "Write the array as text, under INTERNAL or OPEN/CLOSE."
            )
        words, body, first_line = _WORD.findall(rest), text[match.end() : self.end], line
        if kind == "OPEN/CLOSE":
            name = words.pop(0).strip("'\"").replace("\\", "/") if words else ""
            if not (file := self.path.parent / name).is_file():
                raise InputError(f"line {line}: there is no file {file}.")
            body, first_line = text_of(file), 1
        elif following := _WORDS.search(body):
            body = body[: following.start()]
        keys = [word.upper() for word in words]
        form = next(
            (key.strip("'\"") for key in keys[1:2] if key.lstrip("'\"")[:1] == "("), "(FREE)"
        )
        if "FACTOR" in keys:
            words = words[keys.index("FACTOR") + 1 :]
        elif keys[:1] == ["IPRN"] or (not keys and kind != "CONSTANT"):
            words = ["1"]
        word = words[0] if words else ""
        if (number := to_number(word)) is None:
            raise not_a_number(line, word)
        if kind == "CONSTANT":
            return Numbers(np.array(number))
        with prefixed(f"line {line}: "):
            columns = [] if form == "(FREE)" else columns_of(form)
        rows, is_loose = _rows(body, first_line, columns)
        if not rows:
            raise InputError(f"line {line}: no numbers follow {shown(match[0].strip())}.")
        if is_loose:
            warnings.append(
                f"The numbers under line {line} do not keep to the format {form}, and are read "
                "between their blanks. MODFLOW would read others. Write (FREE) if these are meant."
            )
        # To MODFLOW, a factor of 0 means none.
        return Numbers(np.concatenate(rows), number or 1.0, tuple(map(len, rows)))


def records_in(path: Path, text: str) -> list[Record]:
    matches = [*RECORD.finditer(text)]
    ends = [*(match.start() for match in matches[1:]), len(text)]
    return [Record(path, *pair) for pair in zip(matches, ends, strict=False)]


def _rows(body: str, first_line: int, columns: list[Column]) -> tuple[list[np.ndarray], bool]:
    """The numbers of each line, and whether they had to be read without their columns."""
    texts = (COMMENT.sub("", row).rstrip() for row in body.split("\n"))
    lines = {line: row for line, row in enumerate(texts, first_line) if row}
    fixed = [numbers_in(row, columns) for row in lines.values()]
    if None not in fixed:
        return [*map(np.array, fixed)], False
    rows, count = [], 0
    for line, row in lines.items():
        rows.append(Keyword("the array", line, body=row.replace(",", " ")).expand())
        check_count(count := count + len(rows[-1]))
    return rows, bool(columns)
