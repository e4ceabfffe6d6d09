"""VTK image data, through VTK's own reader."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..contents import Contents, Entry, Grid, Request, find_name
from ..limits import check_count
from ..places import by_affine_map

# Bits of the array vtkGhostType.
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32


def read(path: Path, request: Request) -> Contents:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    with _errors_raised():
        reader.UpdateInformation()
    extent = reader.GetOutputInformation(0).Get(Pipeline.WHOLE_EXTENT())
    points = [last - first + 1 for first, last in zip(extent[::2], extent[1::2], strict=True)]
    if min(points) < 1:
        raise InputError("the image is empty.")
    check_count(math.prod(points), "the image")
    with _errors_raised():
        reader.Update()
    image = reader.GetOutput()

    def arrays(data: Any) -> dict[str, np.ndarray]:
        found = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
        return {a.GetName(): vtk_to_numpy(a).copy() for a in found if a is not None}

    on_cells, on_points = arrays(image.GetCellData()), arrays(image.GetPointData())
    use_points = not on_cells
    if request.name is not None and (on_cells or on_points):
        use_points = find_name(request.name, on_cells | on_points) not in on_cells
    dims = tuple(points[::-1] if use_points else (max(n - 1, 1) for n in points[::-1]))
    arrays_used = on_points if use_points else on_cells
    ghosts = arrays_used.pop("vtkGhostType", np.zeros(1, np.uint8))
    is_hidden = (ghosts & (_HIDDEN_POINT if use_points else _HIDDEN_CELL)) != 0
    is_hidden = is_hidden | (arrays_used.pop("vtkValidPointMask", np.ones(1)) == 0)
    entries = {}
    for name, array in arrays_used.items():
        for i, component in enumerate(array.reshape(len(array), -1).T):
            values = np.ma.masked_where(np.broadcast_to(is_hidden, len(array)), component)
            entries[f"{name}[{i}]" if array.ndim > 1 else name] = Entry.of(values.reshape(dims))

    notes = ("Each point of the image is taken as the centre of a cell.",) * use_points
    direction = np.reshape(image.GetDirectionMatrix().GetData(), (3, 3))
    is_flat = np.array(points) == 1
    steps = direction * np.where(is_flat, 1, image.GetSpacing())
    for axis in np.flatnonzero(is_flat):
        steps[:, axis] = np.eye(3)[axis] * (abs(image.GetSpacing()[axis]) or 1)
    origin = image.GetOrigin() + steps @ (np.array(extent[::2]) - use_points / 2)
    contents = Contents(entries, notes=notes)
    if not entries:
        return contents
    if (steps[is_flat][:, ~is_flat] != 0).any():
        return replace(contents, grid=Grid(flaws=("a plane that is tilted",)))
    # An image's origin is seldom a place on a map, so it is fitted to the domain like an array.
    return replace(by_affine_map(contents, origin, steps), is_on_map=False)


@contextmanager
def _errors_raised() -> Iterator[None]:
    """VTK prints its errors and carries on with arrays that it has not filled."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window, before = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(before)
        vtkLogger.SetStderrVerbosity(verbosity)
    output = window.GetOutput()
    output = output if isinstance(output, str) else output.decode(errors="replace")
    if "ERROR" in output:
        detail = re.search(r"\(0x\w+\): (.*)", output)
        cause = f" ({detail[1][:160].strip()})" if detail else ""
        raise InputError(f"it is damaged, cut short or not VTK image data{cause}.")
