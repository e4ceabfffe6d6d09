"""The multifrontal method (Duff and Reid, 1983) on one rank, with dense products throughout.

A front eliminates its own unknowns, and hands the Schur complement on its *border* to its parent.
It keeps L⁻¹ for its own unknowns, and below that the rows of L for its border.
"""

import numpy as np

from ...parallel.jit import kernel

_INDICES, _FRONTS, _BLOCK = "i8[::1]", "i8[:,::1]", "f8[:,::1]"
_ROWS = f"{_INDICES},{_INDICES}"


@kernel(f"UniTuple({_INDICES},2)({_ROWS},{_INDICES},{_INDICES},{_FRONTS})")
def borders_of(
    starts: np.ndarray,
    columns: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    fronts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The places of each front's border in ascending order, as the starts and columns of rows."""
    ends, found = np.zeros(len(fronts) + 1, np.int64), np.empty(4 * len(place), np.int64)
    seen, waiting, count = np.full(len(place), -1), [0][:0], 0
    for front, (low, own, high) in enumerate(fronts):
        if count + len(place) > len(found):
            found = np.concatenate((found, found))
        for row in order[own:high]:
            for column in columns[starts[row] : starts[row + 1]]:
                if place[column] >= high and seen[place[column]] != front:
                    found[count], seen[place[column]], count = place[column], front, count + 1
        while waiting and fronts[waiting[-1], 0] >= low:
            child = waiting.pop()
            for other in found[ends[child] : ends[child + 1]]:
                if other >= high and seen[other] != front:
                    found[count], seen[other], count = other, front, count + 1
        found[ends[front] : count].sort()
        ends[front + 1] = count
        waiting.append(front)
    return ends, found[:count].copy()


@kernel(f"void({_BLOCK},{_BLOCK})", fastmath={"reassoc", "contract"}, error_model="numpy")
def _inverse_factor(matrix: np.ndarray, found: np.ndarray) -> None:
    """Find L⁻¹ from the lower triangle of L Lᵀ. It is not finite if there is no such L."""
    size = len(matrix)
    # Each pass borders the inverse with a block of rows, so that most work is in dense products.
    for first in range(0, size, 32):
        last = min(first + 32, size)
        own, taken = np.empty((last - first, last - first)), np.zeros((last - first, last - first))
        before = np.empty((last - first, first))
        if first:
            known = found[:first, :first].copy()
            rows = matrix[first:last, :first].copy() @ known.T
            taken, before = rows @ rows.T, rows @ known
        inverse = np.zeros(own.shape)
        for i in range(len(own)):
            inverse[i, i] = 1.0
            for j in range(i + 1):
                total = matrix[first + i, first + j] - taken[i, j]
                for k in range(j):
                    total -= own[i, k] * own[j, k]
                own[i, j] = np.sqrt(total) if i == j else total / own[j, j]
                for k in range((j + 1) * (j < i)):
                    inverse[i, k] -= own[i, j] * inverse[j, k]
            for k in range(i + 1):
                inverse[i, k] /= own[i, i]
        before = inverse @ before
        for i in range(len(own)):
            for k in range(last):
                found[first + i, k] = -before[i, k] if k < first else inverse[i, k - first]


@kernel(f"{_BLOCK}({_ROWS},f8[::1],{_INDICES},{_INDICES},{_FRONTS},{_ROWS},f8[::1])")
def factor_fronts(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    fronts: np.ndarray,
    ends: np.ndarray,
    borders: np.ndarray,
    factor: np.ndarray,
) -> np.ndarray:
    """Fill a `factor` of zeros. The result is the lower triangle of the last Schur complement."""
    slot, waiting, used = np.empty(len(place), np.int64), [(0, np.empty((0, 0)))][:0], 0
    for front, (low, own, high) in enumerate(fronts):
        border, size = borders[ends[front] : ends[front + 1]], high - own
        for k in range(size + len(border)):
            slot[own + k if k < size else border[k - size]] = k
        panel, rest = np.zeros((size + len(border), size)), np.zeros((len(border), len(border)))
        for k, row in enumerate(order[own:high]):
            for entry in range(starts[row], starts[row + 1]):
                if place[columns[entry]] >= own + k:
                    panel[slot[place[columns[entry]]], k] += values[entry]
        while waiting and fronts[waiting[-1][0], 0] >= low:
            child, update = waiting.pop()
            slots = slot[borders[ends[child] : ends[child + 1]]]
            split = np.searchsorted(slots, size)
            for i in range(len(slots)):
                for j in range(min(i + 1, split)):
                    panel[slots[i], slots[j]] += update[i, j]
                for j in range(split, i + 1):
                    rest[slots[i] - size, slots[j] - size] += update[i, j]
        kept = factor[used : used + panel.size].reshape(panel.shape)
        if size:
            _inverse_factor(panel[:size], kept[:size])
        if size and len(border):
            below = np.dot(panel[size:], kept[:size].T, kept[size:])
            # Strips of rows leave out most of the upper triangle.
            for first in range(0, len(border), 128):
                last = min(first + 128, len(border))
                strip = below[first:last] @ below[:last].T
                for i in range(first, last):
                    for j in range(i + 1):
                        rest[i, j] -= strip[i - first, j]
        used += panel.size
        waiting.append((front, rest))
    return waiting[-1][1]
