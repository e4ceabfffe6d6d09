"""The methods that make a basis, and the table of their names.

A case file is checked against that table before PETSc is loaded, so they import their work late.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..errors import unknown
from ..tolerances import DEFAULT_TOLERANCE
from .settings import LOCAL_KEYS, PAPER_KEYS, BasisSettings

if TYPE_CHECKING:
    from ..model.discretization import Discretization
    from ..parallel.options import Options
    from .krylov.functions import Lack
    from .space import CoarseSpace
    from .workload import Workload

type Start = CoarseSpace | None


class BasisMethod(Protocol):
    """A way to make functions, and to add those that they lack. Every method is collective."""

    name: str
    #: What it makes, for messages.
    description: str = "local functions"
    #: Whether it starts from local functions, and whether it has none as it takes the fine grid.
    is_local: bool = False
    is_fine: bool = False
    #: The keys of local functions that it takes, and its kinds of snapshot.
    own_keys: Sequence[str] = ()
    snapshots: Sequence[str] = ()
    #: The settings in which a stored basis must agree to serve it. None means all.
    compared: Sequence[str] | None = None

    def resolved(self, settings: BasisSettings, box: Any) -> BasisSettings:
        """The settings, checked and with every default filled in. Not collective."""
        settings.check(self.snapshots, self.own_keys)
        tolerance = None if settings.modes else settings.tolerance or DEFAULT_TOLERANCE
        return replace(settings, coarse=settings.coarse_for(box), tolerance=tolerance)

    def build(
        self, source: Discretization, settings: BasisSettings, options: Options
    ) -> CoarseSpace:
        """The functions that can be made before a run is known."""
        from .space import CoarseSpace

        return CoarseSpace.of(source.operators)

    def start(self, work: Workload, space: CoarseSpace, settings: BasisSettings) -> Start:
        """The functions that the rounds of a run start from, given those that are there."""
        return space

    def propose(self, space: Any, lack: Lack) -> Any:
        """A larger space, which has what this one lacks."""
        return space.extended(lack)

    def cost(self, work: Workload, space: CoarseSpace, settings: BasisSettings) -> float:
        """The likely seconds to meet the tolerance and take the steps. Infinite if it cannot."""
        return math.inf


class Fine(BasisMethod):
    """No basis: the steps are taken on the fine grid."""

    name, description, is_fine = "fine", "the fine solve", True

    def cost(self, work: Workload, space: CoarseSpace, settings: BasisSettings) -> float:
        return work.fine_solve()


class Automatic(BasisMethod):
    """Stands for the cheapest method, until a run has chosen it."""

    name, compared = "auto", ("tolerance",)


class Global(BasisMethod):
    """Functions on the whole domain, from the residual. `krylov/space.py` describes them."""

    name, description, compared = "global", "global functions", ("tolerance", "method")

    def start(self, work: Workload, space: CoarseSpace, settings: BasisSettings) -> CoarseSpace:
        from .krylov.space import seed_functions

        if space.size:
            return space
        return space.with_global(seed_functions(work.model, work.solver(), 0.1 * work.tolerance))

    def cost(self, work: Workload, space: CoarseSpace, settings: BasisSettings) -> float:
        return work.global_functions(space.spanning.size)


class Transient(BasisMethod):
    """Local functions that know the time scale. `local/transient.py` describes them."""

    name, is_local = "transient", True
    own_keys: Sequence[str] = tuple(key for key in LOCAL_KEYS if key not in PAPER_KEYS)
    snapshots: Sequence[str] = "local", "global"

    def resolved(self, settings: BasisSettings, box: Any) -> BasisSettings:
        settings = super().resolved(settings, box)
        snapshots, margin = settings.snapshots or "local", settings.oversampling
        if margin is None:
            is_cut = snapshots == "global" and not settings.modes
            is_wide = is_cut or snapshots in ("local", "randomized")
            # A wide margin makes better modes, but with a tolerance residuals do that for less.
            margin = is_wide * (0.5 if len(box.size) == 2 and settings.modes else 0.3)
        return replace(settings, snapshots=snapshots, oversampling=margin)

    def builder(self, region: Any, settings: BasisSettings, eigen: Any, data: Callable) -> Any:
        """What makes the functions of each coarse node. `data` gives the run's loads or states."""
        from .local.transient import TransientBasis

        return TransientBasis(region, settings, data(), eigen)

    def matters(self, eigenvalues: np.ndarray, tolerance: float) -> np.ndarray:
        """The modes that a tolerance is likely to need. The rounds make up for any others."""
        return eigenvalues > (7 * tolerance) ** 2

    def build(
        self, source: Discretization, settings: BasisSettings, options: Options
    ) -> CoarseSpace:
        from .local.build import local_basis

        return local_basis(self, source, settings, options)

    def propose(self, space: Any, lack: Lack) -> Any:
        return space.extended(lack) if lack.spare is None else space.localized(lack)


class Paper(Transient):
    """The local eigenfunctions of the paper. `local/paper.py` describes them."""

    name, own_keys, snapshots = "gmsfem", LOCAL_KEYS, ("harmonic", "randomized", "full")

    def resolved(self, settings: BasisSettings, box: Any) -> BasisSettings:
        weight, partition = settings.weight or "gradient", settings.partition or "multiscale"
        snapshots = settings.snapshots or ("harmonic" if len(box.size) == 2 else "randomized")
        filled = replace(settings, weight=weight, partition=partition, snapshots=snapshots)
        return replace(super().resolved(filled, box), end=None)

    def builder(self, region: Any, settings: BasisSettings, eigen: Any, data: Callable) -> Any:
        from .local.condensed import Condenser
        from .local.paper import PaperBasis

        return PaperBasis(Condenser(region, settings), eigen)

    def matters(self, eigenvalues: np.ndarray, tolerance: float) -> np.ndarray:
        return eigenvalues < 0.1 * eigenvalues.max(initial=0) * (0.02 / tolerance)


class Localized(Transient):
    """Local functions on pieces of the domain, which are cut from samples of a run's error."""

    def start(self, work: Workload, space: CoarseSpace, settings: BasisSettings) -> CoarseSpace:
        from .local.build import region_for
        from .local.localized import pieces
        from .space import CoarseSpace

        settings, seeds = self.for_cutting(work, settings, work.pieces()), space.spanning
        if not seeds.size:
            work.solver(for_samples=True)
            seeds = GLOBAL.start(work, space, settings).spanning
        return CoarseSpace(pieces(region_for(work.model.operators, settings), settings), seeds)

    def for_cutting(
        self, work: Workload, settings: BasisSettings, coarse: Sequence[int]
    ) -> BasisSettings:
        """The settings of functions that are cut from fields, on these coarse cells."""
        grid = work.model.grid
        settings = replace(settings, method=self.name, coarse=tuple(coarse), oversampling=0.0)
        snapshots = "local" if grid.steady else "global"
        return replace(settings, end=grid.duration or None, snapshots=snapshots)

    def cost(self, work: Workload, space: CoarseSpace, settings: BasisSettings) -> float:
        return math.inf if work.model.grid.steady else work.functions_on_pieces()


FINE, AUTO, GLOBAL, TRANSIENT, LOCALIZED = Fine(), Automatic(), Global(), Transient(), Localized()
#: The methods that a user can name.
METHODS = {one.name: one for one in (AUTO, GLOBAL, TRANSIENT, Paper(), FINE)}


def method_of(settings: BasisSettings) -> BasisMethod:
    if not isinstance(settings.method, str) or settings.method not in METHODS:
        raise unknown("method", settings.method, METHODS)
    return METHODS[settings.method]
