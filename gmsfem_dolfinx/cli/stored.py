"""The basis of a run: from `basis.file` if that fits, or else built."""

from dataclasses import asdict
from typing import Any

from ..basis.settings import BasisSettings
from ..case import Case, basis_arguments
from ..io.basis_file import StaleBasis, load_basis, save_basis
from ..io.folder import check_writable, make
from ..parallel.collective import on_root
from ..problem.problem import Problem
from ..simulation import Basis
from .terminal import Terminal


def wanted_arguments(case: Case) -> dict[str, Any]:
    """For `build_basis`, whose own default method is another."""
    return basis_arguments(case) | {"method": case.basis.chosen_method()}


def wanted_settings(case: Case, problem: Problem) -> BasisSettings:
    """Checked, and with every default filled in. Collective."""
    return BasisSettings(**wanted_arguments(case)).resolved(problem._geometry)


def stored_basis(case: Case, problem: Problem, terminal: Terminal) -> Basis | None:
    """The basis in the case's file, or None after saying why not. Collective.

    A file that is no sound basis raises, and so is never overwritten.
    """
    wanted, comm = asdict(wanted_settings(case, problem)), problem.mesh.comm
    if case.basis.file is None or wanted["method"] == "fine":
        return None
    path = case.path(case.basis.file)
    if on_root(comm, path.exists):
        try:
            basis = load_basis(path, problem)
            # Global functions serve any end time, and "auto" takes a basis of any method.
            compared = {"auto": ["tolerance"], "global": ["tolerance", "method"]}
            changes = [
                f"{key} = {value}, not {wanted[key]}"
                for key, value in asdict(basis.settings).items()
                if value != wanted[key] and key in compared.get(wanted["method"], wanted)
            ]
            if not changes:
                terminal.note(f"Loaded the basis from {path}.")
                return basis
            reason = f"The basis in {path} was built with {'; '.join(changes)}."
        except StaleBasis as error:
            reason = str(error)
        terminal.note(f"{reason} Building a new one in its place.")
    on_root(comm, lambda: check_writable(path.parent))
    return None


def store_basis(case: Case, problem: Problem, basis: Basis, terminal: Terminal) -> None:
    """Collective."""
    if case.basis.file is not None and case.basis.method != "fine":
        path = case.path(case.basis.file)
        on_root(problem.mesh.comm, lambda: make(path.parent))
        save_basis(basis, path)
        terminal.note(f"Saved the basis to {path}.")
