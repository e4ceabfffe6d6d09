"""One run, which its caller can advance in stages, save and restore."""

import time
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..accuracy.estimate import Assessment
from ..coarse.observers import History, Observers
from ..errors import AccuracyWarning, InputError
from ..parallel.collective import progress, reduce_array
from ..parallel.environment import require_memory
from ..parallel.options import Options
from ..parallel.threads import single_threaded
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.grid import TimeGrid
from ..stepping.schemes import Scheme, check_scheme, describe
from .advice import accuracy_warnings
from .basis import Basis
from .choice import choose
from .clock import Clock
from .control import ErrorControl, Outcome
from .solution import Solution, estimates
from .systems import choose_scheme
from .task import Task

# Ranks agree on whether time is up once in this many steps.
_STEPS_BETWEEN_MEETINGS = 8
# Probes are read as histories, so a tolerance then holds from this part of the run on; but not
# in the first steps, where the time scheme's own error is far larger.
_PROBES_FROM, _FIRST_STEPS = 0.01, 5
_PACKAGE = (str(Path(__file__).parents[1]),)


class Run:
    """A run on a basis or, with None, on the fine grid. Every method is collective.

    The arguments are those of `solve`. With `enrich` off, a basis is used as it is, whatever its
    tolerance: a restored state needs the very basis that it was saved with.
    """

    @single_threaded
    def __init__(
        self,
        problem: Problem,
        basis: Basis | None,
        *,
        end: float | None = None,
        step: float | None = None,
        scheme: Scheme = "auto",
        tolerance: float = 1e-3,
        scenarios: Sequence[Scenario] | None = None,
        accurate_from: float | None = None,
        placement: str = "auto",
        enrich: bool = True,
        petsc_options: Options = None,
    ):
        scheme = check_scheme(scheme, basis.settings.modes if basis else None)
        is_fine = basis is None or basis.settings.method == "fine"
        if is_fine and not isinstance(scheme, str):
            raise InputError('The fine grid has no blocks: its schemes are "euler" and "bdf2".')
        self.grid = TimeGrid(end, step, order=2 if scheme == "bdf2" else 1)
        self.comm, self._clock = problem.mesh.comm, Clock(**(basis.seconds if basis else {}))
        if accurate_from is not None and not accurate_from >= 0:
            raise InputError(f"accurate_from must be a time within the run: {accurate_from}.")
        self.notes: list[str] = []
        self._assessment: Assessment | None = None
        scenarios = [Scenario("")] if scenarios is None else scenarios
        columns = (len(problem.probes) + len(problem.wells) + 10) * len(scenarios)
        what = f"The history of {self.grid.steps:,} steps"
        require_memory(self.comm, 32 * columns * self.grid.steps, what, "Take larger steps.")
        self._make_task = partial(
            Task, problem, self.grid, scenarios, tolerance, placement, petsc_options
        )
        with self._clock("setup"):
            self._task = task = self._make_task()
            if basis is not None:
                basis._check_fits(problem)
        self.space, self._first_level = task.space, self.grid.steps
        if basis is not None and basis.settings.tolerance is not None and end is not None:
            if accurate_from is None and problem.probes:
                accurate_from = max(_PROBES_FROM * end, self.grid.times[: _FIRST_STEPS + 1][-1])
            if accurate_from is not None:
                first = np.searchsorted(self.grid.times, accurate_from * (1 - 1e-9))
                self._first_level = int(np.clip(first, 1, self.grid.steps))
        states = None
        self._enriched = enrich and not is_fine and bool(basis and basis.settings.tolerance)
        if basis is not None and self._enriched:
            with self._clock("offline"):
                outcome = self._meet_tolerance(basis, scheme)
            basis, self._assessment, states = outcome.basis, outcome.assessment, outcome.states
        if task.floating is not None:
            self.notes.append(
                f"Nothing fixes the level of u in {task.floating.count} closed part(s); "
                + (
                    "each keeps the mean of its initial state."
                    if self.grid.steady
                    else f"u is {task.forcing.offset[0]:g} at one node of each."
                )
            )

        self.basis, self.method = basis, basis.method if basis else "fine"
        if basis is not None and not basis.size and self.method != "fine":
            raise InputError(
                "This basis has no functions yet. Solve with it, and use the result's."
            )
        scheme = "auto" if self.grid.steady else scheme
        if basis is None or self.method == "fine":
            self.scheme: Scheme = "bdf2" if scheme == "bdf2" else "euler"
        else:
            self.scheme = choose_scheme(scheme, basis)
        self._start()
        if states is not None:
            self._march.recorded = states[:, :, self._trial.rows]

    def _meet_tolerance(self, basis: Basis, scheme: Scheme) -> Outcome:
        control = ErrorControl(self._task, self._first_level, basis.settings.tolerance)
        if basis.settings.method == "auto":
            outcome, note = choose(control, basis, scheme)
            self.notes.append(note)
        elif basis.settings.is_local:
            outcome = control.enrich_local(basis, scheme)
        else:
            outcome = control.grow_global(basis)
            if not isinstance(scheme, str):
                outcome = Outcome(outcome.basis, control.assess(outcome.basis, scheme))
        control.release()
        return outcome

    def _start(self) -> None:
        task = self._task
        with self._clock("setup"):
            self._trial = task.trial(self.basis, self.scheme)
            self._model = task.model(self._trial)
            self._observers = Observers(self._model)
            self._rows = self._observers.rows(self._trial.restrict)
        with self._clock("stepping"):
            self._march = task.march(self.basis, self._trial, self._model, self.scheme)
        self._readings = np.zeros((self.grid.steps + 1, self._rows.shape[0], len(task.names)))

    @property
    def offset(self) -> np.ndarray:
        """Per scenario, the constant that the run has taken out of u. Not collective."""
        return self._task.forcing.offset

    @property
    def level(self) -> int:
        """The steps taken so far. Not collective."""
        return self._march.level

    @single_threaded
    def advance(self, until: int | None = None, seconds: float = np.inf) -> None:
        """Step up to level `until`, or for about `seconds`. The state then has passed the watch."""
        march, rows, report = self._march, self._rows, progress.get()
        until = self.grid.steps if until is None else min(until, self.grid.steps)
        deadline, is_fine = time.perf_counter() + seconds, self.method == "fine"
        stage = "Fine solve" if is_fine else "Time steps"
        with self._clock("stepping"), np.errstate(over="ignore", invalid="ignore"):
            while march.level < until:
                march.step()
                self._readings[march.level] = rows @ march.z.T
                if march.level % _STEPS_BETWEEN_MEETINGS == 0 or is_fine:
                    report(stage, march.level, self.grid.steps)
                    if seconds < np.inf and self.comm.allreduce(
                        time.perf_counter() > deadline, MPI.LOR
                    ):
                        break
            march.watch()
        report(stage, march.level, self.grid.steps)

    @single_threaded
    def field(self, less_offset: bool = False) -> np.ndarray:
        """u now, on this rank's owned nodes, with a column per scenario."""
        march, space = self._march, self.space
        u = self._model.known_at(march.level)
        if march.level:
            u = self._task.settle(u + self._trial.prolong(march.z.T))
        if less_offset or not self.offset.any():
            return u
        return u + np.outer(space.valence > 0, self.offset)

    def history(self) -> History:
        """Levels 0 to now; after a failure, to the last that passed the watch."""
        readings = self._readings[: self._march.watched + 1]
        return self._observers.history(reduce_array(self._march.system.comm, readings))

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, with both time levels, whole on every rank."""
        march = self._march
        return {
            "level": np.array(march.level),
            "offset": self.offset,
            "z": self._trial.whole(march.z.T),
            "increment": self._trial.whole(march.last.T),
            "explained": march.explained,
            "readings": reduce_array(march.system.comm, self._readings[: march.level + 1]),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from the `state` of a run with the same problem, basis and step, on any ranks."""
        level, readings = int(state["level"]), state["readings"]
        shape = (self._trial.size, len(self.offset))
        if state["z"].shape != shape or readings.shape != self._readings[: level + 1].shape:
            raise InputError(
                "The saved state does not fit this basis, these probes or this end time."
            )
        # States of format 1 have no offset.
        if not np.array_equal(offset := state.get("offset", 0 * self.offset), self.offset):
            self._task = self._make_task(offset)
            self._start()
        march, rows = self._march, self._trial.rows
        march.level = march.watched = level
        march.z, march.last = (state[name][rows].T.copy() for name in ("z", "increment"))
        march.explained = np.array(state["explained"])
        self._readings[: level + 1] = readings * (march.system.comm.rank == 0)

    @single_threaded
    def finish(self, estimate: bool = True, fields: bool = True) -> list[Solution]:
        """Step to the end, and return one solution per scenario."""
        self.advance()
        self._march.release()
        space, history, count = self._task.space, self.history(), len(self._task.names)
        levelled = self.grid.steady and self._task.floating is not None
        u = self.field() if fields or levelled else np.empty((space.owned, 0))
        if levelled:
            history.stored[-1] = self.comm.allreduce(space.M.sums @ u)
            for name, row in space.probes.items():
                history.probes[name][-1] = self.comm.allreduce((row @ u)[0])
        with self._clock("estimate"):
            found = self._assess() if estimate or self._enriched else None
            judged: Any = [None] * count
            if found is not None:
                judged = estimates(space, found, self.grid.times, self._first_level, fields)
        norms: Any = np.transpose(space.norms(u)).tolist() if fields else [[None, None]] * count
        functions: Any = [space.function(column) for column in u.T] if fields else [None] * count
        seconds = {
            stage: self.comm.allreduce(s, MPI.MAX) for stage, s in self._clock.seconds.items()
        }
        levels = slice(int(self.grid.steady), None)
        solutions = [
            Solution(
                u=functions[k],
                l2_norm=norms[k][0],
                energy_norm=norms[k][1],
                times=self.grid.times[levels],
                probes={name: values[levels, k] for name, values in history.probes.items()},
                inflow={name: values[levels, k] for name, values in history.inflow.items()},
                stored=history.stored[levels, k],
                source=history.source[levels, k],
                estimate=judged[k],
                basis=self.basis,
                scheme="steady" if self.grid.steady else describe(self.scheme),
                steps=0 if self.grid.steady else self.grid.steps,
                fine_dofs=space.size,
                coarse_dofs=self.basis.size if self.basis else None,
                seconds=seconds,
                warnings=self._warnings(found, k),
                notes=self.notes,
                _space=space,
                method=self.method,
            )
            for k in range(count)
        ]
        if self.comm.rank == 0:
            for name, solution in zip(self._task.names, solutions, strict=True):
                for message in solution.warnings:
                    text = f"{name}: {message}" if name else message
                    warnings.warn(text, AccuracyWarning, skip_file_prefixes=_PACKAGE)
        return solutions

    def _assess(self) -> Assessment | None:
        if self.basis is None or self._assessment is not None:
            return self._assessment
        if self.method == "fine":
            return Assessment.exact(self.grid.steps + 1, self.space.owned, len(self.offset))
        control = ErrorControl(self._task, self._first_level, self.basis.settings.tolerance)
        found = control.assess(self.basis, self.scheme)
        control.release()
        return found

    def _warnings(self, found: Assessment | None, scenario: int) -> list[str]:
        if found is None or self.basis is None:
            return []
        return accuracy_warnings(
            found, scenario, self.basis, self.grid, self._first_level,
            self._task.tolerance, self._enriched,
        )  # fmt: skip
