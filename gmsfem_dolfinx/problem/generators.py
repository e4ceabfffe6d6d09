"""Seeded synthetic media.

Each generator takes `cells` = (nx, ny[, nz]) and returns one value per cell, indexed [z, y, x],
from exactly 1 to exactly `contrast`. Lengths are fractions of the domain's sides, so a seed gives
the same medium on every grid that resolves it.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..errors import InputError

MAX_COUNT = 100_000
_MARGIN = 0.04  # keeps channels and inclusions off the boundary


def channels(
    cells: Sequence[int],
    contrast: float = 1e4,
    seed: int = 0,
    *,
    count: int = 12,
    width: float = 0.01,
) -> np.ndarray:
    """`count` meandering channels along x, of value `contrast`, in a background of 1.

    A channel is connected through cell faces however coarse the grid, and has no cell on the
    boundary.
    """
    shape, random = _start(cells, contrast, seed)
    _check_integer("count", count, 1, MAX_COUNT)
    _check_length("width", width)
    if min(shape) < 3:
        raise InputError(f"Channels need 3 or more cells along each axis, not {list(cells)}.")
    inside = np.zeros(shape, dtype=bool)
    *across, nx = shape
    lanes, lane_width = _scatter(random, count, len(across))
    for lane in lanes:
        ends = _MARGIN + 0.2 * random.random(2) ** 2
        first, last = np.clip((nx * np.array([ends[0], 1 - ends[1]])).astype(int), 1, nx - 2)
        edges = np.arange(first, last + 2) / nx
        path = [centre + _meander(random, edges, min(0.45 * lane_width, 0.06)) for centre in lane]
        _draw_channel(inside[..., first : last + 1], path, width / 2)
    return _two_valued(inside, contrast, "width")


def inclusions(
    cells: Sequence[int],
    contrast: float = 1e4,
    seed: int = 0,
    *,
    count: int = 60,
    radius: float = 0.02,
) -> np.ndarray:
    """`count` discs or balls of value `contrast` in a background of 1.

    Their radii lie within 30% of `radius`, and each takes at least one cell. They overlap only
    where there is no room to keep them apart.
    """
    shape, random = _start(cells, contrast, seed)
    _check_integer("count", count, 1, MAX_COUNT)
    _check_length("radius", radius)
    inside = np.zeros(shape, dtype=bool)
    sites, spacing = _scatter(random, count, len(shape))
    for site in sites:
        size = radius * random.uniform(0.7, 1.3)
        centre = site + max(0.45 * spacing - size, 0.1 * spacing) * random.uniform(-1, 1, len(site))
        box = [_reach(c - size, c + size, n) for c, n in zip(centre, shape, strict=True)]
        offsets = [(i + 0.5) / n - c for i, n, c in zip(np.ix_(*box), shape, centre, strict=True)]
        inside[np.ix_(*box)] |= sum(offset**2 for offset in offsets) <= size**2
        inside[tuple((centre * shape).astype(int))] = True
    return _two_valued(inside, contrast, "radius")


def lognormal(
    cells: Sequence[int],
    contrast: float = 1e4,
    seed: int = 0,
    *,
    correlation: float | Sequence[float] = 0.05,
) -> np.ndarray:
    """A field whose logarithm is Gaussian, with correlation exp(-(distance / `correlation`)²).

    `correlation` is one length, or one per axis in the order x, y[, z].
    """
    shape, random = _start(cells, contrast, seed)
    lengths: Any = correlation if _is_list(correlation) else [correlation] * len(shape)
    if len(lengths) != len(shape):
        raise InputError(f"correlation must be one length or {len(shape)}, not {correlation!r}.")
    for length in lengths:
        _check_length("correlation", length)
    if math.prod(shape) == 1:
        raise InputError("A log-normal field needs more than one cell.")
    filters = [_smoothing(n, length) for n, length in zip(shape, lengths[::-1], strict=True)]
    field = random.standard_normal([matrix.shape[1] for matrix in filters])
    for matrix in filters:
        # Each pass smooths the first axis and moves it to the end.
        field = (matrix @ field.reshape(len(field), -1)).T.reshape(*field.shape[1:], -1)
    field -= field.min()
    field /= field.max()
    values = np.clip(np.exp(math.log(contrast) * field), 1.0, contrast, order="C")
    values[field == 1] = contrast  # exp(log(c)) is not always c
    return values


GENERATORS: dict[str, Callable[..., np.ndarray]] = {
    "channels": channels,
    "inclusions": inclusions,
    "lognormal": lognormal,
}


def _scatter(random: np.random.Generator, count: int, dim: int) -> tuple[np.ndarray, float]:
    """`count` random sites of the smallest lattice that has enough, and its spacing."""
    side = math.ceil(count ** (1 / dim) - 1e-9)
    spacing = (1 - 2 * _MARGIN) / side
    sites = np.unravel_index(random.permutation(side**dim)[:count], (side,) * dim)
    return _MARGIN + spacing * (np.column_stack(sites) + 0.5), spacing


def _meander(random: np.random.Generator, x: np.ndarray, amplitude: float) -> np.ndarray:
    """A smooth random curve within ± `amplitude`."""
    waves = random.uniform([0.4, 1.2, 2.8], [1.0, 2.4, 4.2])
    weights = random.uniform([0.5, 0.3, 0.05], [1.0, 0.8, 0.25])
    curves = np.sin(2 * np.pi * (np.outer(x, waves) + random.random(3)))
    return amplitude * curves @ weights / weights.sum()


def _reach(low: float, high: float, n: int, rim: int = 0) -> np.ndarray:
    """Those of an axis's n cells that meet [low, high], without `rim` cells at each end."""
    first, last = np.clip([int(low * n), int(high * n)], rim, n - 1 - rim)
    return np.arange(first, last + 1)


