"""How a run is done: its time grid and data, its basis and its scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..accuracy.estimate import Assessment
from ..accuracy.time_error import TimeError
from ..coarse.space import CoarseSpace
from ..parallel.clock import Clock
from ..stepping.schemes import Scheme
from .basis import Basis
from .discrete import DiscreteProblem


@dataclass(frozen=True)
class Plan:
    discrete: DiscreteProblem
    #: With any functions that were added to meet its tolerance. None for a plain fine solve.
    basis: Basis | None
    scheme: Scheme
    #: From this level on, the tolerance also holds against the energy at each level.
    first_level: int
    clock: Clock
    notes: list[str]
    #: Whether the basis was held to its tolerance.
    is_enriched: bool
    #: What was found on the way: the errors, and this rank's rows of the states of all levels.
    assessment: Assessment | None = None
    states: np.ndarray | None = None
    time_errors: list[TimeError] | None = None
    warnings: Sequence[str] = ()

    @property
    def coarse(self) -> CoarseSpace | None:
        """None if the run takes its steps on the fine grid."""
        return None if self.basis is None or self.method == "fine" else self.basis.space

    @property
    def method(self) -> str:
        return self.basis.method if self.basis else "fine"

    @property
    def first_probe_level(self) -> int:
        """From here on, the error of the time scheme in the probes counts."""
        return 1 if self.discrete.settings.accurate_from is None else self.first_level
