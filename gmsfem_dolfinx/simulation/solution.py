"""What a solve returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .. import readable
from ..accuracy.scales import Extent, Scales
from ..errors import InputError, unknown
from ..problem.earlier import EarlierState
from ..problem.time.timeline import Moment, Timeline
from .basis import Basis
from .playback import Playback


@dataclass(frozen=True)
class Estimate:
    """Relative errors against the fine solution with the same time steps, found without it.

    Each is a share of a size of u, or of its change since the start if that is smaller.
    """

    #: In the energy norm: at the worst level against the largest value of the run or, if that is
    #: more, at the end time against the value then.
    energy: float
    #: The basis's part of the error in energy at the end time, against the value then.
    basis: float
    #: That part at the end time and, from `accurate_from` on, at one time per decade.
    history: dict[float, float]
    #: Against the unsplit solution, in the worst norm at the worst level; None if unsplit.
    splitting: float | None
    #: Where the basis's error sits at the end: its root mean square over the domain is `basis`.
    map: Any = field(repr=False)
    #: In L2 at the worst level, against the largest value of the run.
    l2: float
    #: At the worst node and level, as a share of the range of u over the run.
    max: float
    #: That share for each node.
    max_map: Any = field(repr=False)
    #: The time scheme's own error, in the field at the end or in the worst output. The figures
    #: above do not include it. None for the steady state.
    time: float | None = None
    #: The fine grid's own error at the end, if it was compared with a finer one: the largest of
    #: the `grid_parts`, which are by "probes", "inflow" and "wells", and then by name.
    grid: float | None = None
    grid_parts: dict[str, dict[str, float]] | None = None
    #: Those of `energy` and `l2` that are proven from the residual, or None if both are estimates.
    bound: dict[str, float] | None = None
    #: By labels such as "probe:NAME", "inflow:NAME", "rate:NAME" and "pressure:NAME": the error at
    #: the worst level, as a share of that output's own movement, and that movement.
    outputs: dict[str, float] = field(default_factory=dict)
    movements: dict[str, float] = field(default_factory=dict, repr=False)
    #: The same shares for the last values, with the error of the time steps.
    final: dict[str, float] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, repr=False)
class Solution(readable.Readable):
    """The state at the end time, and histories with one entry for each of `times`.

    The steady state has a single entry. Attributes are plain data, equal on all ranks. Methods
    are collective.
    """

    #: A DOLFINx Function that is 0 in inactive cells. It and the norms need fields switched on.
    u: Any
    l2_norm: float
    energy_norm: float
    times: np.ndarray
    probes: dict[str, np.ndarray]
    #: The rate into the domain through each named side.
    inflow: dict[str, np.ndarray]
    #: ∫ c u, and the rate of all sources and wells.
    stored: np.ndarray
    source: np.ndarray
    estimate: Estimate | None
    #: The basis as used, with any functions added to meet its tolerance. None from `solve_fine`.
    basis: Basis | None
    scheme: str
    steps: int
    fine_dofs: int
    coarse_dofs: int | None
    #: Wall time of setup, offline (the basis, whenever it was built), stepping and estimate.
    seconds: dict[str, float]
    #: Where the result falls short of what was asked; each is also an `AccuracyWarning`.
    warnings: list[str]
    notes: list[str]
    _playback: Playback | None
    _scenario: int
    _timeline: Timeline
    #: As chosen: "global", "transient", "gmsfem" or "fine".
    method: str = "fine"
    #: Where `run_case` has written the results.
    folder: Path | None = None
    #: By well: the history of its "rate", which injects if positive, and of its "pressure" if it
    #: has a radius.
    wells: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    #: The times and values that were measured, by labels such as "probe:NAME" or "rate:NAME".
    observed: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    #: The least and the largest value of `u`.
    range: tuple[float, float] | None = None

    def array(self, t: Moment = None, change: bool = False) -> np.ma.MaskedArray:
        """u at the middle of each cell of a grid, indexed [z, y, x] and masked where inactive.

        With `change`, it is u less its value at the start.
        """
        if change and not self.steps:
            raise InputError("A steady state has no start to take a change from.")
        u = self._at(t) - self._at(self.times[0]) if change else self._at(t)
        return self._fields().discretization.on_grid(u)

    def at(self, t: Moment) -> Any:
        """u at any time of the run. Between two steps it is interpolated linearly."""
        return self._fields().discretization.field(self._at(t))

    def as_initial(self, t: Moment = None) -> EarlierState:
        """u at the time `t` or else at the end, as the `initial` of a problem on the same mesh."""
        timeline = replace(self._timeline, start=self._time(t))
        field = self._fields().discretization.field(self._at(t))
        return EarlierState(field, timeline if self.steps else None)

    @property
    def dates(self) -> np.ndarray | None:
        """The date of each of `times`, if the problem has dates."""
        return self._timeline.dates(self.times)

    def flux(self, t: Moment = None) -> Any:
        """−κ grad u at the centre of each cell, at the time `t` or else at the end."""
        return self._fields().discretization.flux(self._at(t))

    def write(
        self,
        folder: str | PathLike[str],
        *,
        every: int | None = None,
        flux: bool = False,
        pictures: bool = True,
        overwrite: bool = False,
    ) -> None:
        """Write the files that the command would, apart from its checkpoint.

        Args:
            every: the steps between saved fields. By default they are those of the solve.
            flux: save −κ grad u with each field.
            overwrite: replace the results that are in the folder.
        """
        arguments = self._scenario, Path(folder), every, flux, pictures, overwrite
        exporter().write_solution(self, self._fields(), *arguments)

    def plot(self, t: Moment = None, kind: str = "solution") -> Any:
        """A Matplotlib figure on rank 0, and None on other ranks.

        Args:
            kind: "solution" shows κ beside u, at the time `t` or else at the end. "error" shows
                the maps of the estimate, and "history" the probes, wells, inflows and storage.
        """
        operators = self._fields().operators
        return exporter().plot_solution(self, operators, self._at(t), self._time(t), kind)

    def errors(
        self, reference: "Solution", norms: Sequence[str] = ("l2", "energy")
    ) -> dict[str, float]:
        """The relative distances from another solution at the end time. Collective.

        `norms` may also hold "max": the worst node, as a share of the reference's range.
        """
        if self.u is None or reference.u is None:
            raise InputError("Errors need fields; solve with fields=True.")
        operators, vector_of = self._fields().operators, self._fields().discretization.vector_of
        mine, theirs = (vector_of(one.u)[:, None] for one in (self, reference))
        bounds, (l2, energy) = operators.extremes(theirs), operators.norms(theirs)
        middle = bounds.mean(axis=0)
        scales = Scales.of(
            operators, Extent(l2[None], energy[None], bounds - middle), middle, np.zeros(1)
        )
        l2, energy = operators.norms(mine - theirs)
        worst = abs(operators.extremes(mine - theirs)).max()
        errors = {"l2": l2 / scales.l2, "energy": energy / scales.energy}
        errors["max"] = worst / scales.range
        for name in set(norms) - set(errors):
            raise unknown("norm", name, errors)
        return {name: float(errors[name][0]) for name in norms}

    def _fields(self) -> Playback:
        if self._playback is None:
            raise InputError("This solution has histories only. Solve with fields=True.")
        return self._playback

    def _time(self, t: Moment) -> float:
        is_last = t is None or not self.steps
        return float(self.times[-1]) if is_last else self._timeline.number(t, "t")

    def _at(self, t: Moment) -> np.ndarray:
        playback = self._fields()
        if t is None:
            return playback.discretization.vector_of(self.u)
        return playback.at_time(t)[:, self._scenario]

    def _rows(self) -> Iterator[readable.Row]:
        is_reduced = self.basis and self.basis.space.is_reduced
        coarse = f"{self.coarse_dofs:,} coarse, " if is_reduced else ""
        yield "method", self.method
        yield "unknowns", f"{coarse}{self.fine_dofs:,} fine"
        steps = f"{self.steps:,} steps to t = {self.times[-1]:g}, " * bool(self.steps)
        yield "time scheme", steps + self.scheme
        if self.u is not None:
            yield "norms of u", f"L2 {self.l2_norm:.6g}, energy {self.energy_norm:.6g}"
        final = readable.final_values(self.probes, self.inflow, self.wells)
        final |= readable.ranges(self.range, self.probes)
        yield from readable.output_rows(final, vars(self.estimate) if self.estimate else {}, 6)
        if self.estimate:
            yield "estimated error", readable.worst_errors([vars(self.estimate)])
            yield from readable.other_errors([vars(self.estimate)], "compare_grid=True")
        yield "seconds", readable.stages(self.seconds)
        if self.folder:
            yield "results", str(self.folder)
        yield from (("warning", message) for message in self.warnings)


def exporter(module: str = "export") -> Any:
    """results/ builds on this folder, so it is loaded only when a file or a plot is wanted."""
    return import_module(f"..results.{module}", __package__)


def named_warnings(solutions: Mapping[str, Solution]) -> list[str]:
    """Each once. One that does not hold for all scenarios begins with its scenario's name."""
    shared = set.intersection(*(set(one.warnings) for one in solutions.values()))
    named = (
        message if message in shared and (len(solutions) > 1 or not name) else f"{name}: {message}"
        for name, one in solutions.items()
        for message in one.warnings
    )
    return list(dict.fromkeys(named))
