"""Solve the small model of one sample, and read its outputs. Serial."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algebra.terms import times
from ..basis.krylov.lanczos import lanczos_states
from ..stepping.march import march, march_in_modes
from ..stepping.schemes import Scheme

# Up to this size, a model's eigenvectors cost less than its steps.
_DENSE = 150


def states_of(model: Any, scheme: Scheme, accuracy: float | None = None) -> np.ndarray:
    """The states of a model on `SerialMatrices`. With an `accuracy`, they may be off by that."""
    matrices, size, grid = model.matrices, model.matrices.rows, model.grid
    if accuracy and size > _DENSE and (z := lanczos_states(model, scheme, accuracy)) is not None:
        return z
    if grid.is_exact:
        return march(model, scheme)
    if size > _DENSE and (model.changes or 2 * matrices.C.nnz <= size**2 or size >= 5 * grid.steps):
        return march(model, scheme)
    blocks = [one[:size, :size].toarray() for one in (matrices.C, matrices.B, *matrices.parts)]
    y, modes = march_in_modes(grid, scheme, blocks, model.loads[0], model.changes, grid.shift)
    return times(y, modes.vectors.T)


@dataclass(frozen=True)
class Readings:
    """What a sample gives, under the names that a `Solution` has for it."""

    probes: dict[str, np.ndarray]
    wells: dict[str, dict[str, np.ndarray]]
    inflow: dict[str, np.ndarray]
    stored: np.ndarray
    source: np.ndarray
    l2_norm: float
    energy_norm: float

    @classmethod
    def of(cls, model: Any, z: np.ndarray) -> "Readings":
        """From the states of all levels."""
        outputs, products = model.outputs, model.lifting.products
        rows, (z, _, rates) = outputs.rows(model.space.restrict), model.grid.course(z)
        slopes = None if rates is None else (rows[outputs.derived] @ rates[:, 0].T).T[..., None]
        history = outputs.history((rows @ z[:, 0].T).T[..., None], slopes)
        u = model.lifting.known_at(len(z) - 1)[:, 0] + model.space.prolong(z[-1].T)[:, 0]
        whole = u + model.lifting.forcing.offset * products.constant
        squares = whole @ products.l2_product(whole), u @ products.energy_product(u)
        l2, energy = np.sqrt(np.abs(squares)).tolist()
        return cls(**history.of_scenario(0), l2_norm=l2, energy_norm=energy)

    def distance(self, other: "Readings") -> float:
        """The worst difference in any history, against the largest value of its kind."""
        pairs = zip(_kinds(self), _kinds(other), strict=True)
        sizes = [(abs(a - b).max(initial=0), abs(b).max(initial=0)) for a, b in pairs]
        return max(float(difference / (size + 1e-300)) for difference, size in sizes)


def _kinds(one: Readings) -> list[np.ndarray]:
    pressures = [well["pressure"] for well in one.wells.values() if "pressure" in well]
    # No step leads to level 0, so its flows are no property of the run.
    flows = [v[1:] for v in (*one.inflow.values(), *(well["rate"] for well in one.wells.values()))]
    flows.append(one.source[1:])
    levels = [values[1:] for values in (*one.probes.values(), *pressures)]
    return [np.array(levels), np.array(flows), np.array([one.l2_norm])]
