"""Order unknowns by nested dissection (George, 1973), with cuts along the axes."""

import numpy as np

from ...parallel.jit import kernel

# A piece this small is one dense block. Smaller ones would save entries, but cost more calls.
_LEAF = 16


@kernel("f8[:,::1](i8[::1],i8[::1],f8[:,::1])")
def _with_reach(starts: np.ndarray, columns: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Beside each unknown's coordinates, the largest ones of its neighbors among these."""
    count, dim = x.shape
    found = np.hstack((x, x))
    for row in range(count):
        for column in columns[starts[row] : starts[row + 1]]:
            for axis in range(dim * (column < count)):
                found[row, dim + axis] = max(found[row, dim + axis], x[column, axis])
    return found


@kernel("Tuple((i8,f8))(f8[:,::1])")
def _best_cut(places: np.ndarray) -> tuple[int, float]:
    """The axis and the place of a cut that parts them evenly by few unknowns, or −1 for none."""
    count, dim = len(places), places.shape[1] // 2
    best, best_axis, best_cut = np.inf, -1, 0.0
    for axis in range(dim):
        # The mean may be a line of nodes. Just beyond it, that line is what parts the others.
        cut = places[:, axis].mean() + 1e-6 * (places[:, dim + axis] - places[:, axis]).max()
        below = apart = 0
        for k in range(count):
            below += places[k, axis] < cut
            apart += places[k, dim + axis] < cut
        score = (below - apart + 1) / ((apart + 1) * max(count - below, 1))
        if 0 < below < count and score < best:
            best, best_axis, best_cut = score, axis, cut
    return best_axis, best_cut


@kernel("Tuple((i8[::1],i8[:,::1]))(i8[::1],i8[::1],f8[:,::1])")
def dissect(
    starts: np.ndarray, columns: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The order of the unknowns at `x`, whose rows are given; and the fronts, children first.

    A front is a row of three places in that order: where its piece begins, where its own unknowns
    begin, and where both end.
    """
    places, order, dim = _with_reach(starts, columns, x), np.arange(len(x)), x.shape[1]
    fronts, count, pieces = np.empty((len(x), 3), np.int64), 0, [(0, len(x))]
    while pieces:
        low, high = pieces.pop()
        axis, cut = _best_cut(places[low:high]) if high - low > _LEAF else (-1, 0.0)
        left, done, own = low, low, high if axis >= 0 else low
        # Sort the piece into its left part, its right part and the unknowns between them.
        while done < own:
            at, to = done, done
            if places[at, dim + axis] < cut:
                to, left = left, left + 1
            elif places[at, axis] < cut:
                to, own, done = own - 1, own - 1, done - 1
            done += 1
            order[at], order[to] = order[to], order[at]
            for k in range(2 * dim):
                places[at, k], places[to, k] = places[to, k], places[at, k]
        if own < high:
            fronts[count], count = (low, own, high), count + 1
        if axis >= 0:
            pieces.extend([(low, left), (left, own)])
    return order, fronts[:count][::-1].copy()
