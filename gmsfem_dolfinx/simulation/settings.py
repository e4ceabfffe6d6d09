"""What decides a run, apart from its problem and its basis. It is checked before any work."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..errors import InputError, unknown
from ..parallel.options import Options, SolverOptions, parse_options
from ..stepping.schemes import Scheme
from ..stepping.timing import Timing
from ..tolerances import TIME_TOLERANCE

PLACEMENTS = ("auto", "whole", "blocks", "rows")


@dataclass(frozen=True, kw_only=True)
class RunSettings(Timing):
    """The arguments of `solve` and `solve_scenarios`, which describe them."""

    scheme: Scheme | str = "auto"
    tolerance: float = TIME_TOLERANCE
    estimate: bool = True
    placement: str = "auto"
    #: Off, a basis is used as it is: a restored state needs the very basis that it was saved with.
    enrich: bool = True
    petsc_options: Options = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "RunSettings":
        """From those of a call's arguments that are settings."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    def __post_init__(self) -> None:
        self.check_keys()
        if not 0 < self.tolerance < 1:
            raise InputError(f"The time tolerance must lie between 0 and 1: {self.tolerance}.")
        if self.placement not in PLACEMENTS:
            raise unknown("placement", self.placement, PLACEMENTS)
        # Copies of the settings then share the record of which options were read.
        object.__setattr__(self, "petsc_options", parse_options(self.petsc_options))

    @property
    def options(self) -> SolverOptions:
        return parse_options(self.petsc_options)
