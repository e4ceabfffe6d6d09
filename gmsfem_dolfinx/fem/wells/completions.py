"""Put wells and probes into the cells.

A well with a radius gets a completion in each cell that it crosses, with a row U_c that averages u
along it and an index WI_c. `model/wells.py` has the equations that use them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ...errors import InputError
from ...model.wells import Lag
from ...parallel.collective import gather_rows, reduce_array
from ...problem.conditions import Well
from ...problem.medium import as_tensors, mean_kappa
from ...problem.structure import Structure
from ..mesh.nodes import Nodes
from ..mesh.points import Locator
from .index import SPHERE, Section, directions_across, local_solution, means_at
from .neighbors import NearField, Site

# κ is averaged over points around the well, at this share of a cell's width. Those that lie outside
# the domain count as 0, so that a well in a corner drains only its own sector.
_AROUND = 0.02
# A side that is nearer than this, but not on the well, puts its pressure off by over 2%.
_BESIDE = 0.22
# The local problem reaches this many cell diameters from the well. More changes r₀ by under 1%.
_REACH = 2.0
# The least ln(r₀ / radius) at which the value on the well's axis is used, and the least of all.
_THIN, _RESOLVED = 0.1, 0.002
# Soon after a change of rate Q, the pressure is off by up to this much of Q / (κ · length), and for
# this much of storage · diameter² / κ. They fit the errors against Theis (1935) anywhere in a cell.
_EARLY_ERROR, _EARLY_TIME = 0.29, 0.025


@dataclass(frozen=True)
class Bore:
    """The completions of a well with a radius. Every rank holds them all."""

    #: U, with a column for each node of all ranks.
    means: scipy.sparse.csr_array
    #: WI.
    indices: np.ndarray
    #: Whether much of it runs close beside a side, whose echo the index leaves out.
    is_beside_side: bool
    #: Each WI is the conductance of κ at the points `around` its completion, times its length,
    #: over a resistance that depends on the skin, the cell's shape and the anisotropy.
    around: np.ndarray
    across: np.ndarray
    lengths: np.ndarray
    conductances: np.ndarray
    lag: Lag


def conductances(across: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """The geometric mean of each tensor over the directions `across` a well."""
    return np.linalg.det(across @ tensors @ across.T) ** (1 / len(across))


class Placer:
    """Puts points and wells into the active cells. Every method is collective."""

    def __init__(self, problem: Structure, nodes: Nodes):
        self.nodes, self.medium, self.monotone = nodes, problem.medium, problem.monotone
        self.geometry = geometry = problem.geometry
        active, self.comm = problem.medium.cells, geometry.comm
        cells, keys = geometry.cells[active], geometry.keys[active]
        self.locator = Locator(geometry, self.comm, geometry.x, cells, keys)
        self._dofs = nodes.dofs[nodes.cells]

    def probe(self, label: str, at: Sequence[float]) -> scipy.sparse.csr_array:
        """The row over the owned nodes that interpolates at a point."""
        point = np.asarray(at, float)
        return self._row(self._pieces(label, point, point)[2], np.ones(1))

    def well(self, well: Well) -> tuple[scipy.sparse.csr_array, Bore | None, Site]:
        """The row over the owned nodes that shares out a unit rate, any completions, and where."""
        start = np.asarray(well.at, float)
        end = start if well.to is None else np.asarray(well.to, float)
        points, lengths, means = self._pieces(f"Well {well.name!r}", start, end)
        if well.radius is not None:
            bore, site = _Completions(self, well, end - start, points, lengths).bore()
            return self._row(bore.means, bore.indices), bore, site
        if well.share == "kappa":
            kappa = self.over_points(points, mean_kappa(self.medium.kappa, len(start)))
            lengths = lengths * kappa
        return (
            self._row(means, lengths),
            None,
            Site(points, lengths / lengths.sum(), 0 * start[None]),
        )

    def means(self, points: np.ndarray) -> scipy.sparse.csr_array:
        return means_at(self.locator, points, self._dofs, self.nodes.window.total)

    def over_points(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each points[k], the mean of the active cells' `values` there, with 0 outside them."""
        rows, cells, _ = self.locator.locate(points.reshape(-1, points.shape[-1]))
        total = np.zeros((len(points), *values.shape[1:]))
        np.add.at(total, rows // points.shape[1], values[cells])
        return reduce_array(self.comm, total) / points.shape[1]

    def _pieces(
        self, label: str, start: np.ndarray, end: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, scipy.sparse.csr_array]:
        """The pieces that lie in active cells: their Gauss points, lengths and means."""
        points, lengths = self.locator.pieces(start, end)
        means = self.means(points)
        if len(found := np.flatnonzero(means.sum(axis=1) > 0.9)):
            return points[found], lengths[found], means[found]
        ends = zip(self.geometry.lower, self.geometry.upper, strict=True)
        box = " x ".join(f"[{low:g}, {high:g}]" for low, high in ends)
        place = f"from {start.tolist()} to {end.tolist()} meets"
        place = f"at {start.tolist()} is in" if np.array_equal(start, end) else place
        raise InputError(f"{label} {place} no active cell of the domain {box}.")

    def _row(self, means: scipy.sparse.csr_array, shares: np.ndarray) -> scipy.sparse.csr_array:
        entries, nodes = means.tocoo(), self.nodes
        columns = entries.col - nodes.window.first
        mine = (columns >= 0) & (columns < nodes.owned)
        values = (entries.data * shares[entries.row])[mine] / shares.sum()
        places = np.zeros(len(values), int), columns[mine]
        return scipy.sparse.csr_array((values, places), shape=(1, nodes.owned))


def _across(axis: np.ndarray) -> np.ndarray:
    """Orthonormal rows that are normal to a vector, which may be zero."""
    if not axis.any():
        return np.eye(len(axis))
    others = np.eye(len(axis))[np.argsort(abs(axis), kind="stable")[:-1]]
    return np.linalg.qr(np.vstack([axis, others]).T)[0].T[1:]


class _Completions:
    """Finds the well index of each piece of a well. Building it and every method are collective."""

    def __init__(
        self, placer: Placer, well: Well, axis: np.ndarray, points: np.ndarray, lengths: np.ndarray
    ):
        assert well.radius is not None
        self.placer, self.points, self.lengths, dim = placer, points, lengths, len(axis)
        self.axis, self.across = axis / (np.linalg.norm(axis) or 1), _across(axis)
        # A well that is stimulated acts as a wider one.
        skin = float(well.skin)
        self.radius, self.skin = well.radius * np.exp(-min(skin, 0)), max(skin, 0)

        rows, cells, _ = placer.locator.locate(points[:, 0])
        vertices = np.zeros((len(points), placer.locator.cells.shape[1], dim))
        vertices[rows] = placer.locator.x[placer.locator.cells[cells]]
        #: Of each completion's cell.
        self.vertices = reduce_array(placer.comm, vertices)
        self.width = np.ptp(self.vertices @ self.across.T, axis=1).min()
        self._around = _AROUND * self.width * directions_across(self.across)

        kappa = placer.over_points(self._ring(_AROUND), placer.medium.kappa)
        self.kappa = as_tensors(kappa, dim).reshape(-1, dim, dim)
        #: The latest local solution of each run of completions, by its first one.
        self._near: dict[int, NearField] = {}

    def _ring(self, share: float) -> np.ndarray:
        """Points around each completion, at this share of a cell's width."""
        placer, geometry = self.placer, self.placer.geometry
        around = self.points.mean(axis=1)[:, None] + self._around * (share / _AROUND)
        for k in placer.nodes.images.axes:
            lower = geometry.lower[k]
            around[..., k] = lower + (around[..., k] - lower) % geometry.size[k]
        return around

    def _is_beside_side(self) -> bool:
        ones = np.ones(len(self.placer.medium.cells))
        near, far = (self.placer.over_points(self._ring(at), ones) for at in (_AROUND, _BESIDE))
        return bool(self.lengths @ (far < near - 0.1) > 0.5 * self.lengths.sum())

    def bore(self) -> tuple[Bore, Site]:
        """The rows U_c and the well indices WI_c = conductance · length / resistance.

        The resistance comes from a local problem around the well, so it suits any shape of cell.
        """
        codimension, across = len(self.across), self.across @ self.kappa @ self.across.T
        conductance = conductances(self.across, self.kappa)
        # A piece that only grazes a corner of the domain has no cell around it.
        kept = np.flatnonzero(conductance > 0)
        # Neighbors with the same anisotropy, to a few percent, share one local problem.
        shapes = np.arcsinh(10 * across[kept] / conductance[kept, None, None])
        changes = np.diff(np.rint(20 * shapes), axis=0).any(axis=(1, 2))
        runs = np.split(kept, np.flatnonzero(changes) + 1)
        unit = min(self.radius, self.width) ** (2 - codimension) / SPHERE[codimension]

        offsets = np.zeros((1, len(self.axis)))
        found = [self._resistances(run, conductance[run[0]], offsets) for run in runs]
        if min(self._mean(run, one) for run, one in zip(runs, found, strict=True)) < _THIN * unit:
            # The cells are too small for the value on the axis. The mean over the wall serves, and
            # its resistance is positive, as finite elements are too stiff.
            fineness = int(np.clip(np.ceil(self.radius / self.width), 1, 16 // codimension**2 * 4))
            offsets = self.radius * directions_across(self.across, fineness)
            found = [self._resistances(run, conductance[run[0]], offsets) for run in runs]
        # A short piece at the end of a slanted well can come out far too low.
        for run, one in zip(runs, found, strict=True):
            np.maximum(one, max(0.2 * self._mean(run, one), _RESOLVED * unit), out=one)
        resistances = np.concatenate(found)
        means = _scaled_to_one(self.placer.means(self.points[kept, :, None] + offsets))
        lengths, conductance = self.lengths[kept], conductance[kept]
        indices, around = conductance * lengths / resistances, self._ring(_AROUND)[kept]
        is_beside_side = self._is_beside_side() and len(offsets) == 1
        shares, placer = indices / indices.sum(), self.placer
        storage = placer.over_points(around, placer.medium.storage)
        diameters = np.concatenate([[self._near[run[0]].diameter] * len(run) for run in runs])
        share = _EARLY_ERROR * indices.sum() / (conductance @ lengths) if codimension == 2 else 1
        lag = Lag(min(share, 1), _EARLY_TIME * shares @ (storage * diameters**2 / conductance))
        bore = Bore(means, indices, is_beside_side, around, self.across, lengths, conductance, lag)
        near = [self._near[run[0]] for run in runs for _ in run]
        strengths = shares / (conductance * lengths)
        site = Site(self.points[kept], shares, offsets, self.radius, near, strengths, indices.sum())
        return bore, site

    def _mean(self, run: np.ndarray, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.lengths[run]))

    def _resistances(self, run: np.ndarray, conductance: float, offsets: np.ndarray) -> np.ndarray:
        """The resistances of a run of completions, in a medium of unit conductance."""
        points, vertices = self.points[run], self.vertices[run]
        section = Section(points[0, 0], self.across, self.kappa[run[0]] / conductance)
        diameter = np.linalg.norm(np.ptp(vertices @ section.stretch.T, axis=1), axis=1).max()
        reach = _REACH * (diameter + section.distance(section.start + offsets).max())
        margin = 1.5 * np.ptp(vertices @ self.axis, axis=1).max() * self.axis
        start, end = points[0, 0] - margin, points[-1, -1] + margin
        tube = self._tube(section, start, end, reach)

        def means(at: np.ndarray) -> scipy.sparse.csr_array:
            return means_at(tube, at, tube.cells, len(tube.x))

        line, lengths = tube.pieces(start - 2 * margin, end + 2 * margin)
        if len(offsets) == 1:
            lengths = lengths * means(line.mean(axis=1)[:, None] + self._around).sum(axis=1)
        load = lengths @ means(line[:, :, None] + offsets)
        u = local_solution(tube, section, load, offsets, reach, self.placer.monotone)
        self._near[run[0]] = NearField(section, tube, u, reach, diameter)
        at_well = _scaled_to_one(means(points[:, :, None] + offsets)) @ u
        return section.at_wall(self.radius, self.skin) - at_well

    def _tube(self, section: Section, start: np.ndarray, end: np.ndarray, reach: float) -> Locator:
        """The cells that come within `reach` of a segment, on every rank."""
        locator, geometry = self.placer.locator, self.placer.geometry
        extent = reach * np.linalg.norm(np.linalg.pinv(section.stretch), axis=1)
        near = locator.near(np.array([start - extent, start + extent, end - extent, end + extent]))
        x = locator.x[locator.cells[near]]
        along = x @ self.axis
        is_along = (along.max(axis=1) >= start @ self.axis) & (along.min(axis=1) <= end @ self.axis)
        near = near[is_along & (section.distance(x).min(axis=1) < reach)]
        nodes = locator.cells[near]
        mine = locator.keys[near], geometry.ids[nodes], locator.x[nodes]
        keys, ids, x = gather_rows(locator.comm, *mine)
        order = np.argsort(keys)
        _, first, cells = np.unique(ids[order], return_index=True, return_inverse=True)
        x, cells = x[order].reshape(-1, geometry.dim)[first], cells.reshape(ids.shape)
        return Locator(geometry, MPI.COMM_SELF, x, cells.astype(np.int32), keys[order])


def _scaled_to_one(means: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    if not (totals := means.sum(axis=1)).all():
        raise InputError("A well is wider than the domain around it. Check its radius and skin.")
    means.data /= np.repeat(totals, np.diff(means.indptr))
    return means
