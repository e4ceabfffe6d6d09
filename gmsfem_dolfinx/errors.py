"""The two ways a call fails, and the one way it warns."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The input is wrong, and the message says how. The command exits with 2."""


class RunError(RuntimeError):
    """A run with valid input failed. The command exits with 1."""


class Interrupted(RunError):
    """Ctrl-C has stopped a run, and its files are in order."""


class AccuracyWarning(UserWarning):
    """The answer is less accurate than asked for, and the message names what to change."""


def unknown(what: str, given: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is none of `valid`, with the nearest one that is."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(given), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {given!r}.{hint} Choose from: {', '.join(names)}.")


def point_text(point: Iterable[float]) -> str:
    return f"({', '.join(f'{value:g}' for value in point)})"
