"""The command line. Each command refuses what it can before it loads DOLFINx."""

import contextlib
import io
import shlex
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

from .. import __version__
from ..errors import InputError
from .terminal import Terminal

if TYPE_CHECKING:
    from mpi4py import MPI

    from ..case import Case, Inputs

app = App(
    name="gmsfem",
    help="Multiscale simulation of diffusion in high-contrast media.",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=False),
)

Overrides = Annotated[list[str] | None, Parameter(name="--set", json_list=False)]
PetscOptions = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


def dispatch(tokens: list[str]) -> None:
    """Parse the arguments and run the command, on every rank."""
    silence = contextlib.redirect_stdout(io.StringIO())
    try:
        command, bound, _ = app.parse_args(tokens, print_error=False, exit_on_error=False)
    except CycloptsError as error:
        raise InputError(f"{error} See gmsfem --help.") from None
    is_help = command not in (run, check, effective, fit, export, init, plot)
    with silence if is_help and _world().rank else contextlib.nullcontext():
        command(*bound.args, **bound.kwargs)


def _world() -> "MPI.Comm":
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _read(case: str, overrides: list[str] | None) -> tuple["Case", "Inputs"]:
    from ..case import load_case, read_inputs
    from ..parallel.collective import on_root
    from ..parallel.environment import check_stack

    loaded = on_root(_world(), lambda: load_case(case, overrides or ()))
    inputs = read_inputs(loaded, _world())
    check_stack()
    return loaded, inputs


@app.command
def run(
    case: str,
    /,
    *,
    out: Path | None = None,
    overrides: Overrides = None,
    parameters: Path | None = None,
    compare: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    petsc: PetscOptions = None,
) -> None:
    """Solve a case, on one rank or under mpirun.

    Args:
        case: A TOML file, or a bundled case: example1, example2 or example3.
        out: The folder for the results. By default a new one under results/.
        overrides: KEY=VALUE changes one key of the case, as in time.step=0.01. May be repeated.
        parameters: The fit.json of `gmsfem fit`, or its folder. Its values replace the case's.
        compare: Also solve without the basis (fine), without splitting (unsplit), or with each
            cell halved (grid). Join several with commas.
        resume: Go on from the folder's checkpoint.
        overwrite: Replace the results that are in the folder.
        petsc: Options for PETSc and SLEPc, in quotes.
    """
    from ..case.commands.request import Request
    from ..case.commands.running import carry_out
    from ..case.loading import fitted_overrides
    from ..parallel.collective import on_root

    terminal = Terminal(_world().rank)
    fitted = on_root(_world(), lambda: fitted_overrides(case, parameters)) if parameters else []
    overrides = [*fitted, *(overrides or ())]
    request = Request(case, out, overrides, compare or (), resume, overwrite, petsc)
    finished = carry_out(request, _world(), terminal)
    terminal.table(finished.title, finished.rows)
    terminal.say(f"Results are in {finished.folder}")


@app.command
def check(case: str, /, *, out: Path = Path("results"), overrides: Overrides = None) -> None:
    """Validate a case, show what was read and the sizes, and draw the field.

    Args:
        case: A TOML file, or a bundled case.
        out: The folder for the picture, NAME-check.png. By default results/.
        overrides: KEY=VALUE changes one key of the case. May be repeated.
    """
    comm, terminal = _world(), Terminal(_world().rank)
    loaded, inputs = _read(case, overrides)
    from ..case.commands.check import check_case, fields_picture

    picture = out / f"{loaded.name}-check.png"
    terminal.table(loaded.name, check_case(comm, loaded, inputs, picture, terminal))
    terminal.say(f"The case is valid. Its medium is drawn in {picture}")
    if fields_picture(picture).exists():
        terminal.say(f"Its files' fields are drawn as read in {fields_picture(picture)}")


@app.command
def effective(
    case: str,
    /,
    *,
    sides: Literal["fixed", "periodic"] | None = None,
    along: str | None = None,
    out: Path | None = None,
    overrides: Overrides = None,
    petsc: PetscOptions = None,
) -> None:
    """Find the effective conductivity tensor of a case's medium, and its Wiener bounds.

    Args:
        case: A TOML file, or a bundled case.
        sides: Hold two sides at a value and close the others (fixed), or repeat the sample
            (periodic). By default the axes of domain.periodic are periodic, and the others fixed.
        along: The axes to drive a flow along, as in xz. By default all.
        out: The folder for effective.json. By default results/NAME-effective.
        overrides: KEY=VALUE changes one key of the case. May be repeated.
        petsc: Options for PETSc, in quotes.
    """
    comm, terminal = _world(), Terminal(_world().rank)
    loaded, inputs = _read(case, overrides)
    from ..case.commands.effective import effective_of_case

    path = (out or Path("results", f"{loaded.name}-effective")) / "effective.json"
    found = effective_of_case(
        comm, loaded, inputs, path, terminal, sides=sides, along=along, petsc_options=petsc
    )
    terminal.table(f"Effective conductivity of {loaded.name}", found.rows())
    terminal.say(f"Results are in {path}")


@app.command
def fit(
    case: str,
    /,
    *,
    out: Path | None = None,
    overrides: Overrides = None,
    overwrite: bool = False,
    petsc: PetscOptions = None,
) -> None:
    """Find the parameters with which a case best matches its observed data.

    Args:
        case: A TOML file with parameters, and with probes or wells that have observed data.
        out: The folder for fit.json and the plot. By default a new one under results/.
        overrides: KEY=VALUE changes one key of the case. May be repeated.
        overwrite: Replace the results that are in the folder.
        petsc: Options for PETSc, in quotes.
    """
    from ..results.folder.destination import Destination

    terminal, (loaded, inputs) = Terminal(_world().rank), _read(case, overrides)
    with Destination(_world(), f"{loaded.name}-fit", out, None, overwrite) as place:
        from ..case.commands.fitting import fit_case

        found, folder = fit_case(loaded, inputs, place, terminal, petsc)
    terminal.table(f"Fit of {loaded.name}", found.rows())
    terminal.say(f"Results are in {folder}")


@app.command
def export(
    result: Path,
    file: Path,
    /,
    *,
    time: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    change: bool = False,
    scenario: str | None = None,
) -> None:
    """Write a saved field for a GIS or another program, in the input's coordinate system.

    Args:
        result: The results of `gmsfem run`.
        file: A GeoTIFF (.tif), a netCDF file (.nc) or a VTK file (.vtu).
        time: A saved time, as a number or a date. By default the last.
        change: Write u less its value at the start. A drawdown is negative.
        scenario: The name of one of the run's scenarios.
    """
    from ..parallel.collective import on_root
    from ..results.maps import export_field

    terminal, moment = Terminal(_world().rank), None if time is None else _moment(time)
    terminal.tell(on_root(_world(), lambda: export_field(result, file, moment, change, scenario)))
    terminal.say(f"Wrote {file}")


def _moment(text: str) -> float | datetime:
    for parse in (float, datetime.fromisoformat):
        with contextlib.suppress(ValueError):
            return parse(text)
    raise InputError(f"--time takes a number or a date such as 2021-01-31; got {text!r}.")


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
    from ..results.pictures.drawing import draw_folder

    terminal = Terminal(_world().rank)
    for picture in on_root(_world(), lambda: draw_folder(folder, terminal.note)):
        terminal.say(f"Wrote {picture}")
