"""Run a case whose files are read and whose folder is held, from the problem to the summary."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...algebra.time_grid import TimeGrid
from ...basis.methods import method_of
from ...fem.discretization import FiniteElements
from ...parallel.collective import on_root
from ...parallel.options import Options
from ...parallel.progress import Clock
from ...problem.conditions import Scenario
from ...problem.problem import Problem
from ...results.export import write_final
from ...results.folder import files
from ...results.folder.recorder import CheckpointSchedule, Recorder, record_to_end
from ...results.pictures.fonts import font_notes
from ...results.store.basis_file import read_basis
from ...results.store.frames import complete_levels
from ...results.store.series import check_room
from ...results.summary import Summary, basis_keys, summary_rows
from ...simulation.basis import Basis, basis_for
from ...simulation.compare import errors_over_time
from ...simulation.settings import RunSettings
from ...simulation.simulation import Simulation
from ...simulation.solution import named_warnings
from ...simulation.solve import plan_run, solve_on, with_grid_errors
from ...simulation.step_control import StepControl
from ...simulation.task import Plan, Task
from ...stepping.schemes import Scheme
from ..build import build_problem, build_scenarios, solve_arguments
from ..inputs import Inputs
from ..messages import Messages
from ..schema import SPLIT_KEYS, Case
from .identity import identity_of, refuse_earlier_end
from .request import Finished, Job
from .stored import store_basis, stored_basis, wanted_settings


def run_settings(case: Case, options: Options = None) -> RunSettings:
    return RunSettings(**solve_arguments(case), every=case.output.every, petsc_options=options)


def tell_inputs(case: Case, inputs: Inputs, messages: Messages) -> None:
    """Pass on what reading the files brought up, and whether the case's names can be drawn."""
    named = [*inputs.each([*case.probe, *case.well]), *case.scenario]
    names = [case.name, *case.boundary, *(one.name for one in named)] * case.output.pictures
    messages.tell(inputs.notes + font_notes(names), inputs.warnings)


