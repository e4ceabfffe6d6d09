"""Average a raster over cells of another size, so that totals are kept and a thin wall is too."""

import numpy as np
import scipy.ndimage
import scipy.sparse

from .placing import Edges

# An overlap below this share of a pixel or a cell comes from rounded coordinates.
_SLIVER = 0.01


class Averages:
    """Of fields on some `pixels`, over some `cells`. Both are boxes, and the pixels cover them."""

    def __init__(self, pixels: Edges, cells: Edges):
        self.pixels, self._shares = pixels, [*map(_shares, pixels, cells)]
        widths = [[np.diff(line).mean() for line in edges] for edges in (pixels, cells)]
        self._ratios = np.divide(widths[1], widths[0])

    @property
    def are_needed(self) -> bool:
        """Not if each cell lies within one pixel, or the pixels are only shifted."""
        is_cut = any(shares.nnz > shares.shape[0] for shares in self._shares)
        return is_cut and not np.allclose(self._ratios, 1, 1e-6)

    def has_pixels_of(self, other: "Averages") -> bool:
        pairs = zip(self.pixels, other.pixels, strict=True)
        return all(
            len(a) == len(b) and np.allclose(a, b, 0, _SLIVER * (a[1] - a[0])) for a, b in pairs
        )

    def _along(self, values: np.ndarray, axes: list[int]) -> np.ndarray:
        for axis in axes:
            moved = np.moveaxis(values, -1 - axis, 0)
            means = self._shares[axis] @ moved.reshape(len(moved), -1)
            values = np.moveaxis(means.reshape(-1, *moved.shape[1:]), 0, -1 - axis)
        return values

    def _all(self, values: np.ndarray) -> np.ndarray:
        return self._along(values.astype(float), [*range(values.ndim)])

    def mean(self, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Over the pixels that have data, and a weight if any in the cell has. Else it is NaN."""
        weights = (np.nan_to_num(weights) + 1e-100) * ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self._all(np.nan_to_num(values) * weights) / self._all(weights)

    def share(self, values: np.ndarray) -> np.ndarray:
        """How much of each cell has values other than 0."""
        return self._all(np.nan_to_num(values) != 0)

    def conductivities(self, kappa: np.ndarray) -> list[np.ndarray]:
        """For each axis, that of rows of pixels that exchange nothing within the cell.

        This is the lower bound of Cardwell and Parsons (1945). It is exact for layers. A cell is 0
        if it mostly lies outside the active pixels, or if a thin wall of inactive ones crosses it.
        """
        is_active = kappa != 0
        size = np.ceil(self._ratios[::-1]).astype(int) // 2 * 2 + 1
        # Beyond the raster all counts as inactive, so that a rim of such pixels is no wall.
        near = scipy.ndimage.maximum_filter(np.pad(is_active, np.outer(size, [1, 1])), size)
        counts = scipy.ndimage.minimum_filter(near, size)[tuple(slice(n, -n) for n in size)]
        resistance = np.divide(1, kappa, out=np.zeros(kappa.shape), where=is_active)
        found, axes = [], [*range(kappa.ndim)]
        for axis in axes:
            lengths, others = self._along(1.0 * counts, [axis]), axes[:axis] + axes[axis + 1 :]
            is_open = (lengths > 0) & (self._along(1.0 * (counts & ~is_active), [axis]) == 0)
            rows = np.divide(
                lengths, self._along(resistance, [axis]), out=0 * lengths, where=is_open
            )
            found.append(self._along(rows * lengths, others))
        share = self._all(counts)
        is_used = (share >= 0.5) & np.all([one != 0 for one in found], axis=0)
        return [np.divide(one, share, out=0 * one, where=is_used) for one in found]


def _shares(pixels: np.ndarray, cells: np.ndarray) -> scipy.sparse.csr_array:
    """Along one axis, how much of each cell lies in each pixel."""
    cuts = np.union1d(cells, pixels.clip(cells[0], cells[-1]))
    middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    cell, pixel = (np.searchsorted(line[1:-1], middles) for line in (cells, pixels))
    kept = lengths > _SLIVER * np.minimum(np.diff(cells)[cell], np.diff(pixels)[pixel])
    cell, pixel, lengths = cell[kept], pixel[kept], lengths[kept]
    shares = lengths / np.bincount(cell, lengths)[cell]
    return scipy.sparse.csr_array((shares, (cell, pixel)), (len(cells) - 1, len(pixels) - 1))
