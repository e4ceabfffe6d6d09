"""Parts of the domain that a case names: shapes from a GIS, and a region with a total source."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...readers.labels import Conversion
from ...readers.limits import extra
from ...readers.shapes import Shapes
from ..values import FileField

# A line that only grazes a cell runs through less than this share of its width.
_GRAZING = 1e-6


def numbers_of(entry: FileField, shapes: Shapes) -> np.ndarray:
    """The value of each shape, by the keys of a field."""
    keys, values = entry.reading_keys(), shapes.values
    if labels := keys.get("values"):
        texts = [one if isinstance(one, str) else f"{one:.15g}" for one in values]
        if missing := sorted(set(texts) - set(labels)):
            raise InputError(f"`values` has no entry for {missing[0]!r} of {entry.file}.")
        values = [labels[text] for text in texts]
    elif any(isinstance(one, str) for one in values):
        raise InputError(
            f"{entry.name} is text in {entry.file}. Give its `values`, as in {{ sand = 5 }}."
        )
    changes = {key: keys.get(key) for key in ("transform", "scale", "floor")}
    return Conversion(**changes).of(np.array(values, float))


def shapes_on_cells(name: str, shapes: Shapes, outside: float, mesh: Any) -> Any:
    """A cell is in a polygon that holds its middle, and on a line that runs through it. Collective.

    The shapes are seen from above, and later ones cover earlier ones.
    """
    from dolfinx import fem

    shapely = extra("shapely", "a file of shapes")
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, :2]
    function, middles = fem.Function(fem.functionspace(mesh, ("DG", 0))), corners.mean(axis=1)
    chosen, is_area = np.full(len(corners), -1), shapely.get_dimensions(shapes.geometries) == 2
    if is_area.any():
        shape, cell = shapely.STRtree(shapely.points(middles)).query(
            shapes.geometries[is_area], "intersects"
        )
        np.maximum.at(chosen, cell, np.flatnonzero(is_area)[shape])
    if not is_area.all():
        # A line along the edge between two cells is to count for only one of them.
        sizes = np.ptp(corners, axis=1)
        cells = shapely.convex_hull(
            shapely.multipoints(corners - (sizes * _GRAZING * [1, np.e])[:, None])
        )
        lines = shapes.geometries[~is_area]
        shape, cell = shapely.STRtree(cells).query(lines, "intersects")
        lengths = shapely.length(shapely.intersection(lines[shape], cells[cell]))
        is_point = shapely.get_dimensions(lines[shape]) == 0
        is_real = is_point | (lengths > 100 * _GRAZING * sizes[cell].max(axis=1))
        np.maximum.at(chosen, cell[is_real], np.flatnonzero(~is_area)[shape[is_real]])
    if not mesh.comm.allreduce(int((chosen >= 0).sum())):
        x, y, right, top = shapely.total_bounds(shapes.geometries)
        raise InputError(
            f"No shape of {name} lies on a cell. They have x from {x:.9g} to {right:.9g}, and y "
            f"from {y:.9g} to {top:.9g}."
        )
    values = np.append(shapes.values, outside)[chosen]
    function.x.array[function.function_space.dofmap.list[:, 0]] = values
    return function


def of_unit_total(name: str, where: Any, problem: Any) -> Any:
    """The source that is even where a field is not 0, and adds up to 1 there. Collective."""
    from dolfinx import fem

    from ...fem.space import fine_space
    from ...problem.medium import scalar_field

    space = fine_space(problem)
    is_in = np.nan_to_num(scalar_field(space.sampler, name, where)[space.medium.cells]) != 0
    if not (volume := space.comm.allreduce(space.unit_mass.totals()[is_in].sum())):
        raise InputError(f"{name} has no active cell.")
    function = fem.Function(fem.functionspace(problem.mesh, ("DG", 0)))
    function.x.array[function.function_space.dofmap.list[space.medium.cells[is_in], 0]] = 1 / volume
    function.x.scatter_forward()
    return function
