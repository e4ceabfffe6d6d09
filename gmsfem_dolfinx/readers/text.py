"""The one place where bytes become text."""

import codecs
import os
import re
from pathlib import Path

from ..errors import InputError
from .compressed import read_bytes
from .limits import reading

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# All of these agree with ASCII, so a wrong guess can garble a name but never a number.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE = 2**16


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file in any common encoding, gzipped or not, with lines ending in "\\n"."""
    with reading(Path(path)):
        return text_of(Path(path))


def text_of(path: Path) -> str:
    """`read_text` for readers, whose caller names the file in messages."""
    return decode(read_bytes(path))


def decode(data: bytes) -> str:
    wide = _wide_encoding(data)
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise InputError(
                f"it is not text, or is {wide.upper()} text damaged at byte {error.start}."
            ) from None
        text = _decode_code_page(data)
    if "\0" in text or re.search("[\x01-\x08]", text[:_SAMPLE]):
        raise InputError("it holds binary data where text was expected.")
    if "\r" in text:
        # Python's csv module writes CR CR LF on Windows.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Joined files carry marks in the middle, and DOS programs end with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, mostly-ASCII text shows its encoding by where the zero bytes are.
    head = data[:4096]
    if len(head) < 2:
        return None
    lanes = 4 if len(head) >= 4 else 2
    zeros = "".join(
        "0" if 2 * head[i::lanes].count(0) > len(head[i::lanes]) else "x" for i in range(lanes)
    )
    patterns = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
    return patterns.get(zeros * (4 // lanes))


def is_guessed(path: Path) -> bool:
    """Whether nothing in a file settles its encoding, so that names in it may be misread."""
    data = read_bytes(path)
    return not _wide_encoding(data) and _damaged_utf8(data) is None


def _damaged_utf8(data: bytes) -> str | None:
    """The text, if it is UTF-8 but for a stray byte here and there."""
    text = data.decode("utf-8", errors="replace")
    bad = text.count("\ufffd")
    good = len(text) - len(text.encode("ascii", errors="ignore")) - bad
    return text if 4 * bad <= good else None


def _decode_code_page(data: bytes) -> str:
    if (text := _damaged_utf8(data)) is not None:
        return text
    # Detectors do badly on a few scattered accents, which are nearly always Western.
    if re.search(rb"[\x80-\xff]{4}", data[:_SAMPLE]):
        from charset_normalizer import from_bytes

        lines = [line for line in data[:_SAMPLE].splitlines() if not line.isascii()]
        guess = from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best()
        if guess is not None:
            return data.decode(guess.encoding, errors="replace")
    return data.decode("cp1252", errors="replace")
