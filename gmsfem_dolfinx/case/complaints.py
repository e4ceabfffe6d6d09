"""Turn a parser's or a validator's complaint into one message for the user."""

import re

from pydantic import ValidationError

from ..errors import unknown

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
