"""One run, which its caller can advance in stages, save and restore."""

import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..coarse.observers import History, Observers
from ..coarse.trial import MultiscaleTrial
from ..errors import AccuracyWarning, InputError
from ..parallel.collective import progress, reduce_array
from ..parallel.environment import require_memory
from ..parallel.options import Options
from ..parallel.threads import single_threaded
from ..problem.conditions import Scenario
from ..problem.problem import Problem
from ..stepping.grid import TimeGrid
from ..stepping.schemes import Scheme, Split, check_scheme, describe
from .advice import accuracy_warnings, cost_notes
from .basis import Basis
from .clock import Clock
from .control import Assessment, assess, checked_levels, meet_tolerance
from .solution import Estimate, Solution, relative_errors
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
        if basis is None and scheme not in ("auto", "euler", "bdf2"):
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
        with self._clock("setup"):
            self._task = task = Task(
                problem, self.grid, scenarios, tolerance, placement, petsc_options
            )
            if basis is not None:
                basis._check_fits(problem)
        if basis is not None and basis.settings.tolerance is not None and enrich:
            if accurate_from is None and problem.probes and end is not None:
                accurate_from = max(_PROBES_FROM * end, self.grid.times[: _FIRST_STEPS + 1][-1])
            levels = checked_levels(self.grid, accurate_from)
            with self._clock("offline"):
                basis, self._assessment, rounds = meet_tolerance(task, basis, scheme, levels)
            self.notes += cost_notes(
                basis, self.grid.steps * len(scenarios), rounds * len(levels) + 1
            )
        if task.floating is not None:
            self.notes.append(
                f"Nothing fixes the level of u in {task.floating.count} closed part(s); "
                + (
                    "each keeps the mean of its initial state."
                    if self.grid.steady
                    else "u is 0 at one node of each."
                )
            )

        self.basis = basis
        if self.grid.steady or (basis is None and scheme == "auto"):
            scheme = "auto" if basis else "euler"
        self.scheme = choose_scheme(scheme, basis) if basis else scheme
        with self._clock("setup"):
            self._model, system = task.discretize(basis, self.scheme)
            self._observers = Observers(self._model)
            initial = self._model.initial_load() if isinstance(self.scheme, Split) else None
        with self._clock("stepping"):
            self._march = task.march(self._model, system, self.scheme, initial)
        self._readings = np.zeros(
            (self.grid.steps + 1, self._observers.rows.shape[0], len(scenarios))
        )

    @property
    def level(self) -> int:
        """The steps taken so far. Not collective."""
        return self._march.level

    @single_threaded
    def advance(self, until: int | None = None, seconds: float = np.inf) -> None:
        """Step up to level `until`, or for about `seconds`. The state then has passed the watch."""
        march, rows, report = self._march, self._observers.rows, progress.get()
        until = self.grid.steps if until is None else min(until, self.grid.steps)
        deadline, stage = (
            time.perf_counter() + seconds,
            "Time steps" if self.basis else "Fine solve",
        )
        with self._clock("stepping"), np.errstate(over="ignore", invalid="ignore"):
            while march.level < until:
                march.step()
                self._readings[march.level] = rows @ march.z.T
                if march.level % _STEPS_BETWEEN_MEETINGS == 0 or self.basis is None:
                    report(stage, march.level, self.grid.steps)
                    if seconds < np.inf and self.comm.allreduce(
                        time.perf_counter() > deadline, MPI.LOR
                    ):
                        break
            march.watch()
        report(stage, march.level, self.grid.steps)

    @single_threaded
    def field(self) -> np.ndarray:
        """u now, on this rank's owned nodes, with a column per scenario."""
        return self._task.field(self._model, self._march)

    def history(self) -> History:
        """Levels 0 to now; after a failure, to the last that passed the watch."""
        readings = self._readings[: self._march.watched + 1]
        return self._observers.history(reduce_array(self._march.system.comm, readings))

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, with both time levels, whole on every rank."""
        march, layout = self._march, self._layout()
        return {
            "level": np.array(march.level),
            "z": layout.whole(march.z.T),
            "increment": layout.whole(march.last.T),
            "explained": march.explained,
            "readings": reduce_array(march.system.comm, self._readings[: march.level + 1]),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from the `state` of a run with the same problem, basis and step, on any ranks."""
        march, layout = self._march, self._layout()
        level, readings = int(state["level"]), state["readings"]
        shape = (layout.size, len(march.z))
        if state["z"].shape != shape or readings.shape != self._readings[: level + 1].shape:
            raise InputError(
                "The saved state does not fit this basis, these probes or this end time."
            )
        march.level = march.watched = level
        march.z, march.last = (state[name][layout.rows].T.copy() for name in ("z", "increment"))
        march.explained = np.array(state["explained"])
        self._readings[: level + 1] = readings * (march.system.comm.rank == 0)

    def _layout(self) -> Any:
        assert isinstance(self._model.trial, MultiscaleTrial)
        return self._model.trial.layout

    @single_threaded
    def finish(self, estimate: bool = True, fields: bool = True) -> list[Solution]:
        """Step to the end, and return one solution per scenario."""
        self.advance()
        self._march.release()
        space, history, count = self._task.space, self.history(), len(self._task.names)
        estimate = self.basis is not None and (estimate or self._assessment is not None)
        levelled = self.grid.steady and self._task.floating is not None
        u = self.field() if fields or estimate or levelled else np.empty((space.owned, 0))
        if levelled:
            history.stored[-1] = self.comm.allreduce(space.apply(space.mass, u).sum(axis=0))
            for name, row in space.probes.items():
                history.probes[name][-1] = self.comm.allreduce((row @ u)[0])
        with self._clock("estimate"):
            estimates = self._estimates(u) if estimate else [None] * count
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
                estimate=estimates[k],
                basis=self.basis,
                scheme="steady" if self.grid.steady else describe(self.scheme),
                steps=0 if self.grid.steady else self.grid.steps,
                fine_dofs=space.size,
                coarse_dofs=self.basis.size if self.basis else None,
                seconds=seconds,
                warnings=self._warnings(estimates[k]),
                notes=self.notes,
                _space=space,
            )
            for k in range(count)
        ]
        if self.comm.rank == 0:
            for name, solution in zip(self._task.names, solutions, strict=True):
                for message in solution.warnings:
                    text = f"{name}: {message}" if name else message
                    warnings.warn(text, AccuracyWarning, skip_file_prefixes=_PACKAGE)
        return solutions

    def _warnings(self, estimate: Estimate | None) -> list[str]:
        if estimate is None or self.basis is None:
            return []
        enriched = self._assessment is not None
        return accuracy_warnings(estimate, self.basis, self.grid, self._task.tolerance, enriched)

    def _estimates(self, u: np.ndarray) -> list[Any]:
        assert self.basis is not None
        space = self._task.space
        found = self._assessment or assess(
            self._task, self.basis, self.scheme, [self.grid.steps], propose=False
        )
        l2, energy = relative_errors(space, u, found.u)
        volume = space.apply(space.unit_mass, np.ones((space.owned, 1)))
        shares = np.maximum(found.local.shares, 0)
        shares /= np.maximum(self.comm.allreduce(shares.sum(axis=0)), 1e-300)
        density = shares * self.comm.allreduce(volume.sum()) / np.where(volume > 0, volume, 1)
        return [
            Estimate(
                energy=float(np.hypot(found.errors[-1, k], energy[k])),
                basis=float(found.errors[-1, k]),
                history=dict(zip(found.times.tolist(), found.errors[:, k].tolist(), strict=True)),
                splitting=None if isinstance(self.scheme, str) else float(max(l2[k], energy[k])),
                map=space.function(found.errors[-1, k] * np.sqrt(density[:, k]), "error"),
            )
            for k in range(u.shape[1])
        ]
