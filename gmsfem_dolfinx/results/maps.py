"""A saved field as a GeoTIFF, a netCDF file or a .vtu. Serial, and needs no DOLFINx."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem.time.timeline import Moment, Timeline
from ..readers.limits import extra
from .earlier import chosen_frame
from .folder import files
from .pictures.raster import sections
from .store.atomic import replacing
from .store.frames import is_steady, legend_of, open_frames

# Along each side of the map of a mesh that is no grid of boxes.
_PIXELS = 1000
_MESHIO_NAMES = {"quadrilateral": "quad", "tetrahedron": "tetra"}


@dataclass(frozen=True)
class Map:
    """Values at the middles of boxes, indexed [z, y, x], with NaN outside the active cells."""

    values: np.ndarray
    edges: list[np.ndarray]

    @property
    def is_even(self) -> bool:
        return all(np.ptp(np.diff(line)) <= 1e-6 * (line[1] - line[0]) for line in self.edges)


def export_field(
    folder: Path, path: Path, moment: Moment, is_change: bool, scenario: str | None
) -> list[str]:
    """Write u at a saved time, or its change since the start, and return any notes."""
    suffix, notes = path.suffix.lower(), []
    if suffix not in (".tif", ".tiff", ".nc", ".vtu"):
        raise InputError(f"{path} must end in .tif, .nc or .vtu.")
    number, frame = chosen_frame(folder, moment, scenario, "--time")
    files.check_writable(path.parent)
    with open_frames(folder / files.FRAMES) as file:
        u, name = file[f"u/{number}/{frame}"][:], "change" if is_change else "u"
        if is_change:
            if is_steady(file) or file["steps"][0]:
                cure = "A steady state has none" if is_steady(file) else "Put it in output.times"
                raise InputError(f"{folder} holds no field at the start. {cure}.")
            u -= file[f"u/{number}/0"][:]
        found = None if suffix == ".vtu" else on_boxes(file, u)
        if suffix != ".vtu" and not (found and (found.is_even or suffix == ".nc")):
            found = _resampled(file, u)
            notes.append(f"The field is interpolated at {_PIXELS} x {_PIXELS} pixels.")
        legend, about = legend_of(file), _about(file, frame)
        if found and not legend.get("crs"):
            notes.append("No input has named a coordinate system, so the file has none.")
        files.make(path.parent)
        with replacing(path) as temporary:
            if found is None:
                _write_vtu(temporary, file, {name: u})
            else:
                write = _write_netcdf if suffix == ".nc" else _write_geotiff
                write(temporary, found, name, legend, about)
    return notes


def on_boxes(file: Any, u: np.ndarray) -> Map | None:
    """The means over the cells, if those are the boxes of a grid."""
    lower, upper = file.attrs["lower"], file.attrs["upper"]
    cells, points = file["cells"][:], file["points"][:, : len(lower)]
    if file.attrs["cell_type"] not in ("quadrilateral", "hexahedron"):
        return None
    edges, index = [], []
    for x, low, high in zip(points.T, lower, upper, strict=True):
        line = np.unique(np.append(x, [low, high]))
        line = line[np.append(True, np.diff(line) > 1e-9 * (high - low) + 1e-14 * abs(high))]
        # Where whole rows are inactive, their edges are not among the points.
        steps = (line - low) / np.diff(line).min()
        if abs(steps - steps.round()).max() < 1e-4 and steps[-1] < 10 * len(cells) + 1e5:
            even = np.linspace(low, high, round(steps[-1]) + 1)
            line = even if np.ptp(np.ptp(x[cells], axis=1)) < 1e-4 * (even[1] - low) else line
        places = np.searchsorted((line[1:] + line[:-1]) / 2, x)[cells]
        if (np.ptp(places, axis=1) != 1).any():
            return None
        edges.append(line)
        index.append(places.min(axis=1))
    values = np.full([len(line) - 1 for line in edges[::-1]], np.nan)
    values[tuple(index[::-1])] = u[cells].mean(axis=1)
    return Map(values, edges)


def _resampled(file: Any, u: np.ndarray) -> Map:
    if len(file.attrs["lower"]) == 3:
        raise InputError("Its cells are not equal boxes, so only a .vtu can hold it in 3D.")
    [section] = sections(file, _PIXELS)
    edges = [np.linspace(a, b, _PIXELS + 1) for a, b in np.reshape(section.extent, (2, 2))]
    return Map(section.of_nodes(u), edges)


def _about(file: Any, frame: int) -> dict[str, str]:
    if is_steady(file):
        return {}
    time = file["times"][frame]
    dates = Timeline.from_attributes(file.attrs).dates(np.array([time]))
    return {"time": f"{time:.12g}"} | ({} if dates is None else {"date": str(dates[0])})


def _write_geotiff(
    path: Path, found: Map, name: str, legend: dict[str, Any], about: dict[str, str]
) -> None:
    rasterio, (x, y, *_) = extra("rasterio", "a GeoTIFF"), found.edges
    bands = found.values.reshape(-1, len(y) - 1, len(x) - 1)[:, ::-1]
    keys = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    widths = np.ptp(x) / keys["width"], np.ptp(y) / keys["height"]
    transform = rasterio.Affine(widths[0], 0, x[0], 0, -widths[1], y[-1])
    style = {"dtype": "float64", "nodata": np.nan, "compress": "deflate"}
    with rasterio.open(
        path, "w", "GTiff", crs=legend.get("crs") or None, transform=transform, **keys, **style
    ) as file:
        file.write(bands)
        file.update_tags(**about)
        layers = [f"{name}, layer {k + 1}" for k in range(len(bands))]
        file.descriptions = layers if layers[1:] else [name]
        file.units = [legend.get("units", {}).get("u", "")] * len(bands)


def _write_netcdf(
    path: Path, found: Map, name: str, legend: dict[str, Any], about: dict[str, str]
) -> None:
    from scipy.io import netcdf_file

    def described(item: Any, **texts: str | None) -> None:
        for key, text in texts.items():
            if text:
                setattr(item, key, text.encode())

    units, axes = legend.get("units", {}), "xyz"[: len(found.edges)]
    with netcdf_file(path, "w", version=2) as file:
        described(file, Conventions="CF-1.8", **about)
        file.createDimension("ends", 2)
        for axis, line in zip(axes, found.edges, strict=True):
            file.createDimension(axis, len(line) - 1)
            ends = np.column_stack([line[:-1], line[1:]])
            file.createVariable(f"{axis}_bounds", "d", (axis, "ends"))[:] = ends
            (centres := file.createVariable(axis, "d", (axis,)))[:] = ends.mean(axis=1)
            standard = f"projection_{axis}_coordinate" * (axis != "z")
            described(centres, axis=axis.upper(), bounds=f"{axis}_bounds", standard_name=standard)
            described(centres, units=units.get("length"))
        (field := file.createVariable(name, "d", tuple(axes[::-1])))[:] = found.values
        field._FillValue = np.float64(np.nan)  # noqa: SLF001
        described(field, units=units.get("u"))
        if system := legend.get("crs"):
            described(file.createVariable("crs", "i", ()), crs_wkt=system, spatial_ref=system)
            described(field, grid_mapping="crs")


def _write_vtu(path: Path, file: Any, fields: dict[str, np.ndarray]) -> None:
    import meshio

    kind = file.attrs["cell_type"]
    cells = [(_MESHIO_NAMES.get(kind, kind), file["cells"][:])]
    mesh = meshio.Mesh(file["points"][:], cells, fields, {"kappa": [file["kappa"][:]]})
    meshio.write(path, mesh, "vtu")
