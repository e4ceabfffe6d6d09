"""Solve with the factor of `fronts.py`: two dense products for each front, in each direction.

The right-hand sides are the columns of x, whose count is a multiple of `LANES`.
"""

import numpy as np

from ...parallel.jit import kernel
from ...parallel.simd import LANES, copy_lanes, four, four_places, multiply_four

# For a front with more entries than this, BLAS makes up for the cost of its call.
_LARGE = 8000


@kernel("void(i8[:,::1],i8[::1],i8[::1],f8[::1],f8[:,::1])")
def forward(
    fronts: np.ndarray, ends: np.ndarray, borders: np.ndarray, factor: np.ndarray, x: np.ndarray
) -> None:
    """Multiply x by L⁻¹, in place."""
    width, used = x.shape[1], 0
    for front in range(len(fronts)):
        first, size = fronts[front, 1], fronts[front, 2] - fronts[front, 1]
        edge, count = ends[front], ends[front + 1] - ends[front]
        if size * (size + count) > _LARGE:
            kept = factor[used : used + size * (size + count)].reshape((size + count, size))
            mine = kept[:size] @ x[first : first + size]
            theirs = kept[size:] @ mine
            for lane in range(0, mine.size, LANES):
                copy_lanes(x, first * width + lane, mine, lane)
            for i in range(count):
                for k in range(width):
                    x[borders[edge + i], k] -= theirs[i, k]
        elif size:
            for lane in range(0, width, LANES):
                own = first * width + lane
                # A row of L⁻¹ needs only the rows above it, so these go from the bottom up.
                for i in range((size - 1) // 4 * 4, -1, -4):
                    starts, rows = (
                        four_places(used, four(i, size), size),
                        four_places(own, four(i, size), width),
                    )
                    multiply_four(
                        factor, starts, 1, min(i + 4, size), x, own, width, x, rows, False
                    )
                for i in range(edge, edge + count, 4):
                    j, k, m, n = some = four(i, edge + count)
                    starts = four_places(used + (size - edge) * size, some, size)
                    rows = four_places(
                        lane, (borders[j], borders[k], borders[m], borders[n]), width
                    )
                    multiply_four(factor, starts, 1, size, x, own, width, x, rows, True)
        used += size * (size + count)


@kernel("void(i8[:,::1],i8[::1],i8[::1],f8[::1],f8[:,::1])")
def backward(
    fronts: np.ndarray, ends: np.ndarray, borders: np.ndarray, factor: np.ndarray, x: np.ndarray
) -> None:
    """Multiply x by L⁻ᵀ, in place."""
    width, used = x.shape[1], len(factor)
    theirs = np.empty((np.diff(ends).max(), width))
    for front in range(len(fronts) - 1, -1, -1):
        first, size = fronts[front, 1], fronts[front, 2] - fronts[front, 1]
        edge, count = ends[front], ends[front + 1] - ends[front]
        used -= size * (size + count)
        for i in range(count):
            for lane in range(0, width, LANES):
                copy_lanes(theirs, i * width + lane, x, borders[edge + i] * width + lane)
        if size * (size + count) > _LARGE:
            kept = factor[used : used + size * (size + count)].reshape((size + count, size))
            mine = x[first : first + size]
            np.dot(kept[:size].T, mine - kept[size:].T @ theirs[:count], mine)
            continue
        for lane in range(0, width, LANES):
            own = first * width + lane
            for i in range(0, size, 4):
                starts, rows = (
                    four_places(used + size**2, four(i, size), 1),
                    four_places(own, four(i, size), width),
                )
                multiply_four(factor, starts, size, count, theirs, lane, width, x, rows, True)
            for i in range(0, size, 4):
                starts, rows = (
                    four_places(used + i * size, four(i, size), 1),
                    four_places(own, four(i, size), width),
                )
                multiply_four(
                    factor, starts, size, size - i, x, own + i * width, width, x, rows, False
                )


@kernel("void(f8[:,::1],i8[::1],f8[:,::1],b1)")
def exchange(rows: np.ndarray, places: np.ndarray, x: np.ndarray, is_forward: bool) -> None:
    """Copy entry i of each of some `rows` to the row `places`[i] of x, or else back."""
    # Each pass fills whole lines of the cache, and reads only a few rows.
    for first in range(0, len(rows), LANES):
        last = np.uint64(min(first + LANES, len(rows)))
        for i in range(np.uint64(len(places))):
            place = np.uint64(places[i])
            if is_forward:
                for k in range(np.uint64(first), np.uint64(first + LANES)):
                    x[place, k] = rows[k, i] if k < last else 0.0
            else:
                for k in range(np.uint64(first), last):
                    rows[k, i] = x[place, k]
