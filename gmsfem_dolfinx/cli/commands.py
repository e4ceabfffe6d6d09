"""The command line. Each command refuses what it can before it loads DOLFINx."""

import contextlib
import io
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import App, CycloptsError, Parameter

from .. import __version__
from ..errors import InputError
from .terminal import Terminal

if TYPE_CHECKING:
    from mpi4py import MPI

app = App(
    name="gmsfem",
    help="Multiscale simulation of diffusion in high-contrast media.",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=False),
)

Overrides = Annotated[list[str] | None, Parameter(name="--set", json_list=False)]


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
        compare: Also solve without the basis (fine), without splitting (unsplit), or with each
            cell halved (grid). Join several with commas.
        resume: Go on from the folder's checkpoint.
        overwrite: Replace the results that are in the folder.
        petsc: Options for PETSc and SLEPc, in quotes.
    """
    from ..case.running import Request, carry_out

    terminal = Terminal(_world().rank)
    request = Request(case, out, overrides or (), compare or (), resume, overwrite, petsc)
    finished = carry_out(request, _world(), terminal)
    from ..results.summary import summary_rows

    content = finished.summary.content()
    terminal.table(content["case"], summary_rows(content))
    terminal.say(f"Results are in {finished.folder}")


@app.command
def check(case: str, /, *, out: Path = Path("results"), overrides: Overrides = None) -> None:
    """Validate a case, show what was read and the sizes, and draw the field.

    Args:
        case: A TOML file, or a bundled case.
        out: The folder for the picture, NAME-check.png. By default results/.
        overrides: KEY=VALUE changes one key of the case. May be repeated.
    """
    from ..case import load_case, read_inputs
    from ..parallel.collective import on_root
    from ..parallel.environment import check_stack

    comm, terminal = _world(), Terminal(_world().rank)
    loaded = on_root(comm, lambda: load_case(case, overrides or ()))
    inputs, picture = read_inputs(loaded, comm), out / f"{loaded.name}-check.png"
    check_stack()
    from ..case.check import check_case

    terminal.table(loaded.name, check_case(comm, loaded, inputs, picture, terminal))
    terminal.say(f"The case is valid. Its medium is drawn in {picture}")


@app.command
def init(name: str, /) -> None:
    """Write a commented case to edit.

    Args:
        name: The case goes to NAME.toml. A bundled case's name gives a copy of that case.
    """
    from ..case.loading import write_template
    from ..parallel.collective import on_root

    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    on_root(_world(), lambda: write_template(path))
    word = shlex.quote(str(path))
    advice = f"Edit it, then: gmsfem check {word}; gmsfem run {word}"
    Terminal(_world().rank).say(f"Wrote {path}. {advice}")


@app.command
def plot(folder: Path, /) -> None:
    """Draw a run's histories, last field and animation, and a 3D view.

    Args:
        folder: The results of `gmsfem run`, finished or not.
    """
    from ..parallel.collective import on_root
    from ..parallel.environment import check_stack

    check_stack()
    from ..results.drawing import draw_folder

    terminal = Terminal(_world().rank)
    for picture in on_root(_world(), lambda: draw_folder(folder, terminal.note)):
        terminal.say(f"Wrote {picture}")
