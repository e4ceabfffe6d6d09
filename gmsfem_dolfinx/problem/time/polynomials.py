"""Cut a run into pieces on which its data are polynomials, as exact integration needs them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ..conditions import Table
from .histories import values_at

# The shares of a piece at which its polynomial is checked. It is worst at the start.
_CHECKED = np.array([1e-4, 0.2361, 0.618, 0.9])
# Data that need more pieces, or a smaller share of the run for one, are left to time steps.
_MOST_PIECES, _SHORTEST = 200_000, 1e-5
# Data that are this close to polynomials are taken to be such.
_ROUNDING = 1e-11


class Polynomials:
    """Some functions of time, each with its name and its values at many times within the run.

    Tables are polynomials between their rows, and need no such values.
    """

    def __init__(self, tables: Sequence[Table], others: Sequence[tuple[str, Any, Any, Any]]):
        self._others = others
        is_linear = any(one.interpolation == "linear" and np.ptp(one.values) for one in tables)
        self._fewest = 1 + bool(is_linear)

    def misfits(self, edges: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For each piece, the largest share of any data's range that its polynomial misses.

        That is the one through these `points`, which are shares of the piece.
        """
        starts, lengths, count = edges[:-1, None], np.diff(edges)[:, None], len(points)
        # Some data take their next value right at the end of a piece.
        own, found = (
            np.minimum(points, 1 - 1e-6),
            np.full(len(starts), 1.0 * (count < self._fewest)),
        )
        for name, history, looks, seen in self._others:
            times = starts + lengths * np.append(own, _CHECKED)
            try:
                values = values_at(name, history, times.ravel()).reshape(times.shape)
            except InputError:
                return found + np.inf
            if not (np.isfinite(values).all() and np.isfinite(seen).all()):
                return found + np.inf
            powers = np.linalg.solve(np.vander(own, increasing=True), values[:, :count].T).T
            missed = abs(powers @ np.vander(_CHECKED, count, True).T - values[:, count:]).max(
                axis=1
            )
            piece = np.clip(np.searchsorted(edges, looks) - 1, 0, len(starts) - 1)
            within = np.vander((looks - starts[piece, 0]) / lengths[piece, 0], count, True)
            np.maximum.at(missed, piece, abs((within * powers[piece]).sum(axis=1) - seen))
            spread = np.ptp(np.append(values, seen)) + 1e-3 * abs(values).max() + 1e-300
            found = np.maximum(found, missed / spread)
        return found

    def fitted(
        self, edges: np.ndarray, rules: Sequence[np.ndarray], accuracy: float
    ) -> tuple[int, np.ndarray] | None:
        """The points that a step needs, and the `edges` with as many more as the accuracy needs.

        Of the `rules`, which are sets of points, only the last is used on further edges.
        """
        for points in rules[:-1]:
            if self.misfits(edges, points).max() <= _ROUNDING:
                return len(points), edges
        while (is_off := self.misfits(edges, rules[-1]) > max(accuracy, _ROUNDING)).any():
            halves = np.diff(edges)[is_off] / 2
            if len(edges) > _MOST_PIECES or halves.min() < _SHORTEST * (edges[-1] - edges[0]):
                return None
            edges = np.union1d(edges, edges[:-1][is_off] + halves)
        return len(rules[-1]), edges
