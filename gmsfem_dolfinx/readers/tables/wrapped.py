"""Rows that are wrapped over several lines, as Fortran programs and flopy write them."""

import math

import numpy as np

from ...errors import InputError

# Lines longer than this were not broken to fit a width.
_WIDEST = 50
# Rows of a field resemble their neighbors. Lines this much more alike are taken for neighbors.
_ALIKE = 0.6


def row_length(widths: np.ndarray) -> int | None:
    """The values in a row, if each row ends with a short line, as in 10, 10, 5, 10, 10, 5."""
    period = int(np.argmax(widths != widths[0])) + 1
    if period in (1, len(widths)) or len(widths) % period or widths[period - 1] > widths[0]:
        return None
    is_periodic = (widths.reshape(-1, period) == widths[:period]).all()
    return int(widths[:period].sum()) if is_periodic else None


def doubt_wrapping(
    matrix: np.ndarray, size: tuple[float, ...] | None, is_fixed_width: bool
) -> tuple[str, ...]:
    """Refuse or warn if full lines may be parts of longer rows.

    There are two signs of that: longer rows would give the domain square cells, and each line is
    more like the one a row further on than like the next.
    """
    lines, width = matrix.shape
    if width > _WIDEST or not np.isfinite(matrix).all() or not np.ptp(matrix):
        return ()
    levels = np.log(matrix) if matrix.min() > 0 else matrix

    def unlike(length: int) -> float:
        flat = levels.ravel()
        return float(abs(flat[length:] - flat[:-length]).mean())

    def choice(length: int) -> str:
        return (
            f"lines of {width} values may be parts of longer rows. Set shape = "
            f"[{length}, {matrix.size // length}] if they are, or shape = [{width}, {lines}] if "
            "each line is a row."
        )

    if size and len(size) == 2:
        square = math.sqrt(matrix.size * size[0] / size[1])
        length = round(square)
        fits = abs(square - length) < 1e-3 and width < length < matrix.size
        if fits and not matrix.size % length and (is_fixed_width or not length % width):
            is_likely = unlike(length) < _ALIKE * unlike(width)
            is_possible = unlike(width) > _ALIKE * unlike(length)
            if is_likely or (is_possible and is_fixed_width):
                raise InputError(f"its {choice(length)}")
            if is_possible:
                return (f"Its {choice(length)}",)
    lengths = [width * n for n in range(2, min(lines // 2, 100) + 1) if not lines % n]
    if is_fixed_width and lengths:
        best = min(lengths, key=unlike)
        if unlike(best) < _ALIKE * unlike(width):
            return (f"Its {choice(best)}",)
    return ()
