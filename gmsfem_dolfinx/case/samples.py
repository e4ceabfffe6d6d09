"""The samples that a case asks for: its scenarios, or those of its `[ensemble]`."""

import glob
import re
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..parallel.collective import on_root
from ..parametric.members import Member, member_of, members_of
from ..problem.parameters import checked
from ..problem.problem import Problem
from ..readers.contents import find_name
from ..readers.limits import reading
from ..readers.sheets.outline import Remarks
from ..readers.sheets.records import Records
from .build import build_problem, build_scenarios
from .inputs import Inputs
from .messages import Messages
from .schema import Case, Ensemble
from .values import FileField

# As in the ensemble.csv of an earlier run, or in a table that a data frame has saved.
_OTHER_COLUMNS = re.compile(
    r"|name|sample|index|id|method|(comment|note|remark)s?|(probe|inflow|rate|pressure):.*"
)


def members_of_case(
    case: Case, inputs: Inputs, problem: Problem, messages: Messages
) -> list[Member]:
    """A member for each sample of the case's ensemble, or for each scenario. Collective."""
    parameters, comm = checked(problem.parameters), problem.mesh.comm
    if (ensemble := case.ensemble) is None:
        scenarios = build_scenarios(case, comm, inputs, problem.mesh)
        return [member_of(one.name, one, parameters) for one in scenarios]
    if ensemble.samples:
        return members_of(ensemble.samples, parameters, ensemble.seed)
    if ensemble.table:
        rows, remarks = on_root(comm, lambda: read_samples(case, ensemble, list(parameters)))
        messages.tell_of(ensemble.table, remarks.notes, remarks.warnings)
        return [member_of(name, values, parameters) for name, values in rows.items()]
    paths = on_root(comm, lambda: _files(case, ensemble))
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        names = [str(path) for path in paths]
    named = zip(names, paths, strict=True)
    return [Member(name, variant=partial(_with_file, case, path)) for name, path in named]


def read_samples(
    case: Case, ensemble: Ensemble, parameters: list[str]
) -> tuple[dict[str, Any], Remarks]:
    rows: dict[str, dict[str, Any]] = {}
    with reading(path := case.path(ensemble.table or "")):
        table, known = (
            Records(path, ensemble.decimal, ensemble.sheet),
            {*map(str.lower, parameters)},
        )
        # Any other column of numbers is likely a parameter that is misspelled.
        keys = {
            k: find_name(heading, parameters, "parameter")
            for k, heading in table.headings.items()
            if heading in known or (k in table.numeric and not _OTHER_COLUMNS.fullmatch(heading))
        }
        if (named := table.name_column(keys)) is not None and table.headings[named] != "id":
            keys[named] = "name"
        for number, (line, record) in enumerate(table.read(keys, (), ensemble.nodata).items(), 1):
            if (name := str(record.pop("name", number))) in rows:
                raise InputError(f"line {line}: an earlier sample is also named {name!r}.")
            rows[name] = record
            if missing := set(next(iter(rows.values()))) ^ set(record):
                raise InputError(f"line {line}: only some samples have a value of {min(missing)}.")
        if not any(rows.values()) and parameters:
            raise InputError(f"none of its columns is a parameter: {', '.join(parameters)}.")
    return rows, table.remarks


def _files(case: Case, ensemble: Ensemble) -> list[Path]:
    def natural(name: str) -> list[Any]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", name))]

    paths = []
    for pattern in [ensemble.files] if isinstance(ensemble.files, str) else ensemble.files or ():
        path, folder = case.path(pattern), case.path(".")
        found = [pattern] if path.exists() else glob.glob(pattern, root_dir=folder)
        if not found:
            raise InputError(f"ensemble.files: no file matches {path}.")
        paths += [case.path(name).resolve() for name in sorted(found, key=natural)]
    return paths


def _with_file(case: Case, path: Path, base: Problem) -> Problem:
    """The case's problem, with this file wherever the equation names the first file of kappa."""
    first = case.kappa_file()

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(changed, value)]
        is_named = isinstance(value, FileField) and value.file == first
        return value.model_copy(update={"file": str(path)}) if is_named else value

    changes = {key: changed(value) for key, value in case.equation}
    equation = case.equation.model_copy(update=changes)
    return build_problem(case.model_copy(update={"equation": equation}), base.mesh.comm)
