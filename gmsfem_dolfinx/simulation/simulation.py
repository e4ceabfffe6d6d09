"""Carry out a plan. The caller can advance the run in stages, and save and restore it."""

import time
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from ..accuracy.time_error import is_own_model
from ..coarse.observers import History, Observers
from ..errors import InputError
from ..parallel.collective import reduce_array
from ..parallel.progress import progress
from ..parallel.threads import single_threaded
from ..stepping.corrected import Memory
from ..stepping.integrator import State
from .finishing import solutions_of
from .plan import Plan
from .playback import Playback
from .solution import Solution

# Ranks agree on whether time is up once in this many steps.
_STEPS_BETWEEN_MEETINGS = 8
# A saved state includes the samples for the estimate if they hold at most so many numbers.
_NUMBERS_SAVED = 5e6


class Simulation:
    """A run in progress. Every method is collective."""

    @single_threaded
    def __init__(self, plan: Plan):
        self.plan, self.basis, self.method, self.scheme = plan, plan.basis, plan.method, plan.scheme
        self.space, self.grid, self.names = (
            plan.discrete.space,
            plan.discrete.grid,
            plan.discrete.names,
        )
        self.comm, self.notes, self._clock = self.space.comm, plan.notes, plan.clock
        self._start(None)

    def _start(self, offset: np.ndarray | None) -> None:
        with self._clock("setup"):
            discrete = self.plan.discrete
            discrete = discrete if offset is None else discrete.with_offset(offset)
            self._playback = Playback(discrete, self.plan.coarse, self.scheme)
            self._observers = Observers(self._playback.lifted)
            self._rows = self._observers.rows(self._playback.trial.restrict)
        with self._clock("stepping"):
            self._integrator = self._playback.integrator(
                self.plan.states if offset is None else None
            )
        self._readings = np.zeros((self.grid.steps + 1, self._rows.shape[0], len(self.names)))

    @property
    def offset(self) -> np.ndarray:
        """Per scenario, the constant that the run has taken out of u. Not collective."""
        return self._playback.discrete.forcing.offset

    @property
    def level(self) -> int:
        """The steps taken so far. Not collective."""
        return self._integrator.level

    @single_threaded
    def advance(self, until: int | None = None, seconds: float = np.inf) -> None:
        """Step up to level `until`, or for about `seconds`. The state then has passed the watch."""
        integrator, playback, report = self._integrator, self._playback, progress.get()
        until = self.grid.steps if until is None else min(until, self.grid.steps)
        deadline, is_fine = time.perf_counter() + seconds, self.method == "fine"
        stage = "Fine solve" if is_fine else "Time steps"
        with self._clock("stepping"), np.errstate(over="ignore", invalid="ignore"):
            while integrator.level < until:
                integrator.step()
                level = integrator.level
                self._readings[level] = self._rows @ integrator.z.T
                playback.keep(integrator)
                if level % _STEPS_BETWEEN_MEETINGS == 0 or is_fine:
                    report(stage, level, self.grid.steps)
                    if seconds < np.inf and self.comm.allreduce(
                        time.perf_counter() > deadline, MPI.LOR
                    ):
                        break
            integrator.watch()
        report(stage, integrator.level, self.grid.steps)

    def field(self, less_offset: bool = False) -> np.ndarray:
        """u now, on this rank's owned nodes, with a column per scenario."""
        return self._playback.field(self.level, self._integrator.z, less_offset)

    def history(self) -> History:
        """Levels 0 to now; after a failure, to the last that passed the watch."""
        readings = self._readings[: self._integrator.watched + 1]
        return self._observers.history(reduce_array(self._integrator.system.comm, readings))

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, with both time levels, whole on every rank."""
        now, trial = self._integrator.state(), self._playback.trial
        samples = self._playback.samples
        if len(samples) * trial.size * len(self.names) > _NUMBERS_SAVED:
            samples = {}
        corrected = {}
        if np.ndim(now.memory.unsolved):
            corrected["unsolved"] = trial.whole(np.transpose(now.memory.unsolved))
            corrected["least_eigenvalue"] = np.array(now.memory.least_eigenvalue)
        return {
            **{f"sample-{level}": trial.whole(z.T) for level, z in samples.items()},
            "level": np.array(now.level),
            "offset": self.offset,
            "z": trial.whole(now.z.T),
            "increment": trial.whole(now.last.T),
            "explained": now.explained,
            **corrected,
            "readings": reduce_array(self._integrator.system.comm, self._readings[: now.level + 1]),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from the `state` of a run with the same problem, basis and step, on any ranks."""
        level, readings = int(state["level"]), state["readings"]
        shape = (self._playback.trial.size, len(self.offset))
        if state["z"].shape != shape or readings.shape != self._readings[: level + 1].shape:
            raise InputError(
                "The saved state does not fit this basis, these probes or this end time."
            )
        # States of format 1 have no offset.
        if not np.array_equal(offset := state.get("offset", 0 * self.offset), self.offset):
            self._start(offset)
        rows = self._playback.trial.rows
        z, last = (state[name][rows].T.copy() for name in ("z", "increment"))
        memory = Memory()
        if "unsolved" in state:
            memory = Memory(state["unsolved"][rows].T.copy(), float(state["least_eigenvalue"]))
        self._playback.kept[level] = State(level, z, last, np.array(state["explained"]), memory)
        self._integrator.resume(self._playback.kept[level])
        samples = {
            int(name.removeprefix("sample-")): values[rows].T.copy()
            for name, values in state.items()
            if name.startswith("sample-")
        }
        if level and not samples and not is_own_model(self._playback.trial):
            self.notes.append(
                "The estimate of the time error knows only the states since the resume."
            )
        self._playback.restore_samples(samples | ({level: z} if level else {}))
        self._readings[: level + 1] = readings * (self._integrator.system.comm.rank == 0)

    @single_threaded
    def finish(self, estimate: bool = True, fields: bool = True) -> list[Solution]:
        """Step to the end, and return one solution per scenario."""
        self.advance()
        self._playback.kept[self.level] = self._integrator.state()
        self._integrator.release()
        return solutions_of(
            self.plan, self._playback, self._integrator, self.history(), estimate, fields
        )
