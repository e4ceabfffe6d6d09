"""The variables of a netCDF or HDF5 file, with their attributes, in one form for both."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..contents import Shape
from ..limits import library, quiet_library
from . import hdf5

# What HDF5 and netCDF keep for their own use.
_INTERNAL = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS", "_Netcdf4")


@dataclass(frozen=True)
class Variable:
    shape: Shape
    #: The name of each axis, which is also that of its coordinates if the file has them; or "".
    dimensions: tuple[str, ...]
    #: Each is a text or an array of numbers.
    attributes: dict[str, Any]
    load: Callable[[], np.ndarray]

    def text(self, attribute: str) -> str:
        value = self.attributes.get(attribute)
        return value if isinstance(value, str) else ""

    def numbers(self, *attributes: str) -> list[Any]:
        """Those of all the named attributes. Some programs write them as text."""
        found: list[Any] = []
        for name in filter(self.attributes.__contains__, attributes):
            value = self.attributes[name]
            try:
                found += map(float, value.split()) if isinstance(value, str) else list(value)
            except ValueError:
                raise InputError(f"its attribute {name} is {value!r}, not a number.") from None
        return found

    def packing(self) -> tuple[float, float]:
        factor, offset = self.numbers("scale_factor"), self.numbers("add_offset")
        # Through text, 0.01 in single precision becomes 0.01 and not 0.00999999978.
        return float(str([*factor, 1][0])), float(str([*offset, 0][0]))

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        factor, offset = self.packing()
        return stored.astype(float) * factor + offset


def _plain(attributes: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in attributes:
        if name.startswith(_INTERNAL):
            continue
        value = np.ravel(attributes[name])
        if value.dtype.kind in "biuf":
            found[name] = value
        elif value.size == 1 and isinstance(text := value[0], str | bytes):
            found[name] = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
    return found


def of_hdf5(path: Path) -> dict[str, Variable]:
    variables = {}
    with library("an HDF5 or netCDF file"), hdf5.open_hdf5(path) as file:
        for name, entry in hdf5.datasets(path).items():
            item = file[name]
            if b"not a netCDF variable" in bytes(np.bytes_(item.attrs.get("NAME", ""))):
                continue
            dimensions = [axis[0].name[1:] if len(axis) else axis.label for axis in item.dims]
            own = (name,) if item.is_scale and item.ndim == 1 else tuple(dimensions)
            variables[name] = Variable(entry.dims, own, _plain(item.attrs), entry.load)
        for name, item in file.items():
            if getattr(item, "shape", None) == ():
                variables[name] = _described_only(item.attrs)
    return variables


def _described_only(attributes: Any) -> Variable:
    """One with no axes, such as a coordinate system, is there for its attributes."""
    return Variable((), (), _plain(attributes), partial(np.zeros, ()))


def of_classic(path: Path) -> dict[str, Variable]:
    from scipy.io import netcdf_file

    with quiet_library("a netCDF file"), netcdf_file(path) as file:
        found = {}
        for name, item in file.variables.items():
            if item.shape and item.data.dtype.kind in "iuf":
                attributes = _plain(vars(item)["_attributes"])
                load = partial(np.asarray, item.data.copy())
                found[name] = Variable(item.shape, item.dimensions, attributes, load)
            elif not item.shape:
                found[name] = _described_only(vars(item)["_attributes"])
        return found
