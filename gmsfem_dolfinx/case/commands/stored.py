"""The basis of a run: from `basis.file` if that fits, or else built."""

from dataclasses import asdict

from ...basis.methods import METHODS, method_of
from ...basis.settings import BasisSettings
from ...fem.discretization import FiniteElements
from ...parallel.collective import on_root
from ...parallel.options import Options
from ...results.folder.files import check_writable, make
from ...results.store.basis_file import IF_DAMAGED, StaleBasis, read_basis, save_basis
from ...simulation.basis import Basis, resolved_for
from ..build import basis_arguments
from ..messages import Messages
from ..schema import Case


def wanted_settings(case: Case) -> BasisSettings:
    """The settings of the case's basis. Its default method is not that of `build_basis`."""
    return BasisSettings(**basis_arguments(case) | {"method": case.basis.chosen_method()})


def stored_basis(
    case: Case, elements: FiniteElements, options: Options, messages: Messages
) -> Basis | None:
    """The basis in the case's file if it has the case's settings, or else None and a note.

    A file that is no sound basis raises, and so is never overwritten. Collective.
    """
    problem, settings = elements.problem, resolved_for(wanted_settings(case), elements)
    wanted, method, comm = asdict(settings), method_of(settings), problem.mesh.comm
    if case.basis.file is None or method.is_fine:
        return None
    path = case.path(case.basis.file)
    if on_root(comm, path.exists):
        try:
            rebuilt: list[int] = []
            basis = read_basis(path, problem, IF_DAMAGED, rebuilt.append, options)
            # The other settings of a basis for many media were chosen for it.
            compared = ("tolerance", "modes") if basis.ranges else method.compared or wanted
            changes = [
                f"{key} = {value}, not {wanted[key]}"
                for key, value in asdict(basis.settings).items()
                if value != wanted[key] and key in compared
            ]
            if not changes and rebuilt:
                messages.note(
                    f"The medium has changed in places, so {rebuilt[0]:,} of the "
                    f"{basis.counts.size:,} patches of the basis in {path} were built again."
                )
                store_basis(case, basis, messages)
                return basis
            if not changes:
                messages.note(f"Loaded the basis from {path}.")
                return basis
            reason = f"The basis in {path} was built with {'; '.join(changes)}."
        except StaleBasis as error:
            reason = str(error)
        messages.note(f"{reason} Building a new one in its place.")
    on_root(comm, lambda: check_writable(path.parent))
    return None


def store_basis(case: Case, basis: Basis, messages: Messages) -> None:
    """Save the basis to the case's `basis.file`, if it names one. Collective."""
    if case.basis.file is not None and not METHODS[case.basis.chosen_method()].is_fine:
        path = case.path(case.basis.file)
        on_root(basis.functions.comm, lambda: make(path.parent))
        save_basis(basis, path)
        messages.note(f"Saved the basis to {path}.")
