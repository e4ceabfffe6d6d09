"""What decides a basis, checked before any work."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError, unknown

MOST_MODES = 200

# Fine cells along the edge of a default coarse cell, by dimension.
_CELLS_PER_COARSE = {2: 12, 3: 6}
PAPER_KEYS = "weight", "partition", "orthonormalize"
#: The keys that describe local functions.
LOCAL_KEYS = "coarse", "modes", "oversampling", "snapshots", "boundary_nodes", *PAPER_KEYS
_CHOICES = {"weight": ("gradient", "kappa"), "partition": ("multiscale", "multilinear")}


@dataclass(frozen=True)
class BasisSettings:
    """The arguments of `build_basis`, which describes them."""

    coarse: tuple[int, ...] | None = None
    modes: int | None = None
    tolerance: float | None = None
    method: str = "transient"
    end: float | None = None
    boundary_nodes: bool = True
    oversampling: float | None = None
    weight: str | None = None
    partition: str | None = None
    snapshots: str | None = None
    orthonormalize: bool = True

    @property
    def shift(self) -> float:
        """s in Â = A + s M."""
        return 2 / self.end if self.end else 0.0

    def check(self, snapshots: Sequence[str], own_keys: Sequence[str]) -> None:
        """For a method that has these kinds of `snapshots`, and that takes these keys."""
        for name, valid in _CHOICES.items():
            if getattr(self, name) not in (*valid, None):
                raise unknown(name, getattr(self, name), valid)
        default = BasisSettings()
        given = [key for key in LOCAL_KEYS if getattr(self, key) != getattr(default, key)]
        foreign = [key for key in given if key not in own_keys]
        if local := [key for key in foreign if key not in PAPER_KEYS]:
            raise InputError(
                f"{local[0]} describes local functions, so it does not go with method = "
                f'"{self.method}". Leave it out, or set method = "transient".'
            )
        if self.snapshots not in (None, *snapshots):
            raise unknown(f"{self.method} snapshots", self.snapshots, snapshots)
        if self.snapshots == "global" and self.end is None:
            raise InputError('snapshots = "global" needs an end time; the steady state has none.')
        if self.modes is not None and self.tolerance is not None:
            raise InputError("Give the basis either modes or a tolerance, not both.")
        is_count = isinstance(self.modes, Integral) and 1 <= self.modes <= MOST_MODES
        if self.modes is not None and not is_count:
            raise InputError(f"modes must be a whole number from 1 to {MOST_MODES}: {self.modes}.")
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(f"The basis tolerance must lie between 0 and 1: {self.tolerance}.")
        if self.end is not None and not 0 < self.end < np.inf:
            raise InputError(f"end must be positive and finite: {self.end}.")
        if self.oversampling is not None and not 0 <= self.oversampling <= 2:
            raise InputError(f"oversampling must be 0 to 2 coarse cells: {self.oversampling}.")
        if foreign:
            raise InputError(f'{foreign[0]} is a choice within method = "gmsfem" only.')

    def coarse_for(self, box: Any) -> tuple[int, ...]:
        """The coarse cells per axis, as given or else by default, in the domain's `Box`."""
        dim, cells, count = len(box.size), box.lattice, box.points
        if self.coarse is None:
            if cells is None:
                cells = box.size * (count / box.size.prod()) ** (1 / dim)
            # Coarse cells grow slowly with the grid, which keeps the coarse system cheap.
            edge = _CELLS_PER_COARSE[dim] * np.clip((count / 5e4) ** (1 / 6), 0.8, 2 - dim / 4)
            return tuple(int(n) for n in np.maximum(np.rint(cells / edge), 1 + (cells >= 4)))
        coarse = tuple(np.atleast_1d(self.coarse).tolist())
        if len(coarse) != dim or not all(isinstance(n, int) and n >= 1 for n in coarse):
            raise InputError(f"coarse needs {dim} positive whole numbers; got {list(coarse)}.")
        if cells is not None and (np.array(coarse) > cells).any():
            raise InputError(f"coarse = {list(coarse)} is finer than the {cells.tolist()} cells.")
        if np.prod(coarse, dtype=object) > box.elements:
            raise InputError(f"coarse = {list(coarse)} has more cells than the mesh.")
        return coarse


@dataclass(frozen=True)
class ParameterCoverage:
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
