"""Integers for PETSc, which is mostly built with 32 bits for them."""

import numpy as np
from petsc4py import PETSc

from ..errors import RunError


def petsc_indices(indices: np.ndarray) -> np.ndarray:
    """The array in PETSc's type. A plain cast would wrap large entries around in silence."""
    if (largest := indices.max(initial=0)) > np.iinfo(PETSc.IntType).max:
        raise RunError(
            f"A matrix needs the index {largest:,}, which is too large for this PETSc. Use more "
            "ranks, or a PETSc that is built with 64-bit indices."
        )
    return indices.astype(PETSc.IntType, copy=False)
