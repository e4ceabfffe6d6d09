"""The error of a well's index soon after its rate has changed.

The index is that of steady flow, so the pressure in the bore follows the rate at once. In truth the
rock between the bore and the nodes has to fill first. A time t after a change of rate, the pressure
is off by up to share / (1 + t / time) of what the index gives for that change.
"""

import numpy as np

from ..model.fine import FineModel
from ..model.outputs import History
from ..parallel.jit import kernel

# 1 / (1 + x) is about the sum of weight · exp(−x / length), while it is above a few percent.
_FADING = (0.45, 0.6), (0.42, 3.0), (0.13, 20.0)


def early_errors(
    model: FineModel, history: History, scenario: int, starts_steady: bool
) -> dict[str, np.ndarray]:
    """By well, that error as a share of its movement at each level."""
    found, lags = {}, {} if model.grid.steady else model.operators.well_lags
    for name, lag in ((name, lag) for name, lag in lags.items() if lag.time):
        well, own = model.forcing.well_data[name], history.wells[name]
        rates = own["rate"][:, scenario].copy()
        rates[0] *= starts_steady
        scale = abs(rates).max()
        if not well.is_held:
            moved = well.index * np.ptp(own["pressure"][:, scenario])
            scale = max(abs(rates - rates[0]).max(), moved)
        changes, steps = np.diff(rates, prepend=rates[0]), model.grid.lengths / lag.time
        pending = sum(w * _faded(changes, np.exp(-steps / length)) for w, length in _FADING)
        found[name] = lag.share * abs(pending) / max(scale, 1e-300)
    return found


@kernel("f8[::1](f8[::1],f8[::1])")
def _faded(changes: np.ndarray, left: np.ndarray) -> np.ndarray:
    """The sum of all changes so far, if each step leaves the share `left` of them."""
    sums = changes.copy()
    for level in range(1, len(sums)):
        sums[level] = left[level] * (sums[level - 1] + changes[level])
    return sums
