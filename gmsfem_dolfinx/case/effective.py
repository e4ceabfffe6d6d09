"""All that `gmsfem effective` does: from a case to its effective conductivity, and a file."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..parallel.collective import on_root
from ..parallel.options import Options, options_of_call
from ..results.atomic import replacing
from ..results.folder import check_writable, make
from ..simulation.effective import Effective, effective_of
from .build import build_problem
from .inputs import Inputs
from .messages import Messages
from .schema import Case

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
    """Collective."""
    on_root(comm, lambda: check_writable(path.parent))
    for note in inputs.notes:
        messages.note(note)
    if unused := [key for key in ("boundary", "well", "time") if getattr(case, key)]:
        messages.note(f"Only the medium counts here, and not the case's {' and '.join(unused)}.")
    with options_of_call(comm, petsc_options) as options:
        found = effective_of(build_problem(case, comm, inputs), sides, along, options)
    for warning in inputs.warnings + found.warnings + options.unused_warnings(comm):
        messages.warn(warning)

    def write() -> None:
        content = {"format_version": VERSION, "case": case.name}
        for key, value in asdict(found).items():
            if isinstance(value, np.ndarray):
                value = [[None if np.isnan(entry) else entry for entry in row] for row in value]
            content[key] = value
        make(path.parent)
        with replacing(path) as temporary:
            temporary.write_text(
                json.dumps(content | {"warnings": messages.warnings}, indent=2) + "\n"
            )

    on_root(comm, write)
    return found
