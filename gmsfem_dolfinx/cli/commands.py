"""The command line. Each command refuses what it can before it loads DOLFINx."""

import contextlib
import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import App, CycloptsError, Parameter

from .. import __version__
from ..errors import InputError, unknown

if TYPE_CHECKING:
    from mpi4py import MPI

    from ..case import Case

app = App(
    name="gmsfem",
    help="Multiscale simulation of diffusion in high-contrast media.",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=False),
)

Overrides = Annotated[list[str] | None, Parameter(name="--set", json_list=False)]
_COMPARISONS = ("fine", "unsplit")


def dispatch(tokens: list[str]) -> None:
    """Parse the arguments and run the command, on every rank."""
    silence = contextlib.redirect_stdout(io.StringIO())
    try:
        command, bound, _ = app.parse_args(tokens, print_error=False, exit_on_error=False)
    except CycloptsError as error:
        raise InputError(f"{error} See gmsfem --help.") from None
    is_help = command not in (run, check, init, plot)
    with silence if is_help and _world().rank else contextlib.nullcontext():
        command(*bound.args, **bound.kwargs)


def _world() -> "MPI.Comm":
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _load(name: str, overrides: list[str] | None) -> "Case":
    from ..case import load_case
    from ..parallel.collective import on_root

    return on_root(_world(), lambda: load_case(name, overrides or ()))


def _announce_compiling() -> None:
    from ..parallel.jit import must_compile
    from .terminal import Terminal

    if _world().rank == 0 and must_compile():
        Terminal(_world()).say("Compiling kernels for the first run. This can take a minute.")


@app.command
def run(
    case: str,
    /,
    *,
    out: Path | None = None,
    overrides: Overrides = None,
    compare: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    petsc: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
) -> None:
    """Solve a case, on one rank or under mpirun.

    Args:
        case: A TOML file, or a bundled case: example1, example2 or example3.
        out: The folder for the results. By default a new one under results/.
        overrides: KEY=VALUE changes one key of the case, as in time.step=0.01. May be repeated.
        compare: Also solve without the basis or the splitting: fine, unsplit, or fine,unsplit.
        resume: Go on from the folder's checkpoint.
        overwrite: Replace the results that are in the folder.
        petsc: Options for PETSc and SLEPc, in quotes.
    """
    from ..case import read_inputs
    from ..parallel.collective import on_root
    from ..parallel.environment import check_stack
    from .destination import find_destination
    from .stopwatch import Stopwatch

    comparisons = [word.strip() for word in (compare or "").split(",") if word.strip()]
    for word in set(comparisons).difference(_COMPARISONS):
        raise unknown("comparison", word, _COMPARISONS)
    comm, loaded, watch = _world(), _load(case, overrides), Stopwatch()
    with watch("setup"):
        inputs = read_inputs(loaded, comm)
    destination = on_root(comm, lambda: find_destination(loaded, inputs, out, resume, overwrite))
    check_stack()
    _announce_compiling()
    from .run import run_case

    run_case(comm, loaded, inputs, destination, comparisons, petsc, watch)


@app.command
def check(case: str, /, *, out: Path = Path("results"), overrides: Overrides = None) -> None:
    """Validate a case, show what was read and the sizes, and draw the field.

    Args:
        case: A TOML file, or a bundled case.
        out: The folder for the picture, NAME-check.png. By default results/.
        overrides: KEY=VALUE changes one key of the case. May be repeated.
    """
    from ..case import read_inputs
    from ..parallel.environment import check_stack

    loaded = _load(case, overrides)
    inputs = read_inputs(loaded, _world())
    check_stack()
    from .check import check_case

    check_case(_world(), loaded, inputs, out)


@app.command
def init(name: str, /) -> None:
    """Write a commented case to edit.

    Args:
        name: The case goes to NAME.toml. A bundled case's name gives a copy of that case.
    """
    from ..case.loading import TEMPLATE, bundled_cases
    from ..io.atomic import replacing
    from ..io.folder import check_writable, make
    from ..parallel.collective import on_root
    from .terminal import Terminal

    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")

    def write() -> None:
        check_writable(path.parent)
        if path.exists():
            raise InputError(f"{path} is already there. Choose another name.")
        make(path.parent)
        with replacing(path) as temporary:
            temporary.write_bytes(bundled_cases().get(path.stem, TEMPLATE).read_bytes())

    on_root(_world(), write)
    Terminal(_world()).say(f"Wrote {path}. Edit it, then: gmsfem check {path}; gmsfem run {path}")


@app.command
def plot(folder: Path, /) -> None:
    """Draw a run's histories, last field and animation, and a 3D view.

    Args:
        folder: The results of `gmsfem run`, finished or not.
    """
    from ..parallel.collective import on_root
    from ..parallel.environment import check_stack
    from .terminal import Terminal

    check_stack()
    from .plot import plot_folder

    on_root(_world(), lambda: plot_folder(folder, Terminal(_world())))
