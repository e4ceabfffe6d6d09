"""What decides a basis, checked before any work."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from ..errors import InputError, unknown
from ..problem.geometry import Geometry

DEFAULT_TOLERANCE = 0.02
MOST_MODES = 200

# Fine cells along the edge of a default coarse cell, by dimension.
_CELLS_PER_COARSE = {2: 12, 3: 6}
_CHOICES = {
    "method": ("transient", "gmsfem", "global", "auto", "fine"),
    "weight": ("gradient", "kappa"),
    "partition": ("multiscale", "multilinear"),
}
_LOCAL_KEYS = ("coarse", "modes", "oversampling", "snapshots")
_SNAPSHOTS = {"gmsfem": ("harmonic", "randomized", "full"), "transient": ("local", "global")}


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

    @property
    def is_local(self) -> bool:
        """Whether the method starts from local functions."""
        return self.method in _SNAPSHOTS

    def resolved(self, geometry: Geometry) -> "BasisSettings":
        """These settings with every default filled in. Collective."""
        self._check()
        filled = replace(self, coarse=self._coarse_for(geometry))
        if self.modes is None and self.tolerance is None:
            filled = replace(filled, tolerance=DEFAULT_TOLERANCE)
        if not self.is_local:
            return filled
        if self.method == "gmsfem":
            filled = replace(
                filled,
                end=None,
                weight=self.weight or "gradient",
                partition=self.partition or "multiscale",
                snapshots=self.snapshots or ("harmonic" if geometry.dim == 2 else "randomized"),
            )
        filled = replace(filled, snapshots=filled.snapshots or "local")
        if self.oversampling is None:
            oversampled = filled.snapshots in ("local", "randomized") or (
                filled.snapshots == "global" and not self.modes
            )
            # A wide margin makes better modes, but with a tolerance residuals do that for less.
            margin = 0.5 if geometry.dim == 2 and self.modes else 0.3
            filled = replace(filled, oversampling=margin * oversampled)
        return filled

    def _check(self) -> None:
        for name, valid in _CHOICES.items():
            if getattr(self, name) not in (*valid, *[None] * (name != "method")):
                raise unknown(name, getattr(self, name), valid)
        local = [name for name in _LOCAL_KEYS if getattr(self, name) is not None]
        local += ["boundary_nodes"] * (not self.boundary_nodes)
        if local and not self.is_local:
            raise InputError(
                f"{local[0]} describes local functions, so it does not go with method = "
                f'"{self.method}". Leave it out, or set method = "transient".'
            )
        if self.snapshots not in (None, *_SNAPSHOTS.get(self.method, ())):
            raise unknown(f"{self.method} snapshots", self.snapshots, _SNAPSHOTS[self.method])
        if self.snapshots == "global" and self.end is None:
            raise InputError('snapshots = "global" needs an end time; the steady state has none.')
        if self.modes is not None and self.tolerance is not None:
            raise InputError("Give the basis either modes or a tolerance, not both.")
        if self.modes is not None and not (
            isinstance(self.modes, Integral) and 1 <= self.modes <= MOST_MODES
        ):
            raise InputError(f"modes must be a whole number from 1 to {MOST_MODES}: {self.modes}.")
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(f"The basis tolerance must lie between 0 and 1: {self.tolerance}.")
        if self.end is not None and not 0 < self.end < np.inf:
            raise InputError(f"end must be positive and finite: {self.end}.")
        if self.oversampling is not None and not 0 <= self.oversampling <= 2:
            raise InputError(f"oversampling must be 0 to 2 coarse cells: {self.oversampling}.")
        papers = [n for n in ("weight", "partition") if getattr(self, n) is not None]
        papers += ["orthonormalize"] * (not self.orthonormalize)
        if papers and self.method != "gmsfem":
            raise InputError(f'{papers[0]} is a choice within method = "gmsfem" only.')

    def _coarse_for(self, geometry: Geometry) -> tuple[int, ...]:
        dim, cells = geometry.dim, geometry.lattice
        if self.coarse is None:
            count = geometry.comm.allreduce(geometry.owned)
            if cells is None:
                cells = geometry.size * (count / geometry.size.prod()) ** (1 / dim)
            # Coarse cells grow slowly with the grid, which keeps the coarse system cheap.
            edge = _CELLS_PER_COARSE[dim] * np.clip((count / 5e4) ** (1 / 6), 0.8, 2 - dim / 4)
            return tuple(int(n) for n in np.maximum(np.rint(cells / edge), 1 + (cells >= 4)))
        coarse = tuple(np.atleast_1d(self.coarse).tolist())
        if len(coarse) != dim or not all(isinstance(n, int) and n >= 1 for n in coarse):
            raise InputError(f"coarse needs {dim} positive whole numbers; got {list(coarse)}.")
        if cells is not None and (np.array(coarse) > cells).any():
            raise InputError(f"coarse = {list(coarse)} is finer than the {cells.tolist()} cells.")
        if np.prod(coarse, dtype=object) > geometry.comm.allreduce(len(geometry.cells)):
            raise InputError(f"coarse = {list(coarse)} has more cells than the mesh.")
        return coarse
