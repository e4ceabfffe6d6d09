"""What a solve returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from ..accuracy.norms import Scales
from ..errors import InputError, unknown
from ..fine.flux import cell_flux
from ..parallel.collective import reduce_array, warn
from ..problem.earlier import EarlierState
from ..problem.timeline import Moment, Timeline
from .basis import Basis
from .estimate import Estimate
from .playback import Playback
from .readable import (
    MOST_LISTED,
    NORMS,
    Row,
    as_html,
    as_text,
    final_wells,
    other_errors,
    stages,
    well_rows,
)


@dataclass(frozen=True, repr=False)
class Solution:
    """The state at the end time, and histories with one entry for each of `times`.

    The steady state has a single entry. Attributes are plain data, equal on all ranks. Methods
    are collective.
    """

    #: Zero in inactive cells. It and the norms are None if fields were switched off.
    u: dolfinx.fem.Function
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

    def at(self, t: Moment) -> dolfinx.fem.Function:
        """u at any time of the run. Between two time levels it is interpolated linearly."""
        return self._fields().space.function(self._at(t))

    def as_initial(self, t: Moment = None) -> EarlierState:
        """u at the time `t` or else at the end, as the `initial` of a problem on the same mesh."""
        timeline = replace(self._timeline, start=self._time(t))
        return EarlierState(
            self._fields().space.function(self._at(t)), timeline if self.steps else None
        )

    @property
    def dates(self) -> np.ndarray | None:
        """The date of each of `times`, if the problem has dates."""
        return self._timeline.dates(self.times)

    def flux(self, t: Moment = None) -> dolfinx.fem.Function:
        """−κ grad u at the centre of each cell, at the time `t` or else at the end."""
        return cell_flux(self._fields().space, self._at(t))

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
        return exporter().plot_solution(
            self, self._fields().space, self._at(t), self._time(t), kind
        )

    def errors(
        self, reference: "Solution", norms: Sequence[str] = ("l2", "energy")
    ) -> dict[str, float]:
        """The relative distances from another solution at the end time. Collective.

        `norms` may also hold "max": the worst node, as a share of the reference's range.
        """
        if self.u is None or reference.u is None:
            raise InputError("Errors need fields; solve with fields=True.")
        space = self._fields().space
        if reference.u.function_space.mesh is not space.geometry.mesh:
            raise InputError("The two solutions are on different meshes.")
        mine, theirs = (space.vector_of(one.u)[:, None] for one in (self, reference))
        active = theirs[space.valence > 0]
        found = -active.min(initial=np.inf), active.max(initial=-np.inf)
        low, high, worst = reduce_array(
            space.comm, np.array([*found, abs(mine - theirs).max(initial=0)]), MPI.MAX
        )
        middle = np.array([high - low]) / 2
        bounds = np.array([[-low], [high]]) - middle
        l2, energy = space.norms(theirs)
        scales = Scales.of(space, l2[None], energy[None], bounds, middle, np.zeros(1))
        l2, energy = space.norms(mine - theirs)
        errors = {
            "l2": l2 / scales.l2,
            "energy": energy / scales.energy,
            "max": worst / scales.range,
        }
        for name in set(norms) - set(errors):
            raise unknown("norm", name, errors)
        return {name: float(errors[name][0]) for name in norms}

    def _fields(self) -> Playback:
        if self._playback is None:
            raise InputError("This solution has histories only. Solve with fields=True.")
        return self._playback

    def _time(self, t: Moment) -> float:
        return (
            float(self.times[-1]) if t is None or not self.steps else self._timeline.number(t, "t")
        )

    def _at(self, t: Moment) -> np.ndarray:
        playback = self._fields()
        if t is None:
            return playback.space.vector_of(self.u)
        return playback.at_time(t)[:, self._scenario]

    def __repr__(self) -> str:
        return as_text("Solution", self._rows())

    def _repr_html_(self) -> str:
        return as_html("Solution", self._rows())

    def _rows(self) -> Iterator[Row]:
        coarse = f"{self.coarse_dofs:,} coarse, " if self.method != "fine" else ""
        yield "method", self.method
        yield "unknowns", f"{coarse}{self.fine_dofs:,} fine"
        steps = f"{self.steps:,} steps to t = {self.times[-1]:g}, " * bool(self.steps)
        yield "time scheme", steps + self.scheme
        if self.u is not None:
            yield "norms of u", f"L2 {self.l2_norm:.6g}, energy {self.energy_norm:.6g}"
        for label, histories in (("u at", self.probes), ("inflow at", self.inflow)):
            for name, values in list(histories.items())[:MOST_LISTED]:
                yield f"{label} {name}", f"{values[-1]:.6g}"
        yield from well_rows(final_wells(self.wells))
        if self.estimate:
            errors = (f"{label} {getattr(self.estimate, n):.2e}" for n, label in NORMS.items())
            yield "estimated error", ", ".join(errors)
            yield from other_errors([vars(self.estimate)], "compare_grid=True")
        yield "seconds", stages(self.seconds)
        if self.folder:
            yield "results", str(self.folder)
        yield from (("warning", message) for message in self.warnings)


def exporter(module: str = "export") -> Any:
    """results/ builds on this folder, so it is loaded only when a file or a plot is wanted."""
    return import_module(f"..results.{module}", __package__)


def warn_of(comm: MPI.Comm, solutions: Mapping[str, Solution]) -> None:
    for message in named_warnings(solutions):
        warn(comm, message)


def named_warnings(solutions: Mapping[str, Solution]) -> list[str]:
    """Each once. One that does not hold for all scenarios begins with its scenario's name."""
    shared = set.intersection(*(set(one.warnings) for one in solutions.values()))
    named = (
        message if message in shared and (len(solutions) > 1 or not name) else f"{name}: {message}"
        for name, one in solutions.items()
        for message in one.warnings
    )
    return list(dict.fromkeys(named))
