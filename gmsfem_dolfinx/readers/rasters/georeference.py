"""A raster's coordinate system, and what it means for the lengths on its map."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..contents import Contents, Footprint
from ..limits import extra
from ..places import IN_DEGREES
from ..text import text_of

# A projection may stretch lengths by this share without a warning. UTM does by up to 0.001.
_STRETCH = 0.01
_WHAT = "a coordinate system"


def system_beside(path: Path) -> str:
    """The text of a file's .prj, if it has one."""
    plain = path.with_name(path.name.removesuffix(".gz"))
    files = (plain.with_suffix(suffix) for suffix in (".prj", ".PRJ"))
    return next((text_of(file).strip() for file in files if file.is_file()), "")


def on_map(contents: Contents, system: str, is_in_degrees: bool = False) -> Contents:
    """Give placed contents their footprint in a coordinate `system`, which is WKT or empty."""
    is_in_degrees |= bool(re.match(r"GEOG|Projection\s+GEOG", system))
    footprint = _footprint(contents, system)
    if is_in_degrees:
        notes = (*contents.notes, IN_DEGREES)
        return Contents(
            contents.entries, notes=notes, warnings=contents.warnings, footprint=footprint
        )
    warnings = _stretching(footprint) if footprint and system else ()
    return replace(contents, footprint=footprint, warnings=(*contents.warnings, *warnings))


def _footprint(contents: Contents, system: str) -> Footprint | None:
    counts = np.array(next(iter(contents.entries.values())).dims[:-3:-1])
    if contents.grid.corners is not None:
        corners = contents.grid.corners[0, [0, 0, -1], [0, -1, 0], :2]
    elif contents.spacing and contents.origin and len(counts) == 2:
        sides = np.diag(counts * contents.spacing[:2])
        corners = np.vstack([np.zeros(2), sides]) + contents.origin[:2]
    else:
        return None
    # A raster that starts at 0 in no system has merely been saved with the defaults.
    is_placed = np.isfinite(corners).all() and (system or corners[0].any())
    return Footprint(corners, tuple(counts.tolist()), system) if is_placed else None


def _stretching(footprint: Footprint) -> tuple[str, ...]:
    """Compare short lines at the middle of the map with their lengths on the ground."""
    with suppress(Exception):  # without rasterio, or for a system that it does not know
        rasterio, warp = (extra(module, _WHAT) for module in ("rasterio", "rasterio.warp"))
        with rasterio.Env(PROJ_NETWORK="OFF"):
            system = rasterio.crs.CRS.from_user_input(footprint.system)
            points = footprint.corners[1:].mean(axis=0) + 10 * np.eye(3, 2, -1)
            degrees = warp.transform(system, "EPSG:4326", *points.T)
            ground = np.transpose(warp.transform("EPSG:4326", "EPSG:4978", *degrees, [0] * 3))
        ratios = 10 * system.linear_units_factor[1] / np.linalg.norm(ground[1:] - ground[0], axis=1)
        if abs((worst := ratios[abs(ratios - 1).argmax()]) - 1) > _STRETCH:
            return (
                f"Its projection makes lengths {worst:.3g} times as long as on the ground, and "
                f"areas {ratios.prod():.3g} times. Project it to a local system such as UTM, or "
                "give the true domain.size.",
            )
    return ()


def are_one_system(first: str, second: str) -> bool:
    """Whether nothing shows that they differ. One system can be written in many ways."""
    if not (first and second) or first == second:
        return True
    with suppress(Exception):
        rasterio = extra("rasterio", _WHAT)
        with rasterio.Env(PROJ_NETWORK="OFF"):
            one, other = map(rasterio.crs.CRS.from_user_input, (first, second))
            return bool(
                one == other
                or one.to_proj4() == other.to_proj4()
                or (one.to_epsg() or 0) == other.to_epsg()
            )
    return True
