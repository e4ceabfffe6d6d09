"""`run_case`: all that `gmsfem run` does. It refuses what it can before it loads DOLFINx."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ...errors import InputError, Interrupted
from ...parallel.collective import on_root, warn
from ...parallel.environment import check_stack
from ...parallel.jit import must_compile
from ...parallel.progress import Clock, showing_progress
from ...results.folder import files
from ...results.folder.destination import Destination, flags_as_arguments
from ..inputs import read_inputs
from ..loading import load_case
from ..messages import Messages
from ..schema import Case
from ..values import EarlierResult, walk
from .identity import refuse_changes
from .request import Finished, Job, Request

if TYPE_CHECKING:
    from ...parametric.ensemble import Ensemble
    from ...simulation.solution import Solution


def run_case(
    case: str | PathLike[str] | Case,
    out: str | PathLike[str] | None = None,
    *,
    overrides: Iterable[str] = (),
    compare: str | Sequence[str] = (),
    resume: bool = False,
    overwrite: bool = False,
    petsc_options: Any = None,
    callback: Callable[[float, Any], Any] | None = None,
    progress: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Solution | dict[str, Solution] | Ensemble":
    """Solve a case and write its results, as the command does. Collective.

    Returns the solution or, if the case has scenarios, their solutions by name. A case with an
    ensemble gives an `Ensemble`.

    Args:
        case: a TOML file, the name of a bundled case, or a case from `load_case`.
        out: the folder for the results. By default a new one under results/.
        overrides: changes to the case, such as "time.step=0.01".
        compare: other runs to measure this one against: "fine", "unsplit" or "grid".
        resume: go on from the folder's checkpoint.
        overwrite: replace the results that are in the folder.
        petsc_options, callback, progress: as for `solve`. The case decides which times are saved.
    """
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    request = Request(
        case, None if out is None else Path(out), overrides, compare, resume, overwrite,
        petsc_options, callback, progress, keeps_solutions=True,
    )  # fmt: skip
    messages = Messages()
    try:
        with flags_as_arguments("`out`"):
            result = carry_out(request, comm, messages).result
    except Interrupted as error:
        raise KeyboardInterrupt(str(error)) from None
    warn(comm, *messages.warnings)
    return result


def carry_out(request: Request, comm: MPI.Comm, messages: Messages) -> Finished:
    """Read the case and its files, take the folder, and run the case. Collective."""
    comparisons = request.comparisons()
    case, clock = _case_of(request, comm), Clock()
    if "grid" in comparisons and not case.output.estimate:
        raise InputError(
            "Comparing with a finer grid adds to the estimate: set output.estimate = true."
        )
    with clock("setup"):
        inputs = read_inputs(case, comm)
    with Destination(comm, case.name, request.out, request.resume, request.overwrite) as place:
        if place.folder:
            _refuse_own_inputs(case, place.folder)
        refuse_changes(place, case, inputs)
        check_stack()
        if comm.rank == 0 and must_compile():
            messages.say("Compiling kernels for the first run. This can take a minute.")
        return _execute(Job(request, case, inputs, place, messages), clock)


def _execute(job: Job, clock: Clock) -> Finished:
    from ...algebra.linear import free_dropped
    from ...parallel.options import options_of_call, try_options
    from .execution import Execution, run_settings, tell_inputs

    request, case, comm = job.request, job.case, job.destination.comm
    with options_of_call(comm, request.petsc_options) as options:
        try_options(comm, options)
        tell_inputs(case, job.inputs, job.messages)
        settings = run_settings(case, options)
        with showing_progress(comm, request.progress):
            if case.has_many_media:
                from .many_media import ManyMedia

                finished = ManyMedia(job, settings).run()
            else:
                finished = Execution(job, settings, clock).run()
    free_dropped(comm)
    return replace(finished, title=case.name)


def _refuse_own_inputs(case: Case, folder: Path) -> None:
    """The run must not replace what it reads."""
    target = folder.resolve()
    if case.basis.file:
        stored = case.path(case.basis.file).resolve()
        if stored.parent == target and stored.name in files.OWN_NAMES:
            raise InputError(f"basis.file: the run writes its own {stored.name}. Use another name.")
    for key, entry in walk(case):
        if isinstance(entry, EarlierResult) and case.path(entry.result).resolve() == target:
            raise InputError(
                f"{key}: the run would replace {folder}, which it starts from. "
                "Choose another --out."
            )


def _case_of(request: Request, comm: MPI.Comm) -> Case:
    if not isinstance(given := request.case, Case):
        return on_root(comm, lambda: load_case(given, request.overrides))
    if request.overrides:
        raise InputError("This case is loaded already. Pass the overrides to load_case.")
    return given
