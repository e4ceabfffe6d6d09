"""The methods that make a basis, and the table of their names.

A case file is checked against that table before PETSc is loaded, so they import their work late.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..errors import InputError, unknown
from ..tolerances import DEFAULT_TOLERANCE
from .settings import LOCAL_KEYS, PAPER_KEYS, BasisSettings

if TYPE_CHECKING:
    from ..model.discretization import Discretization
    from ..model.fine import FineModel
    from ..model.fine_matrices import ShiftedSolver
    from ..parallel.options import Options
    from .krylov.functions import Lack
    from .space import CoarseSpace
    from .workload import Workload

#: A longer history of coarse states, in numbers, is kept compressed.
LONGEST_HISTORY = 5e7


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
        self, discretization: "Discretization", settings: BasisSettings, options: "Options"
    ) -> "CoarseSpace":
        """The functions that can be made before a run is known."""
        from .space import CoarseSpace

        return CoarseSpace.of(discretization.operators)

    def start(
        self,
        model: "FineModel",
        space: "CoarseSpace",
        settings: BasisSettings,
        solver: Callable[[], "ShiftedSolver"],
    ) -> "CoarseSpace | None":
        """The functions that the rounds for a model start from, given those that are there."""
        return space

    def propose(self, space: Any, lack: "Lack") -> Any:
        """A larger space, which has what this one lacks."""
        return space.extended(lack)

    def cost(
        self, model: "FineModel", work: "Workload", space: "CoarseSpace", settings: BasisSettings
    ) -> float:
        """The likely seconds to meet the tolerance and take the steps. Infinite if it cannot."""
        return math.inf


class Fine(BasisMethod):
    """No basis: the steps are taken on the fine grid."""

    name, description, is_fine = "fine", "the fine solve", True

    def cost(self, model: "FineModel", work: "Workload", *_: Any) -> float:  # type: ignore[override]
        grid, forcing, matrices = model.grid, model.forcing, model.matrices
        numbers = grid.matrix_numbers(model.changes)
        changes = (
            numbers.max() if matrices.factors_kept > 1 else np.count_nonzero(np.diff(numbers[1:]))
        )
        shapes = sum(one.shapes.shape[1] for one in (forcing.sources, *forcing.side_loads.values()))
        refines = matrices.needs_refinement(grid.stencil[1, 0] / grid.lengths[1])
        return work.fine_solve(1 + int(changes), shapes, refines)


class Automatic(BasisMethod):
    """Stands for the cheapest method, until a run has chosen it."""

    name, compared = "auto", ("tolerance",)


class Global(BasisMethod):
    """Functions on the whole domain, from the residual. `krylov/space.py` describes them."""

    name, description, compared = "global", "global functions", ("tolerance", "method")

    def start(
        self,
        model: "FineModel",
        space: "CoarseSpace",
        settings: BasisSettings,
        solver: Callable[[], "ShiftedSolver"],
    ) -> "CoarseSpace":
        from .krylov.space import seed_functions

        if space.size:
            return space
        accuracy = 0.1 * (settings.tolerance or DEFAULT_TOLERANCE)
        return space.with_global(seed_functions(model, solver(), accuracy))

    def cost(self, model: "FineModel", work: "Workload", space: "CoarseSpace", *_: Any) -> float:  # type: ignore[override]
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
            is_wide = snapshots in ("local", "randomized") or (
                snapshots == "global" and not settings.modes
            )
            # A wide margin makes better modes, but with a tolerance residuals do that for less.
            margin = is_wide * (0.5 if len(box.size) == 2 and settings.modes else 0.3)
        return replace(settings, snapshots=snapshots, oversampling=margin)

    def local_spaces(self, *arguments: Any) -> list[Any]:
        """Those of some coarse nodes, with the arguments of `transient_spaces`."""
        from .local.build import transient_spaces

        return transient_spaces(*arguments)

    def build(
        self, discretization: "Discretization", settings: BasisSettings, options: "Options"
    ) -> "CoarseSpace":
        from ..algebra.linear import free_dropped
        from .local.build import region_for, require_room
        from .local.functions import LocalFunctions
        from .space import CoarseSpace

        require_room(operators := discretization.operators, settings)
        region = region_for(operators, settings)
        spaces = self.local_spaces(discretization, region, region.coarse_nodes, settings, options)
        free_dropped(operators.comm)
        if not (local := LocalFunctions(region, settings, spaces)).size:
            raise InputError(
                "The basis is empty: no coarse node has a free fine node. "
                "Use a finer mesh or coarse grid, or boundary_nodes = true."
            )
        return CoarseSpace.of(operators, local)

    def propose(self, space: Any, lack: "Lack") -> Any:
        from .local.localized import with_localized
        from .space import CoarseSpace

        if lack.spare is None or not lack.shapes.shape[1]:
            return super().propose(space, lack)
        return CoarseSpace(
            with_localized(space.local, lack.shapes, lack.shift, *lack.spare), space.spanning
        )


class Paper(Transient):
    """The local eigenfunctions of the paper. `local/paper.py` describes them."""

    name, own_keys, snapshots = "gmsfem", LOCAL_KEYS, ("harmonic", "randomized", "full")

    def resolved(self, settings: BasisSettings, box: Any) -> BasisSettings:
        filled = replace(
            settings,
            weight=settings.weight or "gradient",
            partition=settings.partition or "multiscale",
            snapshots=settings.snapshots or ("harmonic" if len(box.size) == 2 else "randomized"),
        )
        return replace(super().resolved(filled, box), end=None)

    def local_spaces(self, *arguments: Any) -> list[Any]:
        from .local.build import paper_spaces

        return paper_spaces(*arguments)


class Localized(Transient):
    """Local functions that start from χ alone, and are cut from samples of the error.

    No local solve grows with the width of their coarse cells, so those are twice the default.
    """

    def start(
        self, model: "FineModel", space: "CoarseSpace", settings: BasisSettings, *_: Any
    ) -> "CoarseSpace | None":  # type: ignore[override]
        """None if every coarse cell touches a Dirichlet side."""
        from .local.build import region_for, require_room
        from .local.localized import constants

        settings = replace(
            settings, method=self.name, coarse=self._wide(settings), oversampling=0.0,
            end=model.grid.duration or None, snapshots="local" if model.grid.steady else "global",
        )  # fmt: skip
        require_room(model.operators, settings)
        local = constants(region_for(model.operators, settings), settings)
        return space.of(model.operators, local) if local.size else None

    def cost(
        self, model: "FineModel", work: "Workload", space: "CoarseSpace", settings: BasisSettings
    ) -> float:
        shape = np.add(self._wide(settings), 1)
        is_kept = 20 * shape.prod() * work.samples < LONGEST_HISTORY
        suits = is_kept and not model.grid.steady and np.sort(shape)[-2] > 4
        return work.local_functions(tuple(shape)) if suits else math.inf

    @staticmethod
    def _wide(settings: BasisSettings) -> tuple[int, ...]:
        return tuple((count + 1) // 2 for count in settings.coarse or ())


FINE, AUTO, GLOBAL, TRANSIENT, LOCALIZED = Fine(), Automatic(), Global(), Transient(), Localized()
#: The methods that a user can name.
METHODS: dict[str, BasisMethod] = {
    one.name: one for one in (AUTO, GLOBAL, TRANSIENT, Paper(), FINE)
}


def method_of(settings: BasisSettings) -> BasisMethod:
    if not isinstance(settings.method, str) or settings.method not in METHODS:
        raise unknown("method", settings.method, METHODS)
    return METHODS[settings.method]
