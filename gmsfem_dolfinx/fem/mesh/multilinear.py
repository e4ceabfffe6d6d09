"""Any cell or facet as the image of a unit box. A simplex is a box with some corners merged."""

from functools import cache
from itertools import product

import numpy as np


def box_corners(vertices: int, dim: int) -> list[int]:
    """For a shape of `dim` dimensions, its vertex at each corner of the box, first axis fastest."""
    return [k if vertices == 2**dim else k.bit_length() for k in range(2**dim)]


def grid_of(values: np.ndarray, dim: int) -> np.ndarray:
    """All rows of `dim` of the values, with the first column running fastest."""
    return np.array([*product(values, repeat=dim)])[:, ::-1]


@cache
def shape_functions(steps: tuple[float, ...], dim: int) -> tuple[np.ndarray, np.ndarray]:
    """On the grid of `steps`: values by [point, corner], and slopes by [axis, point, corner]."""
    points, corners = grid_of(np.array(steps), dim)[:, None], grid_of(np.arange(2), dim)
    factors = np.where(corners, points, 1 - points)
    signs = 2 * corners - 1
    slopes = [np.delete(factors, axis, 2).prod(axis=2) * signs[:, axis] for axis in range(dim)]
    return factors.prod(axis=2), np.array(slopes)


def normal_to(tangents: list[np.ndarray]) -> np.ndarray:
    """The normal to one tangent in 2D or two in 3D, as long as the length or area they span."""
    if len(tangents) == 1:
        return tangents[0][..., ::-1] * [1, -1]
    return np.cross(tangents[0], tangents[1])


def measures(slopes: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The size of the Jacobian by [box, point], for `corners` by [box, corner, coordinate]."""
    tangents, dim = [along @ corners for along in slopes], corners.shape[2]
    normal = normal_to(tangents[: dim - 1])
    if len(tangents) < dim:
        return np.linalg.norm(normal, axis=2)
    return abs(np.einsum("bpk,bpk->bp", normal, tangents[-1]))
