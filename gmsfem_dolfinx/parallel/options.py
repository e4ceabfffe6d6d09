"""PETSc options that reach one solver and leave nothing in the database."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ..errors import InputError
from .collective import together

type Options = Mapping[str, Any] | str | None

LINEAR_PREFIXES = ("fine_", "coarse_", "split_")
EIGEN_PREFIXES = ("basis_", "stability_")
_PREFIXES = LINEAR_PREFIXES + EIGEN_PREFIXES
_OF_THE_CALL = ("log_view", "options_left")


def _is_name(word: str) -> bool:
    return word.startswith("-") and word[1:2].isalpha()


def _from_text(text: str) -> dict[str, Any]:
    try:
        words, options = shlex.split(text), {}
    except ValueError as error:
        raise InputError(f"Cannot read the PETSc options {text!r}: {error}.") from None
    while words:
        name = words.pop(0)
        if not name.lstrip("-")[:1].isalpha():
            raise InputError(f"PETSc options: expected a name like -ksp_view, got {name!r}.")
        options[name] = words.pop(0) if words and not _is_name(words[0]) else None
    return options


class SolverOptions(dict[str, Any]):
    """Options by full name. One without a prefix goes to every solver of its kind."""

    def __init__(self, options: Options):
        #: As the user wrote them.
        self.given = options if isinstance(options, str | None) else dict(options)
        given = _from_text(options) if isinstance(options, str) else options or {}
        given = {name.lstrip("-"): value for name, value in given.items()}
        #: Those that concern the whole call, and no single solver.
        self.of_the_call = {name: given.pop(name) for name in _OF_THE_CALL if name in given}
        #: The full names that a solver has read.
        self.used: set[str] = set()
        self._full_names: dict[str, list[str]] = {}
        for name in sorted(given, key=lambda name: name.startswith(_PREFIXES)):
            prefixes = EIGEN_PREFIXES if name.startswith(("eps_", "st_")) else LINEAR_PREFIXES
            full = [name] if name.startswith(_PREFIXES) else [prefix + name for prefix in prefixes]
            self._full_names[name] = full
            self.update(dict.fromkeys(full, given[name]))

    def unused_warnings(self, comm: MPI.Comm, prefix: str = "") -> list[str]:
        """A warning that names the options of a prefix which no solver has read. Collective."""
        used = set().union(*comm.allgather(self.used)) if self else set()
        unused = [
            f"-{name}"
            for name, full in self._full_names.items()
            if used.isdisjoint(full) and full[0].startswith(prefix)
        ]
        return [
            f"No solver read these PETSc options, so they had no effect: "
            f"{' '.join(unused)}. Check their spelling and their prefix."
        ] * bool(unused)


def parse_options(options: Options) -> SolverOptions:
    return options if isinstance(options, SolverOptions) else SolverOptions(options)


@contextmanager
def options_of_call(comm: MPI.Comm, options: Options) -> Iterator[SolverOptions]:
    """The options, parsed. PETSc would heed -log_view and -options_left only when it starts."""
    parsed = parse_options(options)
    wanted, parsed.of_the_call = parsed.of_the_call, {}
    if wanted.get("log_view") not in (None, True, ""):
        raise InputError(
            "-log_view takes no value here, and prints its table. For a file or another format, "
            "put it in the environment variable PETSC_OPTIONS."
        )
    if "log_view" in wanted:
        PETSc.Log.begin()
    yield parsed
    if "log_view" in wanted:
        PETSc.Log.view(PETSc.Viewer.STDOUT(comm))
    if "options_left" in wanted:
        left = parsed.unused_warnings(comm) or ["There are no unused PETSc options."]
        PETSc.Sys.Print(*left, comm=comm)


@contextmanager
def scoped_options(prefix: str, defaults: Mapping[str, Any], options: Options) -> Iterator[None]:
    """Fill the database for one solver. `options` beat what is there, which beats `defaults`."""
    database, options = PETSc.Options(), parse_options(options)
    values = {prefix + name: v for name, v in defaults.items() if prefix + name not in database}
    values |= {name: v for name, v in options.items() if name.startswith(prefix)}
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
        options.used.update(name for name in values if database.used(name))
        for name in values:
            database.delValue(name)
        for name, value in before.items():
            database[name] = value or None


def try_options(comm: MPI.Comm, options: SolverOptions) -> None:
    """Refuse bad values now. Most solvers are made on first use, when much work is done."""
    with together(comm):
        for prefix in _PREFIXES if options else ():
            solver = (PETSc.KSP if prefix in LINEAR_PREFIXES else SLEPc.EPS)().create(MPI.COMM_SELF)
            solver.setOptionsPrefix(prefix)
            # A copy, since being read here is not being used.
            with scoped_options(prefix, {}, dict(options)):
                try:
                    solver.setFromOptions()
                except SystemError as error:  # slepc4py wraps PETSc's error in this
                    raise error.__cause__ or error from None
            solver.destroy()
