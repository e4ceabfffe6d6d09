"""From an array as a file stores it to one indexed [z, y, x]."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from .contents import Entry, Request, Shape


@dataclass(frozen=True)
class Arranged:
    array: np.ndarray
    sources: tuple[int, ...]  # for x, y[, z]: the file's axis, counted from its fastest
    #: The axes of `flip` that the file reverses by itself, and so are not reversed again.
    needless_flips: str = ""


def arrange(entry: Entry, request: Request) -> Arranged:
    """Shape, transpose, cut and flip. Sizes are checked before the array is loaded."""
    if entry.axes and not request.axes:
        # A file that names its axes cannot be transposed by mistake.
        request = replace(request, axes=entry.axes, expected_shape=None)
    dims = _file_dims(entry, request)
    kept = _named_axes(dims, request.axes)
    axes = request.axes or "zyx"[-len(kept) :]
    order = [kept[axes.index(axis)] for axis in "zyx"[-len(axes) :]]
    _check_shape(tuple(dims[i] for i in reversed(order)), dims, request)

    others = [i for i in range(len(dims)) if i not in order]
    array = entry.array().reshape(dims).transpose(others + order)[(0,) * len(others)]
    layer, flip = request.layer, request.flip
    layers = array.shape[0] if array.ndim == 3 else 1
    if layer is not None and not 1 <= layer <= layers:
        raise InputError(f"layer = {layer}, but the layers run from 1 to {layers}.")
    if array.ndim == 3 and (layer is not None or layers == 1):
        array, order = array[(layer or 1) - 1], order[1:]
    if "z" in flip and array.ndim == 2:
        raise InputError("`flip` names z, but the field is 2D, with axes x and y.")
    sources = tuple(len(dims) - 1 - i for i in reversed(order))
    own = {axis for axis, source in zip("xyz", sources, strict=False) if source in entry.backwards}
    array = np.flip(array, tuple(-1 - "xyz".index(axis) for axis in own | set(flip)))
    return Arranged(array, sources, "".join(axis for axis in flip if axis in own))


def stored_dims(shape: Shape, axes: str | None) -> Shape:
    """The dimensions, slowest first, of a file that holds `shape` in the order `axes`."""
    if axes is not None and len(axes) == len(shape):
        return tuple(shape["xyz".index(axis)] for axis in axes)
    return shape[::-1]


def _squeezed(shape: Shape) -> Shape:
    return tuple(n for n in shape if n != 1)


def _file_dims(entry: Entry, request: Request) -> Shape:
    if entry.size == 0:
        raise InputError("the array is empty.")
    if not entry.dims:
        raise InputError("it holds a single number, not a field.")
    shape = request.grid
    fits = shape is not None and math.prod(shape) == entry.size
    if len(entry.dims) > 1 and not (fits and len(_squeezed(entry.dims)) == 1):
        return entry.dims
    if shape is not None and fits:
        return stored_dims(shape, request.axes)
    if request.shape:
        raise InputError(
            f"it holds {entry.size:,} values, but shape = {list(request.shape)} "
            f"has {math.prod(request.shape):,} cells."
        )
    misfit = f", which do not fill the domain's {list(shape)} cells," if shape else ""
    raise InputError(
        f"it holds {entry.size:,} values{misfit} and does not say their grid. "
        "Give shape = [nx, ny] or [nx, ny, nz]."
    )


def _named_axes(dims: Shape, axes: str | None) -> list[int]:
    """The file's axes that `axes` refers to: all but any spare ones of length 1."""
    wanted = len(axes) if axes else min(len(dims), 3)
    kept = list(range(len(dims)))
    for i, n in enumerate(dims):
        if n == 1 and len(kept) > wanted:
            kept.remove(i)
    if len(kept) == wanted:
        return kept
    if axes:
        raise InputError(f'axes = "{axes}" names {wanted} axes, but the array is {list(dims)}.')
    raise InputError(f"the array is {list(dims)}, but a field has 2 or 3 axes.")


def _check_shape(found: Shape, dims: Shape, request: Request) -> None:
    wanted, layer = request.grid, request.layer
    if wanted is None or (*found, 1)[:3] == (*wanted, 1)[:3]:
        return
    if request.axes and len(request.axes) < len(wanted) and wanted == dims[::-1]:
        return  # `shape` describes the 3D file of which `axes` makes a section
    if layer is not None and found[:2] == wanted:
        return
    key = "shape =" if request.shape else "the domain's cells are"
    clash = f"its grid is {list(found)} (x first), but {key} {list(wanted)}."
    if request.axes is None:
        if len(wanted) == 2 and len(found) == 3 and _squeezed(found) == wanted:
            raise InputError(f'{clash} Set axes = "yx" to read it as a 2D section.')
        if len(wanted) == len(dims) and sorted(wanted) == sorted(dims):
            free = dict(zip("xyz", wanted, strict=False))
            axes = ""
            for n in dims:
                axes += next(a for a in free if free[a] == n and a not in axes)
            raise InputError(f'{clash} It looks transposed: if so, set axes = "{axes}".')
        if layer is not None and len(dims) == 3 and dims[:2] == wanted:
            raise InputError(f'{clash} It looks transposed: if so, set axes = "xyz".')
    if request.shape:
        raise InputError(f"{clash} Correct `shape` or `axes`, or leave `shape` out.")
