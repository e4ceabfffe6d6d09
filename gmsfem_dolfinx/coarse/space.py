"""A basis as the solver sees it: its functions, their matrices, and how they were made."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ..basis.functions import Functions
from ..basis.global_functions import GlobalFunctions
from ..basis.local_functions import LocalFunctions
from ..basis.settings import BasisSettings
from ..errors import InputError
from ..fine.fingerprint import fingerprint
from ..fine.space import FineSpace
from ..parallel.clock import Clock
from .galerkin import Summand, bordered, local_summands


@dataclass(frozen=True)
class Served:
    """What a basis for many media was grown for, and how well it did on fresh samples."""

    #: The parameters' values in the medium that its matrices and its lifting belong to.
    home: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    #: The worst error in each norm, and the number of samples that were checked.
    errors: dict[str, float]
    checked: int

    def home_among(self, names: Collection[str]) -> dict[str, float]:
        return {name: value for name, value in self.home.items() if name in names}

    def outside(self, values: Mapping[str, float]) -> list[str]:
        """The parameters whose values lie outside their ranges, in words."""
        found = []
        for name, value in values.items():
            low, high = self.ranges.get(name) or (self.home.get(name, value),) * 2
            if not low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high):
                found.append(f"{name} = {value:g} is not within {low:g} to {high:g}")
        return found


class CoarseSpace:
    """The span of R, with this rank's summands of C and B. Building it is collective.

    Args:
        is_fine: the fine solve was chosen, so this stands for the fine space and has no functions.
        local_part: the summands among the local functions, if they are known.
    """

    def __init__(
        self,
        functions: Functions,
        settings: BasisSettings,
        clock: Clock,
        is_fine: bool = False,
        local_part: list[Summand] | None = None,
    ):
        self.functions, self.settings, self.fine = functions, settings, functions.space
        space, local, spanning = functions.space, functions.local, functions.spanning
        #: "transient" or "gmsfem" if it has local functions, and else "global" or "fine".
        self.method = settings.method if local else "fine" if is_fine else "global"
        self.size = space.comm.allreduce(int(space.free.sum())) if is_fine else functions.size
        shape = np.add(settings.coarse or (), 1)[::-1]
        #: Local functions per coarse node, indexed [z, y, x].
        self.counts = local.counts.reshape(shape) if local else np.zeros(shape, np.int64)
        with clock("offline"):
            matrices = [space.mass, space.stiffness]
            self.local_part = mass, stiffness = local_part or local_summands(functions, matrices)
            self.summands = [
                bordered(functions, mass, lambda values: space.M(values), spanning.mass),
                bordered(functions, stiffness, lambda values: space.A(values), spanning.stiffness),
            ]
        #: The range of parameters that it was grown for, if any.
        self.served: Served | None = None
        self.seconds = {stage: clock.seconds[stage] for stage in ("setup", "offline")}

    @classmethod
    def empty(
        cls, space: FineSpace, settings: BasisSettings, clock: Clock, is_fine: bool
    ) -> "CoarseSpace":
        return cls(Functions(None, GlobalFunctions.none(space)), settings, clock, is_fine)

    def with_local(self, local: LocalFunctions) -> "CoarseSpace":
        """The same global functions, with other local ones."""
        functions = Functions(local, self.functions.spanning)
        return CoarseSpace(functions, self.settings, Clock(**self.seconds))

    def with_global(self, spanning: GlobalFunctions) -> "CoarseSpace":
        """The same local functions, with other global ones."""
        functions, clock = Functions(self.functions.local, spanning), Clock(**self.seconds)
        return CoarseSpace(functions, self.settings, clock, local_part=self.local_part)

    def on(self, space: FineSpace) -> "CoarseSpace":
        """The same functions, with the matrices of another medium on the same nodes."""
        return CoarseSpace(self.functions.on(space), self.settings, Clock(**self.seconds))

    def as_fine(self) -> "CoarseSpace":
        return self.empty(self.fine, self.settings, Clock(**self.seconds), is_fine=True)

    def check_fits(self, space: FineSpace) -> None:
        """Refuse a fine space with other matrices."""
        if self.fine is space:
            return
        if self.fine.geometry.mesh is not space.geometry.mesh:
            raise InputError(
                "The basis is on another mesh object. Build it on this one, or save and load it."
            )
        before, now = fingerprint(self.fine), fingerprint(space)
        if changed := [name for name in now if before[name] != now[name]]:
            raise InputError(
                f"The basis was built for another {' and '.join(changed)}. Build a new one, or "
                "pass basis.updated(problem)."
            )
