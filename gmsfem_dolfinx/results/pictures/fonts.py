"""Users' names in any script: drawn with a font that has them, or else spelled out in codes."""

from collections.abc import Iterable
from functools import cache
from typing import Any


@cache
def _characters(file: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(file).get_charmap())
    except (OSError, RuntimeError):  # a font that is gone, or has bitmaps only
        return frozenset()


@cache
def _family_with(character: str) -> str | None:
    """The installed font family that has the character: "" for the usual one, or None."""
    from matplotlib import font_manager

    usual = font_manager.findfont(font_manager.FontProperties())
    if character.isspace() or ord(character) in _characters(str(usual)):
        return ""
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # These draw placeholders or symbols under other characters' codes.
        is_real = not font.name.startswith(("Last Resort", "STIXNonUni", "cm"))
        if is_real and font.style == "normal" and ord(character) in _characters(font.fname):
            return font.name
    return None


def drawable(text: str) -> str:
    """The text, with its code in place of each character that no font has."""
    if text.isascii():
        return text
    return "".join(c if _family_with(c) is not None else f"<U+{ord(c):04X}>" for c in text)


def font_notes(names: Iterable[str]) -> list[str]:
    """A note if some of the names cannot be drawn as they are."""
    return [
        f"No installed font has all characters of {name!r}, so pictures show it as "
        f"{drawable(name)!r}. Install a font for that script, such as Noto Sans."
        for name in names
        if drawable(name) != name
    ][:1]


def choose_fonts(texts: Iterable[Any]) -> None:
    """Give each of Matplotlib's texts the fonts that it needs."""
    for text in texts:
        if not (words := text.get_text()).isascii():
            families = sorted({family for c in words if (family := _family_with(c))})
            text.set(text=drawable(words), fontfamily=[*text.get_fontfamily()[:1], *families])