def _draw_channel(inside: np.ndarray, path: list[np.ndarray], radius: float) -> None:
    """Mark a tube around `path`, which gives each cross axis's coordinate at the cell edges."""
    across = inside.shape[:-1]
    box = [
        _reach(curve.min() - radius, curve.max() + radius, n, rim=1)
        for curve, n in zip(path, across, strict=True)
    ]
    squared_distance: Any = 0.0
    spine: Any = True
    for index, curve, n in zip(np.ix_(*box), path, across, strict=True):
        index = index[..., None]
        offset = (index + 0.5) / n - (curve[:-1] + curve[1:]) / 2
        squared_distance = squared_distance + offset**2
        # Adjacent columns both take the cell where the path crosses their common edge.
        crossing = np.clip((curve * n).astype(int), 1, n - 2)
        spine = spine & ((index - crossing[:-1]) * (index - crossing[1:]) <= 0)
    inside[np.ix_(*box)] |= spine | (squared_distance <= radius**2)


def _smoothing(n: int, length: float) -> csr_array:
    """Gaussian weights from white noise on a lattice to an axis's n cell centres.

    The lattice follows `length` and not the grid, unless the grid is too coarse to show it.
    """
    spacing = max(length / 2, 1 / n)
    centres = (np.arange(n)[:, None] + 0.5) / (n * spacing) - 0.5
    taps = np.rint(centres).astype(int) + np.arange(-4, 5)
    weights = np.exp(-2 * ((taps - centres) * spacing / max(length, 0.1 / n)) ** 2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    places = np.repeat(np.arange(n), 9), taps.ravel() + 5
    return csr_array((weights.ravel(), places), shape=(n, math.ceil(1 / spacing) + 10))


def _two_valued(inside: np.ndarray, contrast: float, size_name: str) -> np.ndarray:
    if inside.all():
        raise InputError(f"No background is left. Lower count or {size_name}, or add cells.")
    return np.where(inside, float(contrast), 1.0)


def _start(cells: Any, contrast: Any, seed: Any) -> tuple[tuple[int, ...], np.random.Generator]:
    """Check the arguments that all generators share; give the array's shape and the generator."""
    if not _is_list(cells) or len(cells) not in (2, 3):
        raise InputError(f"cells must be [nx, ny] or [nx, ny, nz], not {cells!r}.")
    for n in cells:
        _check_integer("Each of cells", n, 1)
    if not _is_number(contrast) or not 1 <= contrast < math.inf:
        raise InputError(f"contrast must be a finite number of 1 or more, not {contrast!r}.")
    _check_integer("seed", seed, 0)
    return tuple(int(n) for n in reversed(cells)), np.random.default_rng(seed)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_integer(name: str, value: Any, low: int, high: float = math.inf) -> None:
    if not (_is_number(value) and low <= value <= high and isinstance(value, Integral)):
        span = f"from {low} to {high}" if high < math.inf else f"of {low} or more"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def _check_length(name: str, value: Any) -> None:
    if not (_is_number(value) and 0 < value <= 1):
        raise InputError(
            f"{name} is a fraction of the domain, above 0 and at most 1, not {value!r}."
        )
