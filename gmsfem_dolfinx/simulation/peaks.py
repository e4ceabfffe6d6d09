"""Probes that take the largest or the least u of a region.

Such a value is not linear in the state, so it is read from the fine field at every level. To the
rest of the solver, the probe is the region's mean.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..accuracy.scales import Assessment
from ..model.operators import Operators
from ..model.outputs import History
from ..parallel.collective import reduce_array
from ..tolerances import FAINT


class Peaks:
    """Their histories, in a run that has this field at its `start`. Every method is collective."""

    def __init__(self, operators: Operators, start: np.ndarray, steps: int):
        self._operators, self._start = operators, start
        #: Indexed [level, row, scenario]: each probe times its sign, then ±u and ±its change.
        self.largest = np.zeros((steps + 1, len(operators.peaks) + 4, start.shape[1]))
        self.read(0, start)

    def read(self, level: int, u: np.ndarray) -> None:
        operators = self._operators
        parts = [sign * u[operators.probes[name].indices] for name, sign in operators.peaks.items()]
        whole = u[operators.active], (u - self._start)[operators.active]
        parts += [sign * values for values in whole for sign in (1, -1)]
        own = np.array([part.max(axis=0, initial=-np.inf) for part in parts])
        self.largest[level] = reduce_array(operators.comm, own, MPI.MAX)

    def put_into(self, history: History) -> History:
        for row, (name, sign) in enumerate(self._operators.peaks.items()):
            values = sign * self.largest[: len(history.stored), row]
            history.probes[name] = history.outputs[f"probe:{name}"] = values
        return history

    def assessed(self, found: Assessment, is_steady: bool) -> Assessment:
        """A peak is off by no more than the worst node of its region."""
        operators, ends = self._operators, self.largest[int(is_steady) :, -4:].max(axis=0)
        spread = (
            ends[0] + ends[1] if is_steady else np.minimum(ends[0] + ends[1], ends[2] + ends[3])
        )
        movements, scaled = found.movements.copy(), found.total.outputs * found.movements
        errors = found.total.outputs.copy(), found.basis.outputs.copy()
        for row, name in enumerate(operators.peaks):
            k, nodes = [*operators.probes].index(name), operators.probes[name].indices
            worst = reduce_array(
                operators.comm, found.worst_error[nodes].max(0, initial=0), MPI.MAX
            )
            moves = spread if is_steady else abs(self.largest - self.largest[0])[:, row].max(axis=0)
            movements[k] = np.maximum(moves, FAINT * spread) + 1e-300
            errors[0][k] = errors[1][k] = np.maximum(worst * spread, scaled[k]) / movements[k]
        total, basis = (
            replace(found.total, outputs=errors[0]),
            replace(found.basis, outputs=errors[1]),
        )
        return replace(found, total=total, basis=basis, movements=movements)
