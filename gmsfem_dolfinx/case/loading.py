"""Case files: find one, read its TOML and validate it, or write a template to start from."""

import json
import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..errors import InputError, unknown
from ..readers.limits import library, reading
from ..readers.text import is_guessed, read_text, text_of
from ..results.folder.files import FIT, check_writable, make
from ..results.store.atomic import replacing
from ..results.store.hdf5 import check_version
from ..results.store.keys import FIT_VERSION
from .overrides import apply_overrides
from .schema import Case

_BUNDLED = Path(__file__).with_name("bundled")
TEMPLATE = _BUNDLED / "template.toml"
MAX_BYTES = 2**22
# tomllib's work grows with the square of the parts in a key.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){30}""")
_WANTED = {
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "bool_type": "must be true or false",
    "string_type": "must be text in quotes",
    "list_type": "must be a list in square brackets",
    "dict_type": "must be a table",
    "model_type": "must be a table",
    "finite_number": "must be finite",
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be below {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "too_short": "needs at least {min_length} entries",
    "too_long": "takes at most {max_length} entries",
    "string_too_long": "takes at most {max_length} characters",
}
_SYNTAX_HINTS = (
    (r"[“”„‘’]", 'Use straight quotes: "...".'),
    (r'"[^"]*\\', "Write paths with / in place of \\."),
    (r"=\s*-?\d+,\d", "Write decimals with a point: 0.5, not 0,5."),
    (r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", "Numbers need a digit on both sides of the point."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(?!true|false)[A-Za-z(]|=\s*[\d.]+\s*[*/^]", "Put text and expressions in quotes."),
)


def bundled_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUNDLED.glob("example*.toml"))}


def load_case(name_or_path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Case:
    """A bundled case or a TOML file, changed by `overrides` such as "time.step=0.01". Serial."""
    path = _find(os.fspath(name_or_path))
    data = _tables(path)
    apply_overrides(data, overrides)
    try:
        case = Case.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{name_or_path}: {validation_message(error)}") from None
    case.came_from(path.stem, Path() if path.parent == _BUNDLED else path.parent)
    return case


def fitted_overrides(name_or_path: str, fit: Path) -> list[str]:
    """The overrides that give a case's parameters the values in a fit.json. Serial."""
    path, known = fit / FIT if fit.is_dir() else fit, _tables(_find(name_or_path)).get("parameters")
    with reading(path), library("the fit.json of gmsfem fit"):
        content = json.loads(text_of(path))
        values = {name: float(one["value"]) for name, one in content["parameters"].items()}
        version = content["format_version"]
    check_version(path, version, FIT_VERSION)
    for name in sorted(set(values) - set(known or ())):
        raise unknown(f"parameter in {path}:", name, known or ())
    return [f"parameters.{json.dumps(name)}.value={value!r}" for name, value in values.items()]


def write_template(path: Path) -> None:
    """Write a commented case to edit, or the bundled case that the file is named after. Serial."""
    check_writable(path.parent)
    if path.exists():
        raise InputError(f"{path} is already there. Choose another name.")
    make(path.parent)
    with replacing(path) as temporary:
        temporary.write_bytes(bundled_cases().get(path.stem, TEMPLATE).read_bytes())


def _find(given: str) -> Path:
    bundled = bundled_cases()
    for path in (given, bundled.get(given), given + ".toml"):
        if path and os.path.isfile(path):
            return Path(path)
    if os.path.exists(given):
        raise InputError(f"{given} is not a file. Name the case's TOML file.")
    if re.fullmatch(r"\w+", given):
        raise InputError(f"There is no file {given}. {unknown('bundled case', given, bundled)}")
    raise InputError(f"There is no case file {given}.")


def _tables(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_BYTES or len(text := read_text(path)) > MAX_BYTES:
        raise InputError(
            f"{path}: a case file may have {MAX_BYTES >> 20} MiB. Keep data in files of their own."
        )
    # Text pasted from a web page or a word processor has these for spaces.
    text = text.translate({0xA0: " ", 0x202F: " ", 0x200B: None})
    try:
        if _LONG_KEY.search(text):
            raise RecursionError
        data = tomllib.loads(text)
        values = repr(data)
    except RecursionError:
        raise InputError(f"{path}: its keys, lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path}: {syntax_message(error, text)}") from None
    if "\ufffd" in values:
        raise InputError(f"{path}: a key or a value holds a byte that is not UTF-8. Retype it.")
    # A few Western accents are safe to guess; whole words in another script are not.
    if (word := re.search(r"[^\x00-\xff]{2,}", values)) and is_guessed(path):
        raise InputError(
            f"{path}: its encoding is unknown, so {word[0]!r} may be misread. Save it as UTF-8."
        )
    return data


def _shortened(text: str) -> str:
    return text if len(text) <= 100 else text[:97] + "..."


def syntax_message(error: Exception, text: str) -> str:
    """tomllib's words, the line that they are about, and the usual cure."""
    found = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip().split("\n")
    line = lines[min(int(found[1]), len(lines)) - 1 if found else -1].strip()
    hint = next((hint for sign, hint in _SYNTAX_HINTS if re.search(sign, line[:500])), "")
    return f"not valid TOML: {error}, in `{_shortened(line)}`. {hint}".strip()


def validation_message(error: ValidationError) -> str:
    """The first fault, under its dotted key."""
    fault = error.errors(include_url=False)[0]
    kind, given, context = fault["type"], fault["input"], fault.get("ctx", {})
    # Names in angle brackets are the members of unions.
    parts = [str(p + 1) if isinstance(p, int) else p for p in fault["loc"]]
    key = ".".join(part for part in parts if not re.fullmatch(r"<\w+>|\[key\]", part))
    if kind == "missing":
        return f"{key} is missing."
    if kind == "value_error":
        return f"{key}: {context['error']}" if key else str(context["error"])
    if kind == "literal_error":
        return str(unknown(key, given, re.findall(r"'([^']*)'", context["expected"])))
    if kind == "list_type" and isinstance(given, dict) and "." not in key:
        return f"write [[{key}]], with double brackets, above each {key}."
    wanted = _WANTED[kind].format(**context) if kind in _WANTED else fault["msg"]
    try:
        shown = str(given).lower() if isinstance(given, bool) else _shortened(repr(given))
    except (ValueError, RecursionError):
        shown = "a value too large to show"
    return f"{key} {wanted}; got {shown}."
