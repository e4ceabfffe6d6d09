"""Choose between the two ways to integrate a model exactly."""

import numpy as np

from ...algebra.modes import Modes
from ...model.fine_matrices import FineMatrices
from ...model.model import Model
from ...tolerances import EXACT, SERIES_SHARE
from ..stepper import Stepper
from .modal import ModalStepper
from .series import SeriesStepper, anchors_of

# No larger system is made dense. Beyond this size, a series only holds the time tolerance.
_LARGEST = 3000


def series_accuracy(model: Model, tolerance: float) -> float:
    """The error that integrating the model may leave. Collective."""
    matrices = model.matrices
    if isinstance(matrices, FineMatrices) or matrices.comm.allreduce(matrices.rows) > _LARGEST:
        return max(SERIES_SHARE * tolerance, EXACT)
    return EXACT


def _suits_modes(model: Model) -> bool:
    """Whether the eigenvectors of each B are likely to cost less than the series."""
    matrices, size = model.matrices, model.matrices.rows
    if isinstance(matrices, Modes) and not model.changes:
        return True
    if isinstance(matrices, FineMatrices) or matrices.comm.size > 1 or size > _LARGEST:
        return False
    states = len(np.unique(np.array(model.changes)[:, 1:], axis=1).T) if model.changes else 1
    anchors = len(np.unique(anchors_of(model)))
    return states * (3e-4 + 4e-10 * size**3) < anchors * 50 * (5e-5 + 1e-7 * size)


def exact_stepper(model: Model, tolerance: float) -> Stepper:
    if _suits_modes(model):
        return ModalStepper(model)
    return SeriesStepper(model, series_accuracy(model, tolerance))


def exact_states(model: Model) -> np.ndarray | None:
    """Those of all levels, if the model suits its eigenvectors."""
    if not _suits_modes(model):
        return None
    zero = model.zero()
    return np.concatenate([np.tile(zero, (1, 3, 1)), *ModalStepper(model).stretches(1, zero)])
