"""Polygons, lines and points from GeoJSON, a shapefile or a GeoPackage, through pyogrio."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .compressed import first_bytes
from .contents import find_name, listed
from .limits import extra, quiet_library, reading
from .rasters.georeference import are_one_system

# GDAL has drivers that follow a file to other files or to servers, so each one is named.
_DRIVERS = {".geojson": "GeoJSON:", ".json": "GeoJSON:", ".gpkg": "", ".shp": ""}
_SIGNATURES = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a"}
_KIND = "a file of shapes"


@dataclass(frozen=True, eq=False)
class Shapes:
    #: Shapely's, in the file's order, and a number or a text for each.
    geometries: np.ndarray
    values: list[Any]
    #: The coordinate system, or "".
    system: str

    def in_system(self, system: str) -> "Shapes":
        """The same shapes on another map, if both systems are known."""
        if are_one_system(self.system, system):
            return self
        modules = "rasterio", "rasterio.warp", "shapely"
        rasterio, warp, shapely = (extra(module, _KIND) for module in modules)

        def moved(points: np.ndarray) -> np.ndarray:
            return np.transpose(warp.transform(self.system, system, *points.T))

        with quiet_library("in its coordinate system"), rasterio.Env(PROJ_NETWORK="OFF"):
            return replace(
                self, geometries=shapely.transform(self.geometries, moved), system=system
            )


def holds_shapes(path: Path) -> bool:
    return path.suffix.lower() in _DRIVERS


def read_shapes(path: Path, name: str | None, layer: int | None) -> Shapes:
    """Each has the value of its attribute `name`, or else 1. Layers count from 1."""
    with reading(path):
        pyogrio, shapely = (extra(module, _KIND) for module in ("pyogrio", "shapely"))
        suffix = path.suffix.lower()
        if not first_bytes(path, 16).startswith(_SIGNATURES.get(suffix, b"")):
            raise InputError(f"it is damaged, or no {suffix} file.")
        source = f"{_DRIVERS[suffix]}{path.resolve()}"
        with quiet_library(_KIND):
            layers = [one for one, kind in pyogrio.list_layers(source) if kind]
            if not (len(layers) == 1 if layer is None else layer <= len(layers)):
                raise InputError(
                    f"it has the layers {listed(layers)}. Choose one's number as `layer`."
                )
            about, _, encoded, columns = pyogrio.raw.read(
                source, layers[(layer or 1) - 1], force_2d=True
            )
            geometries = shapely.make_valid(shapely.from_wkb(encoded))
        values = [1.0] * len(geometries)
        if name is not None:
            attributes = list(about["fields"])
            values = columns[attributes.index(find_name(name, attributes, "attribute"))].tolist()
        for number, (geometry, value) in enumerate(zip(geometries, values, strict=True), 1):
            if geometry is None or value is None or value != value:
                raise InputError(f"its feature {number} has no {name if geometry else 'shape'}.")
        if not values:
            raise InputError("it holds no shapes.")
        is_beyond_degrees = (abs(shapely.total_bounds(geometries)) > [180, 90, 180, 90]).any()
        # GeoJSON that names no system is in degrees by its standard, but often is not.
        is_assumed = _DRIVERS[suffix] and about["crs"] in ("EPSG:4326", "EPSG:4979")
        return Shapes(
            geometries, values, "" if is_assumed and is_beyond_degrees else about["crs"] or ""
        )