class Execution:
    """One run of a case. Building it and every method are collective.

    Args:
        problem: the case's, if it is built already.
        basis: one for many media, to use in place of the case's own.
    """

    def __init__(
        self,
        job: Job,
        settings: RunSettings,
        clock: Clock,
        problem: Problem | None = None,
        basis: Basis | None = None,
    ):
        self.request, self.case, self.inputs = job.request, job.case, job.inputs
        self.destination, self.messages = job.destination, job.messages
        self.settings, self.clock, self._basis = settings, clock, basis
        self.comm = job.destination.comm
        with clock("setup"):
            self.problem = problem or build_problem(job.case, self.comm, job.inputs)
            self.elements = FiniteElements(self.problem)
            self.space = self.elements.operators
            scenarios = build_scenarios(job.case, self.comm, job.inputs, self.problem.mesh)
            self.scenarios = scenarios or [Scenario("")]
        self.timing = settings.on(self.space.sampler.timeline)

    def run(self) -> Finished:
        """Start or resume, step to the end, write the files, and make the comparisons."""
        case, output, messages, clock = self.case, self.case.output, self.messages, self.clock
        if not self.timing.is_automatic:
            self._check_room(self.timing.given_grid())
        simulation, kept = self._resumed() or (self._started(), np.empty(0, int))
        grid, first_step = simulation.grid, simulation.level
        if self.timing.is_automatic:
            self._check_room(grid)

        # All input has passed by now, so earlier results may go.
        with clock("output"):
            planned, identity = self.timing.saved_levels(grid), identity_of(case, self.inputs)
            recorder = Recorder(
                simulation, self.destination, planned, kept, identity, bool(output.flux)
            )
        schedule = CheckpointSchedule(output.checkpoint_seconds, output.checkpoint_steps)
        wanted = output.checkpoint and not grid.steady
        record_to_end(recorder, schedule if wanted else None, self.request.callback, clock)
        solutions = dict(zip(simulation.names, simulation.finish(output.estimate), strict=True))
        folder = recorder.folder
        with clock("output"):
            write_final(folder, self.space, recorder.series, solutions, case.name, output.pictures)

        messages.tell(simulation.notes, named_warnings(solutions))
        about = {
            "case": case.name,
            "first_step": first_step,
            "warnings": messages.warnings,
            "notes": messages.notes,
            "settings": settings_used(case, self.inputs, simulation.plan),
            "petsc_options": self.settings.options.given,
        }
        summary = Summary(self.space, solutions, clock, about)
        summary.write(folder)
        for reference in self.request.comparisons():
            if reference == "grid":
                solutions = with_grid_errors(self.scenarios, simulation.plan, solutions)
                summary.add_estimates(solutions)
            else:
                self._compare(reference, simulation.plan, summary)
            summary.write(folder)
        for name, one in solutions.items():
            inflow = self.space.by_label(one.inflow)
            solutions[name] = replace(one, inflow=inflow, notes=messages.notes, folder=folder)
        return Finished(solutions.get("", solutions), list(summary_rows(summary.content())), folder)

    def _resumed(self) -> tuple[Simulation, np.ndarray] | None:
        """The run as its checkpoint has it, and the levels whose fields it has saved."""
        destination, found = self.destination, None
        if (saved := destination.checkpoint) and (folder := destination.folder):
            refuse_earlier_end(folder, saved, self.timing.end)
            with destination.reading_checkpoint():
                basis = read_basis(folder / files.BASIS, self.problem, advice="")
                found = basis, on_root(self.comm, lambda: complete_levels(folder / files.FRAMES))
        self.messages.tell(destination.notes)
        if saved is None or found is None:
            return None
        task = Task(self.elements, found[0], replace(self.settings, enrich=False), self.scenarios)
        grid = saved.grid or replace(self.timing, output_times=None).given_grid()
        simulation = Simulation(plan_run(task, StepControl(task, saved=grid, level=saved.level)))
        simulation.restore(saved.state)
        self.messages.note(f"Resuming at step {simulation.level} of {simulation.grid.steps}.")
        return simulation, found[1][found[1] <= simulation.level]

    def _started(self) -> Simulation:
        case, settings, wanted = self.case, self.settings, wanted_settings(self.case)
        stored = self._basis or stored_basis(case, self.elements, settings.options, self.messages)
        if stored is None and method_of(wanted).is_local:
            # Data that cannot be evaluated should not have to wait for the basis.
            with self.clock("setup"):
                ends = np.array([self.timing.start, self.timing.end])
                grid = TimeGrid.listed(ends) if case.time else self.timing.given_grid()
                self.elements.forcing(grid, self.scenarios)
        basis = stored or basis_for(self.elements, wanted, settings.options)
        plan = plan_run(Task(self.elements, basis, settings, self.scenarios))
        simulation = Simulation(plan)
        # Stored functions may serve a longer run, even if the fine solve is cheaper for this one.
        # And a basis for many media is worth more than what one of them adds to it.
        is_kept = stored and (not plan.space.is_reduced or stored.ranges)
        if plan.basis and plan.basis is not stored and not is_kept:
            with self.clock("output"):
                store_basis(case, plan.basis, self.messages)
        return simulation

    def _check_room(self, grid: TimeGrid) -> None:
        fields = len(self.timing.saved_levels(grid)) * len(self.scenarios)
        check_room(fields, self.space, self.destination.folder, bool(self.case.output.flux))

    def _compare(self, reference: str, plan: Plan, summary: Summary) -> None:
        def simulation(basis: Basis | None, scheme: Scheme) -> Simulation:
            settings = replace(self.settings, scheme=scheme, enrich=False, estimate=False)
            task = Task(self.elements, basis, settings, plan.task.scenarios)
            return solve_on(plan.model.grid, task)

        unsplit = plan.scheme.unsplit
        other, over_time = simulation(None if reference == "fine" else plan.basis, unsplit), None
        if reference == "fine":
            over_time = errors_over_time(simulation(plan.basis, plan.scheme), other)
        summary.compare(reference, other.finish(estimate=False), over_time)


def settings_used(case: Case, inputs: Inputs, plan: Plan) -> dict[str, Any]:
    """The case, with what the files and the defaults settled."""
    assert plan.basis is not None
    used = case.model_dump(exclude_none=True)
    if inputs.mesh is None:
        used["domain"] |= {"size": inputs.size, "cells": inputs.cells, "origin": inputs.origin}
        if inputs.grid or case.domain.spacing:
            del used["domain"]["size"]
    del used["basis"]["boundary_nodes"]
    used["basis"] |= basis_keys(plan.basis.settings)
    if case.time:
        time = {k: v for k, v in used["time"].items() if k not in ("split", *SPLIT_KEYS)}
        used["time"] = time | plan.scheme.keys()
    return used
