"""VTK image data, through VTK's own reader."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .contents import Contents, Entry, Request, find_name
from .limits import check_count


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
    entries = {}
    for name, array in (on_points if use_points else on_cells).items():
        if array.ndim == 1:
            entries[name] = Entry.of(array.reshape(dims))
            continue
        for i, component in enumerate(array.T):
            entries[f"{name}[{i}]"] = Entry.of(component.reshape(dims))

    notes = ["Each point of the image is taken as the centre of a cell."] if use_points else []
    direction = np.reshape(
        [image.GetDirectionMatrix().GetElement(*divmod(i, 3)) for i in range(9)], (3, 3)
    )
    spacing = image.GetSpacing()
    if np.any((direction != np.eye(3))[:, np.array(points) > 1]) or min(spacing) < 0:
        notes.append("The image is rotated or mirrored; its own axes are taken as x, y and z.")
    origin = tuple(
        corner + (first - use_points / 2) * width
        for corner, first, width in zip(image.GetOrigin(), extent[::2], spacing, strict=True)
    )
    return Contents(entries, spacing, origin, tuple(notes))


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
