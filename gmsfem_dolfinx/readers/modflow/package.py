"""Which array each record of a package file belongs to, and what its options say of them."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..compressed import plain_suffix
from ..eclipse.syntax import Keyword
from .control_records import COMMENT, Record

_NAME = re.compile(r"^[ \t]*([a-z]\w*)(?:[ \t]+LAYERED)?\s*\Z", re.M | re.I)
_LAYER = re.compile(
    r"(?:[\s_,:(-]*(?:(?:for|of|in)\s+)?lay(?:er)?[\s_=#]*|[\s_(]+|(?<=[a-z]{3})|(?<=hk))(\d+)\b.*",
    re.I,
)
# flopy labels the layers of one array differently where they hold ratios.
_SAME = {"vani": "vka"}
_RATIOS = {"k22": "K22OVERK", "k33": "K33OVERK"}
_VERTICAL = re.compile(r"vka|vertical.*|.*ratio.*|.*anisotropy.*", re.I)
_HORIZONTAL = re.compile(r"hk|k[xh]?|(horiz\w*\.? )?hyd\w*\.? cond.*|hy|tran\w*", re.I)


class Package:
    """Its `arrays` list their records by name. An array alone in its file has the name ""."""

    def __init__(self, path: Path, text: str, records: list[Record]):
        self._suffix, self._top = (
            plain_suffix(path),
            COMMENT.sub("", text[: records[0].match.start()]),
        )
        #: The numbers above the first record. Only packages before MODFLOW 6 have any.
        self._header = [
            row.split() for row in self._top.split("\n") if re.match(r"\s*[-+.\d]", row)
        ]
        self.is_early = bool(self._header) or self._suffix in (".bas", ".ba6", ".bas6")
        self.is_early &= not re.search(r"(?im)^\s*BEGIN\s", self._top)
        self.arrays: dict[str, list[Record]] = defaultdict(list)
        #: The layer that each record's label names, if any.
        self.layers: dict[Record, int | None] = {}
        above = [] if self.is_early else [*map(_name_above, records)]
        name = ""
        for k, record in enumerate(records):
            if any(above):
                name, self.layers[record] = above[k] or name, None
            else:
                own, self.layers[record] = _split(record.label)
                own = "TRPY" if self._is_bcf and not k else _SAME.get(own.lower(), own)
                if self.is_early and records[1:] and not own:
                    raise InputError(
                        f"line {text.count(chr(10), 0, record.match.start()) + 1}: this package "
                        "holds several kinds of array, and nothing says which this one is. End "
                        "each record with a label, such as '# HK layer 1'."
                    )
                name = next((one for one in self.arrays if one.lower() == own.lower()), own or name)
            self.arrays[name].append(record)

    @property
    def _is_bcf(self) -> bool:
        return self._suffix in (".bcf", ".bc6", ".bcf6") and self.is_early

    def find(self, name: str | None) -> str | None:
        """The one array that is meant, by its name or the first words of that."""
        if name is None:
            found = [one for one in self.arrays if one.upper() != "TRPY" or len(self.arrays) == 1]
        else:
            name = _SAME.get(name.lower(), name)
            found = [one for one in self.arrays if one.lower() == name.lower()]
            found = found or [
                one for one in self.arrays if one.lower().startswith(f"{name.lower()} ")
            ]
        return found[0] if len(found) == 1 else None

    def _has_option(self, option: str) -> bool:
        return bool(re.search(rf"(?im)^\s*{option}\b", self._top))

    def _flags(self) -> np.ndarray | None:
        """LAYTYP, LAYAVG, CHANI, LAYVKA and LAYWET of an LPF or UPW package, by layer."""
        if self._suffix not in (".lpf", ".upw") or not self.is_early:
            return None
        words = (re.sub(r"[a-z]{2}.*", "", " ".join(row), flags=re.I) for row in self._header[1:])
        with suppress(InputError):
            flags = Keyword("the flags", 1, body=" ".join(words).replace(",", " ")).expand()
            count = max(map(len, self.arrays.values()))
            return flags[: 5 * count].reshape(5, -1) if flags.size >= 5 * count else None
        return None

    def ratio_to(self, name: str) -> tuple[str, np.ndarray] | None:
        """If the array holds ratios: the one that they are of, and the power for each layer."""
        if name.lower() in _RATIOS and self._has_option(_RATIOS[name.lower()]):
            return self.find("k") or "k", np.ones(1)
        flags = self._flags()
        if (
            flags is None
            or not flags[3].any()
            or not _VERTICAL.fullmatch(name)
            or "hor" in name.lower()
        ):
            return None
        return next(filter(_HORIZONTAL.fullmatch, self.arrays), "HK"), -1.0 * (flags[3] != 0)

    def doubts(self, name: str, is_scaled: bool) -> list[str]:
        """What the package says of the conductivity that the array alone does not show."""

        def differs(array: str, plain: float) -> bool:
            parts = [one.numbers([]) for one in self.arrays.get(self.find(array) or "?", ())]
            return any((one.values * one.factor != plain).any() for one in parts)

        found, flags = [], self._flags()
        if name.lower() in ("k", *_RATIOS) and (self.find("k22") or self.find("k33")):
            angles = [one.upper() for one in ("angle1", "angle2", "angle3") if differs(one, 0)]
            turned = (
                "turns the axes of the conductivity, and is not applied. Give kappa as a tensor."
            )
            found += [f"{angle} {turned}" for angle in angles]
        if _HORIZONTAL.fullmatch(name) and not is_scaled:
            has_chani = flags is not None and ((flags[2] > 0) & (flags[2] != 1)).any()
            factors = ["CHANI"] * bool(has_chani) + [k for k in ("TRPY", "HANI") if differs(k, 1)]
            advice = "Give a kappa for each axis, each with a `scale`, which may be 1."
            found += [
                f"{k} multiplies the conductivity along y, and is not applied. {advice}"
                for k in factors
            ]
        return found


def _name_above(record: Record) -> str:
    start = record.match.start()
    named = _NAME.search(COMMENT.sub("", record.match.string[max(start - 400, 0) : start]))
    return named[1] if named and named[1].upper() != "INTERNAL" else ""


def _split(label: str) -> tuple[str, int | None]:
    """A label such as "HK layer 2", as the array's name and the layer."""
    if not re.match(r"[a-z]", label, re.I):
        return "", None
    if layer := _LAYER.search(label):
        return label[: layer.start()].strip(), int(layer[1])
    if layer := re.match(r"lay(?:er)?\W*(\d+)", label, re.I):
        return "", int(layer[1])
    return " ".join(label.split()), None
