"""What decides a run, apart from its problem and its basis. It is checked before any work."""

from dataclasses import dataclass
from functools import cached_property

from ..errors import InputError, unknown
from ..parallel.options import Options, SolverOptions, parse_options
from ..stepping.grid import TimeGrid
from ..stepping.schemes import TIME_TOLERANCE, Scheme
from .saving import check_every

PLACEMENTS = ("auto", "whole", "blocks", "rows")


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    """The arguments of `solve` and `solve_scenarios`, which describe them."""

    end: float | None = None
    step: float | None = None
    scheme: Scheme = "auto"
    tolerance: float = TIME_TOLERANCE
    accurate_from: float | None = None
    placement: str = "auto"
    #: Off, a basis is used as it is: a restored state needs the very basis that it was saved with.
    enrich: bool = True
    petsc_options: Options = None
    every: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"The time tolerance must lie between 0 and 1: {self.tolerance}.")
        if self.placement not in PLACEMENTS:
            raise unknown("placement", self.placement, PLACEMENTS)
        if self.accurate_from is not None and not self.accurate_from >= 0:
            raise InputError(f"accurate_from must be a time within the run: {self.accurate_from}.")
        check_every(self.every)

    @cached_property
    def options(self) -> SolverOptions:
        return parse_options(self.petsc_options)

    def grid(self) -> TimeGrid:
        return TimeGrid(self.end, self.step, order=2 if self.scheme == "bdf2" else 1)
