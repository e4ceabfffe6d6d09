"""Settle a case's grid from its keys, and from what its field files say of their cells."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...readers import FieldFile
from ...readers.places import IN_DEGREES, are_equal, box_widths
from ..messages import Messages
from ..schema import Domain


@dataclass(frozen=True)
class Box:
    """Equal cells, unless it has `spacing` or `corners`, which are those of `grid_mesh`."""

    size: tuple[float, ...]
    origin: tuple[float, ...]
    spacing: list[np.ndarray] | None = None
    corners: np.ndarray | None = None


def cells_of(domain: Domain) -> tuple[int, ...]:
    """The counts of cells, if the case gives them without any of its files."""
    lists = [len(widths) for widths in domain.spacing or () if isinstance(widths, list)]
    return tuple(domain.cells or (lists if len(lists) == len(domain.spacing or ()) else ()))


def settle_box(
    domain: Domain, cells: tuple[int, ...], files: dict[str, FieldFile], messages: Messages
) -> Box:
    """The grid that the case and its `files` describe. The file of kappa comes first."""
    if not cells:
        raise InputError("domain.cells is missing, and no field file gives the grid.")
    shaped = ((name, one) for name, one in files.items() if one.flaws or one.corners is not None)
    name, file = next(shaped, ("", FieldFile(np.empty(0))))
    own = None if file.corners is None else box_widths(file.corners)
    flaws = " and ".join(file.flaws)
    if domain.size or domain.spacing:
        if domain.size and own and not flaws and np.allclose([*map(sum, own)], domain.size, 1e-6):
            return _box(_cut(own, cells), domain.origin, domain.size)
        is_unequal = file.corners is not None and not (own and are_equal(own))
        if flaws or (domain.size and is_unequal):
            messages.warn(
                f"The grid in {name} has {flaws or 'cells that are not equal boxes'}. That is left "
                f"out, as the case gives domain.{'size' if domain.size else 'spacing'}, so flows "
                "can be far off."
            )
        return _box(_given_widths(domain, cells), domain.origin, domain.size)

    if flaws:
        raise InputError(
            f"The grid in {name} has {flaws}, which this solver cannot represent. To solve on a "
            "box of equal cells all the same, give domain.size."
        )
    if file.corners is not None:
        points = file.corners.reshape(-1, len(cells))
        size, origin = np.ptp(points, axis=0).tolist(), domain.origin or points.min(axis=0).tolist()
        axes = zip("xyz", origin, size, strict=False)
        ends = (f"{axis} from {low:g} to {low + length:g}" for axis, low, length in axes)
        messages.note(f"The cells have the shapes that {name} gives them, with {', '.join(ends)}.")
        if own:
            return _box(_cut(own, cells), origin, size)
        if file.values.shape[::-1] != cells:
            raise InputError(f"The grid in {name} gives the cells. To cut them, set domain.refine.")
        return Box(tuple(size), tuple(origin), None, file.corners)
    for file in files.values():
        if len(file.spacing or ()) == len(cells):
            size = (np.array(file.spacing) * file.values.shape[::-1]).tolist()
            return Box(tuple(size), tuple(domain.origin or file.origin or (0.0,) * len(cells)))
    why = [f" {name}: {IN_DEGREES}" for name, file in files.items() if IN_DEGREES in file.notes]
    raise InputError(
        f"domain.size is missing, and no field file gives the cells' size.{why[0] if why else ''}"
    )


def _given_widths(domain: Domain, cells: tuple[int, ...]) -> list[np.ndarray]:
    if len(domain.spacing or domain.size or ()) != len(cells):
        raise InputError(
            f"The grid has {list(cells)} cells, so the domain needs {len(cells)} axes."
        )
    given = domain.spacing or np.divide(domain.size or (), cells).tolist()
    axes = zip(given, cells, strict=True)
    lists = [np.full(n, widths) if np.isscalar(widths) else np.array(widths) for widths, n in axes]
    return _cut(lists, cells)


def _cut(widths: list[np.ndarray], cells: tuple[int, ...]) -> list[np.ndarray]:
    """With each width cut into as many as make up the `cells`."""
    if any(count % len(one) for one, count in zip(widths, cells, strict=False)):
        raise InputError(
            f"{list(cells)} cells do not fit the {[*map(len, widths)]} widths of the grid."
        )
    cuts = [count // len(one) for one, count in zip(widths, cells, strict=False)]
    return [np.repeat(one / cut, cut) for one, cut in zip(widths, cuts, strict=True)]


def _box(widths: list[np.ndarray], origin: list[float] | None, size: list[float] | None) -> Box:
    size, origin = size or [float(one.sum()) for one in widths], origin or [0.0] * len(widths)
    return Box(tuple(size), tuple(origin), None if are_equal(widths) else widths)
