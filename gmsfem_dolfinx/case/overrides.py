"""Apply `--set KEY=VALUE` to the tables of a case, before they are validated."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from ..basis.methods import METHODS
from ..basis.settings import LOCAL_KEYS
from ..errors import InputError, unknown
from ..stepping.schemes import SCHEMES
from .schema import SPLIT_KEYS

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_ARRAYS_OF_TABLES = ("well", "probe", "scenario")


def parse_override(text: str) -> tuple[tuple[str, ...], Any]:
    """The parts of the key, and the value: TOML, or else the text as it stands."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError("write KEY=VALUE, as in time.step=0.01.")
    parts, nested = [], _toml(f"{key} = 0")
    while isinstance(nested, dict) and len(nested) == 1:
        [(part, nested)] = nested.items()
        parts.append(part)
    if nested != 0:
        raise InputError(f"{key!r} is not a key like time.step.")
    parsed = _toml(f"value = {value}")
    if parsed is not None and len(parsed) == 1:
        return tuple(parts), parsed["value"]
    if value[0] in "[{\"'":
        raise InputError(f'{value} is not a TOML value, such as [3, 3] or {{ file = "k.npy" }}.')
    return tuple(parts), float(value) if _NUMBER.fullmatch(value) else value


def _toml(text: str) -> dict[str, Any] | None:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        return None


def apply_overrides(data: dict[str, Any], overrides: Iterable[str]) -> None:
    """Change `data` in place."""
    changed = set()
    for text in overrides:
        try:
            parts, value = parse_override(text)
            _assign(data, parts, value)
        except InputError as error:
            raise InputError(f"--set {text[:200]}: {error}") from None
        changed.add(parts)
    _drop_displaced(data, changed)


def _assign(data: dict[str, Any], parts: tuple[str, ...], value: Any) -> None:
    if parts[0] in _ARRAYS_OF_TABLES and len(parts) > 1 and not data.get(parts[0]):
        raise InputError(f"the case has no [[{parts[0]}]].")
    holder: Any = data
    for depth, part in enumerate(parts, 1):
        slot: Any = _position(holder, part) if isinstance(holder, list) else part
        if depth == len(parts):
            holder[slot] = value
            return
        inner = holder[slot] if isinstance(holder, list) else holder.get(slot)
        if not isinstance(inner, dict | list):
            holder[slot] = inner = {}
        holder = inner


def _position(entries: list[Any], part: str) -> int:
    """An entry of a list, by its name or by its number from 1."""
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    numbers = [str(number) for number in range(1, len(entries) + 1)]
    for labels in (names, numbers):
        if part in labels:
            return labels.index(part)
    raise unknown("entry", part, [name for name in names if isinstance(name, str)] or numbers)


def _drop_displaced(data: dict[str, Any], changed: set[tuple[str, ...]]) -> None:
    """Remove the keys of the file that an override contradicts."""

    def drop(table: Any, place: tuple[str, ...], cause: str, keys: Iterable[str]) -> None:
        if isinstance(table, dict) and (*place, cause) in changed and place not in changed:
            for key in keys:
                if (*place, key) not in changed:
                    table.pop(key, None)

    basis, time, sides = (data.get(name) for name in ("basis", "time", "boundary"))
    drop(data.get("domain"), ("domain",), "size", ["spacing"])
    drop(data.get("domain"), ("domain",), "spacing", ["size"])
    for number, well in enumerate(data["well"] if isinstance(data.get("well"), list) else (), 1):
        for name in (str(number), str(well.get("name"))) if isinstance(well, dict) else ():
            drop(well, ("well", name), "rate", ["pressure"])
            drop(well, ("well", name), "pressure", ["rate"])
    drop(basis, ("basis",), "modes", ["tolerance"])
    drop(basis, ("basis",), "tolerance", ["modes"])
    if method := _named(basis, "method", METHODS):
        foreign = [key for key in LOCAL_KEYS if key not in method.own_keys]
        drop(basis, ("basis",), "method", [*foreign, *["boundary_nodes"] * bool(foreign)])
        for key in () if method.is_local else LOCAL_KEYS:
            drop(basis, ("basis",), key, ["method"])
    method, scheme = _named(basis, "method", METHODS), _named(time, "scheme", SCHEMES)
    if method and method.is_fine and ("basis", "method") in changed and isinstance(time, dict):
        blocks = time.get("scheme") == "split" or bool(scheme and scheme.needs_blocks)
        for key in ("split", *SPLIT_KEYS, *["scheme"] * blocks):
            if changed.isdisjoint({("time",), ("time", key)}):
                time.pop(key, None)
    others = [one for one in METHODS.values() if one is not method]
    if isinstance(basis, dict) and any(basis.get("snapshots") in one.snapshots for one in others):
        drop(basis, ("basis",), "method", ["snapshots"])
    if scheme and not scheme.needs_blocks:
        drop(time, ("time",), "split", ["scheme"])
    drop(time, ("time",), "times", ["step", "growth"])
    drop(time, ("time",), "step", ["times"] * (isinstance(time, dict) and "end" in time))
    drop(data.get("output"), ("output",), "times", ["every"])
    drop(data.get("output"), ("output",), "every", ["times"])
    if isinstance(time, dict) and time.get("coupling") == "symmetric":
        drop(time, ("time",), "coupling", ["mu", "sigma"])
    for name, side in sides.items() if isinstance(sides, dict) else ():
        drop(side, ("boundary", name), "value", ["flux", "transfer", "ambient"])
        drop(side, ("boundary", name), "flux", ["value", "transfer", "ambient"])
        drop(side, ("boundary", name), "transfer", ["value", "flux"])


def _named(table: Any, key: str, known: Mapping[str, Any]) -> Any:
    """What a key of a table names, if both are valid."""
    return known.get(str(table.get(key))) if isinstance(table, dict) else None
