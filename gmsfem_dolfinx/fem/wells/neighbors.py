"""The resistance between wells that are so near that the grid cannot show how they feel each other.

A well of unit rate makes the fundamental solution G. The elements give the `local_solution` in its
place, which is too flat within a cell or two. A second well there feels the difference too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..mesh.points import Locator
from .index import Section, means_at

# A smaller share of a well's own resistance is below the error of that.
_FELT = 0.002


@dataclass(frozen=True)
class NearField:
    """The local solution `u` on a `tube` of cells, which is G from the distance `reach` on."""

    section: Section
    tube: Locator
    u: np.ndarray
    reach: float
    #: Of the well's cell, in the section.
    diameter: float

    def missing(self, points: np.ndarray, offsets: np.ndarray, radius: float) -> float:
        """G less u, as a mean over some points and the `offsets` from them."""
        if self.section.distance(points).min() >= self.reach:
            return 0.0
        tube = self.tube
        row = means_at(tube, points[None, :, None] + offsets, tube.cells, len(tube.x))
        with np.errstate(divide="ignore"):
            # Within either well's wall, the mean of G over that wall is constant.
            exact = np.minimum(self.section.potential(points), self.section.at_wall(radius, 0))
        return float(exact.mean() - (row @ self.u)[0] / row.sum()) if row.sum() else 0.0


@dataclass(frozen=True)
class Site:
    """Where a well is, piece by piece. Every rank holds all of it."""

    #: Indexed [piece, point, axis]; each piece's share of the rate; and where u is read from those.
    points: np.ndarray
    shares: np.ndarray
    offsets: np.ndarray
    #: With a radius: each piece's field, the factor of that for a unit rate, and the well's index.
    radius: float = 0.0
    fields: Sequence[NearField] = ()
    strengths: np.ndarray | None = None
    index: float = 0.0

    def resistance_to(self, other: "Site") -> float:
        """What a unit rate here adds to the pressure there, beyond what the elements give."""
        assert self.strengths is not None
        across, found = self.fields[0].section.across, 0.0
        along = np.eye(across.shape[1]) - across.T @ across
        middles = self.points.mean(axis=1)
        # The two Gauss points of a piece lie 1/√3 of its length apart.
        halves = np.linalg.norm(self.points[:, -1] - self.points[:, 0], axis=1) * 3**0.5 / 2
        for points, share in zip(other.points, other.shares, strict=True):
            beyond = np.linalg.norm((points.mean(axis=0) - middles) @ along, axis=1) - halves
            if beyond[beside := int(beyond.argmin())] <= 1e-6 * self.fields[beside].diameter:
                radius = max(self.radius, other.radius)
                missing = self.fields[beside].missing(points, other.offsets, radius)
                found += share * self.strengths[beside] * missing
        return found


def nearby_wells(sites: Mapping[str, Site]) -> dict[str, dict[str, float]]:
    """For each well with a radius, the resistance to each well nearby, times its own index."""
    boxes = np.array(
        [[f(one.points, axis=(0, 1)) for f in (np.min, np.max)] for one in sites.values()]
    )
    names, one_way = list(sites), {}
    for box, (name, site) in zip(boxes, sites.items(), strict=True):
        if site.fields:
            distinct = {id(one): one for one in site.fields}.values()
            reach = max(
                f.reach / np.linalg.svd(f.section.stretch, compute_uv=False).min() for f in distinct
            )
            gaps = np.maximum(boxes[:, 0] - box[1], box[0] - boxes[:, 1]).max(axis=1)
            near = (names[k] for k in np.flatnonzero(gaps < reach) if names[k] != name)
            one_way[name] = {other: site.resistance_to(sites[other]) for other in near}
    found: dict[str, dict[str, float]] = {name: {} for name in one_way}
    for name, resistances in one_way.items():
        for other, resistance in resistances.items():
            indices = [sites[name].index]
            if other in one_way:
                # The two ways differ where the rock does, and the better conductor decides.
                resistance = min(resistance, one_way[other].get(name, 0.0), key=abs)
                indices.append(sites[other].index)
            if abs(resistance) * max(indices) > _FELT:
                found[name][other] = resistance * indices[0]
    return found
