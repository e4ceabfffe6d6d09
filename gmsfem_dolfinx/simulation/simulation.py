"""Carry out a plan. The caller can advance the run in stages, and save and restore it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError, RunError
from ..model.outputs import History
from ..parallel.collective import reduce_array, together
from ..parallel.environment import single_threaded
from ..parallel.progress import progress
from ..stepping.stepper import State
from ..stepping.time_error import is_own_model
from .advice import floating_note
from .finishing import solutions_of
from .inspection import Inspection
from .peaks import Peaks
from .playback import Playback
from .solution import Solution
from .task import Plan

# Ranks agree on whether time is up once in this many steps.
_STEPS_BETWEEN_MEETINGS = 8
# A saved state includes the samples for the estimate if they hold at most so many numbers.
_NUMBERS_SAVED = 5e6

#: Gets the time, and u then: a Function or, with named scenarios, a dict of them.
type Callback = Callable[[float, Any], Any]


class Simulation:
    """A run in progress. Every method is collective."""

    @single_threaded
    def __init__(self, plan: Plan):
        self.plan, self.basis, self.method, self.scheme = plan, plan.basis, plan.method, plan.scheme
        self.space, self.grid, self.names = plan.model.operators, plan.model.grid, plan.model.names
        self.comm, self._clock = plan.task.comm, plan.task.clock
        self.notes = plan.notes + floating_note(plan.model)
        self._start(plan)

    def _start(self, plan: Plan) -> None:
        with self._clock("setup"):
            self._playback = Playback(plan)
        with self._clock("stepping"):
            self._march = self._playback.march(plan.states)
        with self._clock("setup"):
            self._model = self._march.model
            self._rows = self._model.outputs.rows(plan.space.restrict)
        self._readings = np.zeros((self.grid.steps + 1, self._rows.shape[0], len(self.names)))
        #: Under exact integration, the derivatives of those that enter an inflow.
        self._derived = self._rows[self._model.outputs.derived]
        self._slopes = np.zeros((self.grid.steps + 1, self._derived.shape[0], len(self.names)))
        self._peaks = Peaks(self.space, self.field(), self.grid.steps) if self.space.peaks else None

    @property
    def offset(self) -> np.ndarray:
        """Per scenario, the constant that the run has taken out of u. Not collective."""
        return self._playback.model.forcing.offset

    @property
    def level(self) -> int:
        """The steps taken so far. Not collective."""
        return self._march.state.level

    @single_threaded
    def advance(self, until: int | None = None, seconds: float = np.inf) -> None:
        """Step up to level `until`, or for about `seconds`. The state then has passed the watch."""
        steps, report, is_fine = self.grid.steps, progress.get(), not self.plan.space.is_reduced
        deadline, stage = time.perf_counter() + seconds, "Fine solve" if is_fine else "Time steps"
        with self._clock("stepping"), np.errstate(over="ignore", invalid="ignore"):
            for state in self._march.to(steps if until is None else min(until, steps)):
                self._readings[state.level] = self._rows @ state.z.T
                if state.within:
                    self._slopes[state.level] = self._derived @ state.within[1].T
                if self._peaks:
                    self._peaks.read(state.level, self._playback.field(state.level, state.z))
                self._playback.keep(state)
                if state.level % _STEPS_BETWEEN_MEETINGS == 0 or is_fine:
                    report(stage, state.level, steps)
                    is_late = time.perf_counter() > deadline
                    if seconds < np.inf and self.comm.allreduce(is_late, MPI.LOR):
                        break
            self._march.watch()
        report(stage, self.level, steps)

    def field(self, less_offset: bool = False) -> np.ndarray:
        """u now, as a fine vector with a column per scenario."""
        return self._playback.field(self.level, self._march.state.z, less_offset)

    def call_back(self, callback: Any, u: np.ndarray) -> None:
        """Hand the present field `u` to the user's function. If that raises on one rank, all do."""
        field, own = self.plan.task.discretization.field, None
        fields = {name: field(u[:, k]) for k, name in enumerate(self.names)}
        try:
            with together(self.comm):
                try:
                    callback(float(self.grid.times[self.level]), fields.get("", fields))
                except Exception as error:
                    own = error
                    raise
        except (InputError, RunError):
            if own is None:
                raise
        if own is not None:
            raise own

    def history(self) -> History:
        """Levels 0 to now; after a failure, to the last that passed the watch."""
        history = self._model.outputs.history(**self._read_until(self._march.watched))
        return self._peaks.put_into(history) if self._peaks else history

    def _read_until(self, level: int) -> dict[str, np.ndarray]:
        kept = {"readings": self._readings} | (
            {"slopes": self._slopes} if self.grid.is_exact else {}
        )
        comm = self._model.matrices.comm
        return {name: reduce_array(comm, values[: level + 1]) for name, values in kept.items()}

    def inspection(self) -> Inspection:
        return Inspection(self._playback, self._model)

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, whole on every rank. These are the keys of a checkpoint."""
        now, space, samples = self._march.state, self.plan.space, self._playback.samples
        if len(samples) * space.size * len(self.names) > _NUMBERS_SAVED:
            samples = {}
        # A stepper remembers vectors of the space, or else numbers that are equal on all ranks.
        memory = {
            k: space.whole(v.T) if np.ndim(v) == 2 else np.array(v) for k, v in now.memory.items()
        }
        return {
            **{f"sample-{level}": space.whole(z.T) for level, z in samples.items()},
            "level": np.array(now.level),
            "offset": self.offset,
            "z": space.whole(now.z.T),
            "increment": space.whole(now.last.T),
            "explained": np.zeros(len(self.names)),
            **memory,
            **self._read_until(now.level),
            **({"peaks": self._peaks.largest[: now.level + 1]} if self._peaks else {}),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from the `state` of a run with the same problem, basis and step, on any ranks."""
        state, plan = dict(state), self.plan
        level, readings = int(state.pop("level")), state.pop("readings")
        slopes, shape = state.pop("slopes", 0.0), (plan.space.size, len(self.offset))
        if state["z"].shape != shape or readings.shape != self._readings[: level + 1].shape:
            raise InputError(
                "The saved state does not fit this basis, these probes or this end time."
            )
        # States of format 1 have no offset.
        if not np.array_equal(offset := state.pop("offset", 0 * self.offset), self.offset):
            self._start(replace(plan, model=plan.model.with_offset(offset), states=None))
        if self._peaks:
            self._peaks.largest[: level + 1] = state.pop("peaks")
        state = {k: plan.space.own(v).T.copy() if np.ndim(v) == 2 else v for k, v in state.items()}
        names = [name for name in state if name.startswith("sample-")]
        samples = {int(name.removeprefix("sample-")): state.pop(name) for name in names}
        now = State(level, state.pop("z"), state.pop("increment"), state)
        self._playback.kept[level] = now
        self._march.resume(now)
        if level and not samples and not (is_own_model(plan.space) or self.grid.is_exact):
            self.notes.append(
                "The estimate of the time error knows only the states since the resume."
            )
        self._playback.restore_samples(samples | ({level: now.z} if level else {}))
        self._readings[: level + 1] = readings * (self._model.matrices.comm.rank == 0)
        self._slopes[: level + 1] = slopes * (self._model.matrices.comm.rank == 0)

    @single_threaded
    def finish(self, estimate: bool = True, fields: bool = True) -> list[Solution]:
        """Step to the end, and return one solution per scenario."""
        self.advance()
        self._playback.kept[self.level] = self._march.state
        self._march.release()
        plan = replace(self.plan, notes=self.notes)
        run = self._playback, self._model, self.history(), self._peaks
        return solutions_of(plan, *run, estimate, fields)
