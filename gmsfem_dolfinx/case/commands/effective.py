"""All that `gmsfem effective` does: from a case to its effective conductivity, and a file."""

from pathlib import Path

from mpi4py import MPI

from ...fem.effective import Effective, effective_of
from ...parallel.collective import on_root
from ...parallel.options import Options, options_of_call
from ...results.folder.files import check_writable, make
from ...results.store.keys import EFFECTIVE, stored
from ...results.store.tables import write_json
from ..build import build_problem
from ..inputs import Inputs
from ..messages import Messages
from ..schema import Case

VERSION = 1


def effective_of_case(
    comm: MPI.Comm,
    case: Case,
    inputs: Inputs,
    path: Path,
    messages: Messages,
    *,
    sides: str | None,
    along: str | None,
    petsc_options: Options,
) -> Effective:
    """Find the effective conductivity of a case's medium, and write it to `path`. Collective."""
    on_root(comm, lambda: check_writable(path.parent))
    messages.tell(inputs.notes)
    if unused := [key for key in ("boundary", "well", "time") if getattr(case, key)]:
        messages.note(f"Only the medium counts here, and not the case's {' and '.join(unused)}.")
    with options_of_call(comm, petsc_options) as options:
        found = effective_of(build_problem(case, comm, inputs), sides, along, options)
    messages.tell(warnings=inputs.warnings + found.warnings + options.unused_warnings(comm))

    def write() -> None:
        content = {"format_version": VERSION, "case": case.name}
        make(path.parent)
        write_json(path, content | stored(found, EFFECTIVE) | {"warnings": messages.warnings})

    on_root(comm, write)
    return found
