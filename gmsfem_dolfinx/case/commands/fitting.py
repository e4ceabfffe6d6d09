"""All that `gmsfem fit` does: from a case with parameters and observed data to the fit's files."""

from dataclasses import replace
from pathlib import Path

from ...basis.methods import AUTO, FINE, GLOBAL, METHODS
from ...basis.settings import BasisSettings
from ...errors import InputError
from ...parallel.options import Options, options_of_call
from ...parallel.progress import showing_progress
from ...parametric.fit_result import Fit
from ...parametric.fitting import FitRun
from ...results.fits import write_into
from ...results.folder.destination import Destination
from ...tolerances import FIT_TOLERANCE
from ..build import build_problem
from ..inputs import Inputs
from ..messages import Messages
from ..schema import Case
from .execution import run_settings, tell_inputs

# A fit needs a small model, so `method = "fine"` gets one that is as good as exact.
_AS_FINE = 1e-5


def fit_case(
    case: Case, inputs: Inputs, destination: Destination, messages: Messages, petsc_options: Options
) -> tuple[Fit, Path]:
    """Fit a case and write the files. Returns the fit and its folder. Collective."""
    comm, method = destination.comm, METHODS[case.basis.chosen_method()]
    if case.basis.modes:
        raise InputError("A fit grows its own basis. Give basis.tolerance in place of basis.modes.")
    tell_inputs(case, inputs, messages)
    unused = [key for key in ("scenario", "ensemble") if getattr(case, key)]
    unused += [f"basis.{key}" for key in case.basis.model_fields_set - {"method", "tolerance"}]
    if unused:
        messages.note(f"A fit does not use the case's {' and '.join(sorted(unused))}.")
    tolerance = _AS_FINE if method.is_fine else case.basis.tolerance or FIT_TOLERANCE
    chosen = GLOBAL if method in (FINE, GLOBAL) else AUTO
    wanted = BasisSettings(method=chosen.name, tolerance=tolerance)
    with options_of_call(comm, petsc_options) as options, showing_progress(comm, True):
        settings = replace(run_settings(case, options), estimate=True, output_times=None)
        run = FitRun(build_problem(case, comm, inputs), wanted, settings)
        fit = run.solve()
    messages.tell(fit.notes, fit.warnings)
    fit = replace(fit, warnings=messages.warnings, notes=messages.notes)
    folder = destination.claim()
    write_into(comm, folder, fit, run.series, case.name, case.output.pictures)
    return fit, folder
