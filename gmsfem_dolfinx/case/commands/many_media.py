"""Run a case whose samples differ in their medium: scenarios with parameters, or an ensemble."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from ...basis.methods import AUTO, method_of
from ...errors import InputError
from ...fem.discretization import FiniteElements
from ...fem.space import FineSpace, fine_space
from ...parallel.collective import on_root
from ...parallel.progress import Clock
from ...parametric.ensemble import PERCENTILES, Ensemble, without_fields
from ...parametric.solving import EnsembleRun
from ...problem.problem import Problem
from ...problem.structure import structure_of
from ...results.ensembles import EnsembleFiles
from ...results.export import MOST_DRAWN, histories_of
from ...results.folder import files
from ...results.folder.destination import Destination
from ...results.folder.recorder import deferred_signals
from ...results.folder.samples import SampleKeeper
from ...results.store.basis_file import read_basis
from ...results.store.tables import write_history, write_json
from ...results.summary import final_of, read_summary, summary_rows
from ...simulation.basis import Basis
from ...simulation.settings import RunSettings
from ...simulation.solution import Solution
from ..build import build_problem
from ..messages import Messages
from ..samples import members_of_case
from ..schema import Parameter
from .execution import Execution
from .identity import identity_of, refuse_changes
from .request import Finished, Job
from .stored import store_basis, stored_basis, wanted_settings

# Up to this many scenarios, each gets its fields even on a shared basis.
_MOST_IN_FULL = 20
# Up to this many nodes, by dimension, a rank solves whole samples by itself.
_LARGEST_ALONE = {2: 2e6, 3: 3e5}
# What the summary of all scenarios repeats from that of each.
_OWN_KEYS = ("final", "estimate", "errors", "fine", "method")


class ManyMedia:
    """One run of such a case. Building it and every method are collective."""

    def __init__(self, job: Job, settings: RunSettings):
        self.request, self.case, self.inputs = job.request, job.case, job.inputs
        self.destination, self.messages = job.destination, job.messages
        self.settings, self.comm = settings, job.destination.comm
        if job.case.ensemble and (job.request.comparisons() or job.request.callback):
            raise InputError(
                "An ensemble keeps histories only, so it has no comparison and no callback. To "
                "look into a sample, make it a [[scenario]]."
            )
        self.problem = build_problem(job.case, self.comm, job.inputs)
        self.members = members_of_case(job.case, job.inputs, self.problem, job.messages)
        self._basis: Basis | None = None
        self._solutions: dict[str, Solution] = {}

    def run(self) -> Finished:
        """Decide on a shared basis and on how the ranks share the work; then solve and write."""
        case, request, space = self.case, self.request, fine_space(self.problem)
        wanted, elements = wanted_settings(case), FiniteElements(self.problem)
        resumed = self._saved_basis()
        stored = resumed or stored_basis(case, elements, self.settings.options, self.messages)
        run = EnsembleRun(self.problem, self.members, wanted, stored, self.settings, self.comm)
        output, is_chosen = case.output, method_of(wanted) is AUTO and not case.basis.file
        uses = output.every, output.times, output.flux, request.comparisons(), request.callback
        wants_fields = any(uses)
        in_full = bool(case.scenario) and (wants_fields or len(self.members) <= _MOST_IN_FULL)
        if shares := not (in_full and is_chosen) and run.pays(is_stored=bool(case.basis.file)):
            self._basis = run.grow(is_final=resumed is not None)
            if not (stored and stored.size == self._basis.size and stored.worst_errors):
                store_basis(case, self._basis, self.messages)
        is_small = space.size <= _LARGEST_ALONE[space.geometry.dim]
        fills_ranks = 1 < self.comm.size <= len(self.members)
        is_on_disk = case.ensemble or not request.keeps_solutions
        is_apart = not shares and is_small and fills_ranks and is_on_disk
        if case.scenario:
            self.folder = self.destination.claim(keeps_scenarios=request.resume)
            self._places = files.scenario_folders(self.folder, [one.name for one in self.members])
        alone = self._own_problem if is_apart else None
        if case.scenario:
            return self._finished(run.solve(shares and not in_full, alone, self._run_scenario))
        seconds = output.checkpoint_seconds if output.checkpoint else None
        with deferred_signals() as received:
            identity = identity_of(case, self.inputs)
            keeper = SampleKeeper(run, self.destination, seconds, identity, received)
            self.messages.tell(self.destination.notes)
            if keeper.found:
                self.messages.note(
                    f"Resuming after {len(keeper.found):,} of {len(self.members):,} samples."
                )
            ensemble = run.solve(shares, alone, keeper=keeper)
        self.folder = keeper.folder()
        finished = self._finished(ensemble)
        on_root(self.comm, lambda: files.clear(self.folder, (files.CHECKPOINT, files.BASIS)))
        return finished

    def _saved_basis(self) -> Basis | None:
        """The shared basis of the ensemble that is resumed, if it had one."""
        folder, comm = self.destination.folder, self.comm
        if self.case.ensemble and self.destination.checkpoint and folder:
            with self.destination.reading_checkpoint():
                if on_root(comm, (folder / files.BASIS).exists):
                    return read_basis(folder / files.BASIS, self.problem, advice="")
        return None

    def _own_problem(self) -> Problem:
        """The whole problem on each rank."""
        self.inputs = replace(self.inputs, mesh=self.comm.bcast(self.inputs.mesh))
        return build_problem(self.case, MPI.COMM_SELF, self.inputs)

    def _run_scenario(self, number: int, base: Problem) -> Solution:
        """Run a scenario as a case of its own, in its folder."""
        case, scenario, comm = self.case, self.case.scenario[number], base.mesh.comm
        problem, folder = base.replace(parameters=scenario.parameters or {}), self._places[number]
        pictures = case.output.pictures and number < MOST_DRAWN
        parameters = {name: Parameter(value=one.value) for name, one in problem.parameters.items()}
        changes = {
            "parameters": parameters,
            "scenario": [scenario.model_copy(update={"name": "", "parameters": None})],
            "basis": case.basis.model_copy(update={"file": None}),
            "output": case.output.model_copy(update={"pictures": pictures}),
        }
        own = case.model_copy(update=changes)
        own.came_from(f"{case.name}: {scenario.name}", case.path("."))
        with Destination(comm, own.name, folder, self.request.resume, True) as place:
            refuse_changes(place, own, self.inputs)
            job = Job(self.request, own, self.inputs, place, Messages())
            solution = Execution(job, self.settings, Clock(), problem, self._basis).run().result
        if self.request.keeps_solutions:
            self._solutions[scenario.name] = solution
        return solution

    def _finished(self, ensemble: Ensemble) -> Finished:
        case, messages, space = self.case, self.messages, fine_space(self.problem)
        messages.tell(ensemble.notes)
        if case.scenario and "shared" in ensemble.methods:
            messages.note(
                "The scenarios on the shared basis get histories only. For fields, set "
                "output.every."
            )
        messages.tell(warnings=ensemble.warnings)
        levels = (case.ensemble and case.ensemble.percentiles) or PERCENTILES
        ensemble_files = EnsembleFiles(ensemble, levels)
        summary = ensemble_files.summary(self.comm.size) | {
            "case": case.name,
            "fine_dofs": space.size,
            "warnings": messages.warnings,
            "notes": messages.notes,
            "settings": case.model_dump(exclude_none=True),
            "petsc_options": self.settings.options.given,
        }
        timeline = structure_of(self.problem).sampler.timeline
        shared = {
            name: without_fields(ensemble, k, summary["fine_dofs"], timeline)
            for k, name in enumerate(ensemble.names)
            if case.scenario and ensemble.methods[k] == "shared"
        }

        def write() -> list[tuple[str, str]]:
            content = self._of_scenarios(space, shared, summary) if case.scenario else summary
            ensemble_files.write(self.folder, content, case.output.pictures)
            rows = summary_rows(content) if case.scenario and not shared else ()
            return [*ensemble.rows(), *(row for row in rows if row[0].startswith("error against"))]

        found = shared | self._solutions
        solutions = {name: found.get(name) for name in ensemble.names if case.scenario}
        return Finished(solutions or ensemble, on_root(self.comm, write), self.folder)

    def _of_scenarios(
        self, space: FineSpace, shared: dict[str, Solution], summary: dict[str, Any]
    ) -> dict[str, Any]:
        """Write the folders of the shared scenarios, and gather all summaries. Serial."""
        found = {}
        common = {k: v for k, v in summary.items() if k not in ("settings", "ensemble", "notes")}
        for member, place in zip(self.members, self._places, strict=True):
            if one := shared.get(member.name):
                files.make(place)
                write_history(place / files.HISTORY, histories_of(space, one))
                final = final_of(one, one.inflow)
                own = common | {"scenario": member.name, "final": final, "scheme": one.scheme}
                write_json(place / files.SUMMARY, own)
            else:
                own = read_summary(place)
            folder = str(place.relative_to(self.folder))
            about = {"folder": folder, "parameters": dict(member.parameters)}
            found[member.name] = about | {key: own[key] for key in _OWN_KEYS if key in own}
        return {"scenarios": found, "scheme": own["scheme"]} | summary
