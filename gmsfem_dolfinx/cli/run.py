"""`gmsfem run`, from the problem to the closing table."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ..case import Case, Inputs, build_problem, build_scenarios, solve_arguments
from ..case.build import side_keys
from ..errors import AccuracyWarning
from ..fine.forcing import evaluate_forcing
from ..fine.space import fine_space
from ..io import folder as files
from ..io.basis_file import load_basis
from ..parallel.collective import on_root, together
from ..parallel.options import EIGEN_PREFIXES, LINEAR_PREFIXES, scoped_options
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..simulation import Run, build_basis
from ..simulation.compare import errors_over_time
from ..stepping.grid import TimeGrid
from .destination import Destination
from .marching import march
from .recorder import Recorder, check_room
from .stopwatch import Stopwatch
from .stored import store_basis, stored_basis, wanted_arguments
from .summary import Summary
from .terminal import Terminal


def run_case(
    comm: MPI.Comm,
    case: Case,
    inputs: Inputs,
    destination: Destination,
    comparisons: Sequence[str],
    petsc: str | None,
    watch: Stopwatch,
) -> None:
    """Collective."""
    terminal = Terminal(comm)
    _try_options(comm, petsc)
    for note in inputs.notes:
        terminal.note(note)
    with watch("setup"):
        problem = build_problem(case, comm, inputs)
        space = fine_space(problem)
        scenarios = build_scenarios(case, comm, inputs) or None
    arguments = solve_arguments(case) | {"scenarios": scenarios, "petsc_options": petsc}
    estimate = arguments.pop("estimate")
    check_room(case, TimeGrid(arguments["end"], arguments["step"]), space, destination.folder)
    sides = {str(key): name for name, key in side_keys(case, inputs).items()}

    with terminal.progress_bars(), warnings.catch_warnings():
        # Each is shown below, from `Solution.warnings`.
        warnings.simplefilter("ignore", AccuracyWarning)
        run = _start(case, problem, destination, arguments, terminal, watch)
        # All input has passed by now, so earlier results may go.
        with watch("output"):
            recorder = Recorder(case, run, space, destination, sides)
        first = run.level
        march(run, recorder, case.output, watch)
        solutions = run.finish(estimate)
        with watch("output"):
            recorder.finish(solutions)
        for name, solution in zip(recorder.names, solutions, strict=True):
            for note in solution.notes:
                terminal.note(note)
            for warning in solution.warnings:
                terminal.warn(f"{name}: {warning}" if name else warning)

        summary = Summary(case, inputs, run, solutions, sides, watch, terminal, petsc, first)
        on_root(comm, lambda: summary.write(recorder.folder))
        for reference in dict.fromkeys(comparisons):
            unsplit = arguments | {"scheme": "bdf2" if run.scheme == "bdf2" else "euler"}
            other = Run(
                problem, None if reference == "fine" else run.basis, **unsplit, enrich=False
            )
            over_time = None
            if reference == "fine":
                again = Run(problem, run.basis, **arguments, enrich=False)
                over_time = errors_over_time(again, other)
            summary.compare(reference, other.finish(estimate=False), over_time)
            on_root(comm, lambda: summary.write(recorder.folder))
    terminal.table(case.name, summary.rows())
    terminal.say(f"Results are in {recorder.folder}")


def _try_options(comm: MPI.Comm, petsc: str | None) -> None:
    """Most solvers are made on first use, too late to refuse a misspelt option."""
    with together(comm):
        for prefix in (*LINEAR_PREFIXES, *EIGEN_PREFIXES) if petsc else ():
            solver = (PETSc.KSP if prefix in LINEAR_PREFIXES else SLEPc.EPS)().create(MPI.COMM_SELF)
            solver.setOptionsPrefix(prefix)
            with scoped_options(prefix, {}, petsc):
                try:
                    solver.setFromOptions()
                except SystemError as error:  # slepc4py wraps PETSc's error in this
                    raise error.__cause__ or error from None
            solver.destroy()


def _start(
    case: Case,
    problem: Problem,
    destination: Destination,
    arguments: dict[str, Any],
    terminal: Terminal,
    watch: Stopwatch,
) -> Run:
    if destination.checkpoint and destination.folder:
        saved = load_basis(destination.folder / files.BASIS, problem)
        run = Run(problem, saved, **arguments, enrich=False)
        run.restore(destination.checkpoint.state)
        terminal.note(f"Resuming at step {run.level} of {run.grid.steps}.")
        return run
    stored, options = stored_basis(case, problem, terminal), arguments["petsc_options"]
    if stored is None and case.basis.chosen_method() in ("transient", "gmsfem"):
        # Data that cannot be evaluated should not have to wait for the basis.
        times = np.array([0.0, arguments["end"] or 0.0])
        with watch("setup"):
            evaluate_forcing(problem, times, arguments["scenarios"] or [Scenario("")])
    run = Run(
        problem,
        stored or build_basis(problem, **wanted_arguments(case), petsc_options=options),
        **arguments,
    )
    # Stored functions may serve a longer run, even if the fine solve is cheaper for this one.
    if run.basis not in (None, stored) and not (stored and run.method == "fine"):
        assert run.basis is not None
        with watch("output"):
            store_basis(case, problem, run.basis, terminal)
    return run
