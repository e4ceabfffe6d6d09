"""The time schemes that a user can name."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..errors import InputError, unknown

COUPLINGS = ("diagonal", "triangular", "symmetric")


class _Default(float):
    """Tells a default from the same number that a user has given."""


TIME_TOLERANCE: float = _Default(1e-3)


def _checked_blocks(blocks: Sequence[int]) -> tuple[int, ...]:
    if (
        np.ndim(blocks) != 1
        or not len(blocks)
        or not all(isinstance(n, Integral) and n >= 1 for n in blocks)
    ):
        raise InputError(f"A split is a list of positive mode counts, like [1, 5]; got {blocks}.")
    return tuple(int(n) for n in blocks)


@dataclass(frozen=True)
class Split:
    """The paper's three-level scheme, which solves blocks of modes independently.

    Args:
        blocks: modes per block, lowest first. The last block also takes any further modes.
        mu, sigma: the weights μ and σ. The default, half the number of blocks, is always stable.
        coupling: "diagonal", "triangular" (as the paper prints it; it can grow) or "symmetric"
            (a forward and a backward sweep; always stable, and has no weights).
        startup: backward Euler steps at the start.
        allow_unstable: run even if μ and σ fail the stability check.
    """

    blocks: Sequence[int]
    mu: float | None = None
    sigma: float | None = None
    coupling: str = "diagonal"
    startup: int = 1
    allow_unstable: bool = False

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


@dataclass(frozen=True)
class Corrected:
    """A split step, then conjugate gradients on the unsplit one until the tolerance holds.

    The diagonal blocks precondition, so the unsplit matrix is never factored. With no `blocks`,
    there are two of about equal size, or as many more as their factors need to fit in memory.
    """

    blocks: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.blocks is not None:
            object.__setattr__(self, "blocks", _checked_blocks(self.blocks))


#: "euler", "bdf2", "corrected", "auto", or one of the classes above.
type Scheme = str | Split | Corrected


def check_scheme(scheme: Scheme, modes: int | None) -> Scheme:
    """The scheme, with "corrected" as its class, if it fits a basis of so many fixed modes."""
    if scheme == "corrected":
        return Corrected()
    if scheme == "split":
        raise InputError("A split scheme needs its blocks: pass Split((1, 5)), for example.")
    if not isinstance(scheme, Split | Corrected):
        if scheme not in ("auto", "euler", "bdf2"):
            raise unknown("scheme", scheme, ("auto", "euler", "bdf2", "corrected"))
    elif modes is not None and scheme.blocks is not None and sum(scheme.blocks) != modes:
        raise InputError(
            f"The split {list(scheme.blocks)} adds up to {sum(scheme.blocks)}, but modes = {modes}."
        )
    return scheme


def describe(scheme: Scheme) -> str:
    if isinstance(scheme, str):
        return scheme
    blocks = "+".join(map(str, scheme.blocks or ()))
    return (
        f"split {blocks}, {scheme.coupling}" if isinstance(scheme, Split) else f"corrected {blocks}"
    )
