"""PETSc options that reach one solver and leave nothing in the database."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..errors import InputError

type Options = Mapping[str, Any] | str | None

LINEAR_PREFIXES = ("fine_", "coarse_", "split_")
EIGEN_PREFIXES = ("basis_", "stability_")


def _is_name(word: str) -> bool:
    return word.startswith("-") and word[1:2].isalpha()


def parse_options(options: Options) -> dict[str, Any]:
    """Options by full name. One without a prefix goes to every solver of its kind."""
    if isinstance(options, str):
        try:
            words = shlex.split(options)
        except ValueError as error:
            raise InputError(f"Cannot read the PETSc options {options!r}: {error}.") from None
        options = {}
        while words:
            name = words.pop(0)
            if not name.lstrip("-")[:1].isalpha():
                raise InputError(f"PETSc options: expected a name like -ksp_view, got {name!r}.")
            options[name] = words.pop(0) if words and not _is_name(words[0]) else None
    general, specific = {}, {}
    for name, value in (options or {}).items():
        name = name.lstrip("-")
        if name.startswith(LINEAR_PREFIXES + EIGEN_PREFIXES):
            specific[name] = value
        else:
            prefixes = EIGEN_PREFIXES if name.startswith(("eps_", "st_")) else LINEAR_PREFIXES
            general.update({prefix + name: value for prefix in prefixes})
    return general | specific


@contextmanager
def scoped_options(prefix: str, defaults: Mapping[str, Any], options: Options) -> Iterator[None]:
    """Fill the database for one solver. `options` beat what is there, which beats `defaults`."""
    database = PETSc.Options()
    values = {prefix + name: v for name, v in defaults.items() if prefix + name not in database}
    values |= {name: v for name, v in parse_options(options).items() if name.startswith(prefix)}
    before = {name: database.getString(name, "") for name in values if name in database}
    for name, value in values.items():
        database[name] = value
    try:
        yield
    except PETSc.Error as error:
        if not options:
            raise
        detail = [line.split("] ", 1)[-1] for line in str(error).splitlines() if " at " not in line]
        raise InputError(
            f"PETSc refused the options for {prefix!r}: {' '.join(detail[1:])}"
        ) from error
    finally:
        for name in values:
            database.delValue(name)
        for name, value in before.items():
            database[name] = value or None
