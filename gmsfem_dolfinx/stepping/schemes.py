"""The time schemes, and all that the rest of the package may ask of one.

A case file is checked against these before PETSc is loaded, so they import their steppers late.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..algebra.time_grid import EULER_FORMULA, Formula
from ..errors import InputError, unknown
from .stepper import Stepper

if TYPE_CHECKING:
    from ..model.model import Model
    from ..model.space import Space

COUPLINGS = ("diagonal", "triangular", "symmetric")


class Scheme(Protocol):
    """A way to step a model in time. A class that derives from this gives `name` and `stepper`."""

    #: The power of the step with which its error falls.
    order: int = 1
    #: The equation that its states solve or, if it needs blocks, that they come close to.
    formula: Formula = EULER_FORMULA
    #: Whether it solves groups of modes apart, and so needs a basis.
    needs_blocks: bool = False
    needs_equal_steps: bool = False
    #: The modes in each of those groups, once they are settled.
    blocks: Sequence[int] | None = None

    @property
    def name(self) -> str: ...

    def stepper(self, model: "Model", tolerance: float) -> Stepper:
        """The `tolerance` is the distance from its formula that an iterating scheme may keep.

        All ranks call this. The steps may then be taken by those of the model's matrices alone.
        """

    def check(self, model: "Model") -> None:
        """Refuse a model that it cannot step. Collective."""
        return None

    def on(self, space: "Space") -> "Scheme":
        """The scheme with any choice settled that depends on the space."""
        return self

    def leap(self, model: "Model", team: Any) -> np.ndarray | None:
        """The states of all levels, if it can find them sooner than one by one.

        With a `team` of ranks that each hold a copy of the model, these may be only the first ones.
        """
        return None

    @property
    def blocks_at_once(self) -> int:
        """How many of its blocks can be solved side by side."""
        return len(self.blocks or (1,))

    @property
    def unsplit(self) -> "Scheme":
        """The scheme that solves its formula exactly."""
        return Implicit(self.formula) if self.needs_blocks else self

    def keys(self) -> dict[str, Any]:
        """Those of a case file that ask for it."""
        return {"scheme": self.name}


class Implicit(Scheme):
    """Solves the formula of the grid with one linear solve a step: backward Euler, or BDF2."""

    def __init__(self, formula: Formula):
        self.formula, self.order = formula, formula.steps

    @property
    def name(self) -> str:
        return ("euler", "bdf2")[self.order - 1]

    def stepper(self, model: "Model", tolerance: float) -> Stepper:
        from .implicit import ImplicitStepper

        return ImplicitStepper(model, model.grid.steps)

    def leap(self, model: "Model", team: Any) -> np.ndarray | None:
        from .implicit import states_of_modes
        from .stretches import states_of_stretches

        states = states_of_modes(model)
        return states_of_stretches(model, team) if states is None and team else states


class Exact(Implicit):
    """Integrates exactly, for data that are polynomials within each step. See `exact/`."""

    name = "exact"

    def stepper(self, model: "Model", tolerance: float) -> Stepper:
        from .exact.choice import exact_stepper

        return exact_stepper(model, tolerance)

    def leap(self, model: "Model", team: Any) -> np.ndarray | None:
        from .exact.choice import exact_states

        return exact_states(model)


def scheme_for(formula: Formula) -> Scheme:
    """The one that solves it with all unknowns at once."""
    return Exact(formula) if formula.points else Implicit(formula)


class _Automatic(Implicit):
    """Backward Euler. Splitting saves too little to pay for its correction while a factor fits."""

    name = "auto"

    def on(self, space: "Space") -> Scheme:
        return EULER if space.can_be_factored() else Corrected().on(space)


EULER, BDF2, AUTOMATIC = Implicit(EULER_FORMULA), Implicit(Formula(2)), _Automatic(EULER_FORMULA)


def _checked_blocks(blocks: Sequence[int]) -> tuple[int, ...]:
    is_list = np.ndim(blocks) == 1 and len(blocks)
    if not (is_list and all(isinstance(n, Integral) and n >= 1 for n in blocks)):
        raise InputError(f"A split is a list of positive mode counts, like [1, 5]; got {blocks}.")
    return tuple(int(n) for n in blocks)


@dataclass(frozen=True)
class Split(Scheme):
    """The three-level scheme of Efendiev, Pun and Vabishchevich (2021), which solves blocks apart.

    Args:
        blocks: modes per block, lowest first. The last block also takes any further modes.
        mu, sigma: the weights μ and σ. The default, half the number of blocks, is always stable.
        coupling: "diagonal", "triangular" (as the paper prints it; it can grow) or "symmetric"
            (a forward and a backward sweep; always stable, and has no weights).
        startup: backward Euler steps at the start.
        allow_unstable: run even if μ and σ fail the stability check.
    """

    blocks: Sequence[int] = field()
    mu: float | None = None
    sigma: float | None = None
    coupling: str = "diagonal"
    startup: int = 1
    allow_unstable: bool = False
    needs_blocks = needs_equal_steps = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "blocks", _checked_blocks(self.blocks))
        if self.coupling not in COUPLINGS:
            raise unknown("coupling", self.coupling, COUPLINGS)
        if not isinstance(self.startup, Integral) or self.startup < 1:
            raise InputError(f"startup must be a whole number, at least 1: {self.startup}.")
        for name in ("mu", "sigma"):
            value = getattr(self, name)
            if value is not None and self.coupling == "symmetric":
                raise InputError(f'coupling = "symmetric" has no {name}: leave it out.')
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"{name} must be positive and finite: {value}.")

    @property
    def weights(self) -> tuple[float, float]:
        """μ and σ as used."""
        default = 1.0 if self.coupling == "symmetric" else max(len(self.blocks) / 2, 1.0)
        return self.mu or default, self.sigma or default

    @property
    def name(self) -> str:
        return f"split {'+'.join(map(str, self.blocks))}, {self.coupling}"

    @property
    def blocks_at_once(self) -> int:
        return len(self.blocks) if self.coupling == "diagonal" else 1

    def keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {"scheme": "split", "split": self.blocks}
        keys |= {key: getattr(self, key) for key in ("coupling", "startup", "allow_unstable")}
        if self.coupling != "symmetric":
            keys["mu"], keys["sigma"] = self.weights
        return keys

    def check(self, model: "Model") -> None:
        from .split import check_stability

        if model.changes:
            raise InputError(
                "A plain split scheme needs constant matrices, but a transfer varies in time "
                'or a well opens or shuts. Use scheme = "corrected" or "auto".'
            )
        if self.coupling == "diagonal" and not self.allow_unstable:
            check_stability(model.matrices, self.blocks, self.weights, model.grid.lengths[0])

    def stepper(self, model: "Model", tolerance: float) -> Stepper:
        from .split import SplitStepper

        return SplitStepper(model, self)


@dataclass(frozen=True)
class Corrected(Scheme):
    """A split step, then conjugate gradients on the unsplit one until the tolerance holds.

    The diagonal blocks precondition, so the unsplit matrix is never factored. With no `blocks`,
    there are two of about equal size, or as many more as their factors need to fit in memory.
    """

    blocks: Sequence[int] | None = None
    needs_blocks = True

    def __post_init__(self) -> None:
        if self.blocks is not None:
            object.__setattr__(self, "blocks", _checked_blocks(self.blocks))

    @property
    def name(self) -> str:
        return f"corrected {'+'.join(map(str, self.blocks or ()))}"

    def keys(self) -> dict[str, Any]:
        return {"scheme": "corrected", "split": self.blocks}

    def on(self, space: "Space") -> Scheme:
        return self if self.blocks else Corrected(space.default_blocks())

    def stepper(self, model: "Model", tolerance: float) -> Stepper:
        from .corrected import CorrectedStepper

        return CorrectedStepper(model, self.blocks or (), tolerance)


#: The schemes that a word alone can name.
SCHEMES: dict[str, Scheme] = {
    "auto": AUTOMATIC,
    "euler": EULER,
    "bdf2": BDF2,
    # A run settles how many points in a step its data need.
    "exact": Exact(Formula(points=1)),
    "corrected": Corrected(),
}


def scheme_of(given: Scheme | str, modes: int | None = None) -> Scheme:
    """The scheme that a user has given or named, if it fits a basis of so many fixed modes."""
    if given == "split":
        raise InputError("A split scheme needs its blocks: pass Split((1, 5)), for example.")
    scheme: Any = SCHEMES.get(given) if isinstance(given, str) else given
    if Scheme not in type(scheme).__mro__:
        raise unknown("scheme", given, SCHEMES)
    if modes is not None and (blocks := scheme.blocks) and sum(blocks) != modes:
        raise InputError(f"The split {list(blocks)} adds up to {sum(blocks)}, but modes = {modes}.")
    return scheme
