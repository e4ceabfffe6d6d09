"""Sample and check the medium: κ, storage, and which cells take part."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .coefficients import IF_NO_DATA, Sampler, unmasked
from .conditions import Coefficient
from .geometry import Geometry


@dataclass(frozen=True)
class Medium:
    """Values on this rank's active cells."""

    #: Which of the geometry's cells are active.
    cells: np.ndarray
    #: One column if isotropic, one per axis, or a tensor's entries row by row.
    kappa: np.ndarray
    storage: np.ndarray


def mean_kappa(kappa: np.ndarray, dim: int) -> np.ndarray:
    """One number per cell: the mean over the axes."""
    return (kappa[:, :: dim + 1] if kappa.shape[1] == dim * dim else kappa).mean(axis=1)


def as_tensors(kappa: np.ndarray, dim: int) -> np.ndarray:
    """κ per cell as the entries of a tensor, row by row."""
    if kappa.shape[1] == dim * dim:
        return kappa
    tensors = np.zeros((len(kappa), dim * dim))
    tensors[:, :: dim + 1] = kappa
    return tensors


def kappa_columns(sampler: Sampler, kappa: Coefficient) -> np.ndarray:
    """κ on all of this rank's cells, in the columns of `Medium.kappa`. Collective."""
    dim = sampler.geometry.dim
    if isinstance(kappa, np.ndarray) and kappa.shape == (dim, dim):
        lattice = sampler.geometry.lattice
        if dim == 3:
            kappa = kappa.tolist()
        elif (lattice is None or tuple(lattice) != (2, 2)) and kappa[0, 1] == kappa[1, 0]:
            raise InputError(
                "A symmetric 2 x 2 array for kappa could be a tensor or a field. Pass a tensor as "
                "nested lists, or a field at the mesh's resolution."
            )
    if isinstance(kappa, list | tuple):
        rows = [row if isinstance(row, list | tuple) else [row] for row in kappa]
        if len(rows) != dim or {len(row) for row in rows} not in ({1}, {dim}):
            raise InputError(f"kappa needs one entry per axis, {dim} here, or {dim} rows of {dim}.")
        values = np.column_stack([sampler.on_cells("kappa", v) for row in rows for v in row])
    else:
        values = sampler.on_cells("kappa", kappa)
    columns = int(np.prod(values.shape[1:]))
    if columns not in (1, dim, dim * dim):
        raise InputError(f"kappa has {columns} components; it needs 1, {dim} or {dim * dim}.")
    return values.reshape(len(values), columns)


def scalar_field(sampler: Sampler, name: str, value: Coefficient) -> np.ndarray:
    values = sampler.on_cells(name, value)
    if np.prod(values.shape[1:]) != 1:
        raise InputError(f"{name} must be one number per cell.")
    return values.reshape(-1)


def _refuse(geometry: Geometry, bad: np.ndarray, name: str, values: np.ndarray, rule: str) -> None:
    """Name the first bad cell, the same one on any number of ranks."""
    count = geometry.comm.allreduce(int(bad.sum()))
    if not count:
        return

    def describe(cell: int) -> str:
        shown = ", ".join(f"{value:g}" for value in np.ravel(values[cell]))
        return f"{name} is {shown} in {geometry.describe_cell(cell)}"

    others = f", and in {count - 1} more" if count > 1 else ""
    raise InputError(f"{geometry.first_text(np.flatnonzero(bad), describe)}{others}. {rule}")


def sample_medium(
    sampler: Sampler, kappa: Coefficient, storage: Coefficient, active: Coefficient
) -> Medium:
    """Cells that are inactive, or whose κ is zero or masked, are left out. Collective."""
    geometry, dim = sampler.geometry, sampler.geometry.dim
    k, c = kappa_columns(sampler, unmasked(kappa, 0)), scalar_field(sampler, "storage", storage)
    flags = scalar_field(sampler, "active", 1.0 if active is None else unmasked(active, 0))
    if isinstance(active, np.ndarray):  # MODFLOW's IBOUND is negative where the head is fixed
        flags = np.where((flags > -99) & (flags % 1 == 0), abs(flags), flags)
    _refuse(geometry, ~(flags >= 0), "active", flags, "It must be zero or positive.")
    used = (flags != 0) & (k != 0).any(axis=1)

    rule = "It must be finite and not negative."
    marker = " If that marks a file's cells with no data, name it with the file's `nodata`."
    is_marker = ~np.isfinite(k) | ((k <= -99) & (k.shape[1] != dim * dim))
    _refuse(geometry, used & is_marker.any(axis=1), "kappa", k, rule + marker)
    _refuse(geometry, used & np.isnan(c), "storage", c, rule + IF_NO_DATA)
    _refuse(geometry, used & ~(np.isfinite(c) & (c >= 0)), "storage", c, rule)
    if k.shape[1] == dim * dim:
        tensor = np.where(used[:, None], k, 0).reshape(-1, dim, dim)
        skew = abs(tensor - tensor.transpose(0, 2, 1)).max(axis=(1, 2))
        bad = (skew > 1e-12 * abs(k).max(axis=1)) | (np.linalg.eigvalsh(tensor)[:, 0] <= 0)
        _refuse(geometry, used & bad, "kappa", k, "A tensor must be symmetric positive definite.")
    else:
        _refuse(geometry, used & (k < 0).any(axis=1), "kappa", k, rule)
        rule = "It must be zero along all axes (an inactive cell) or none: set a floor."
        _refuse(geometry, used & (k == 0).any(axis=1), "kappa", k, rule)

    if not geometry.comm.allreduce(int(used.sum())):
        raise InputError("No cell is active: every one has kappa = 0 or active = 0.")
    return Medium(np.flatnonzero(used), k[used], c[used])
