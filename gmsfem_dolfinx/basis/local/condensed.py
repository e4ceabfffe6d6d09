"""Coarse cells reduced to their boundaries, once for all the neighborhoods that hold them.

In the paper's basis, χ and the harmonic snapshots are κ-harmonic inside each coarse cell. So their
values on the cell's boundary decide them, through the extension E. A neighborhood's eigenproblem is
then summed from the small matrices EᵀAE and EᵀM̃E of its cells, where M̃ has the weight κ̃.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...model.operators import Placement
from ...parallel.collective import together
from ..settings import BasisSettings
from .patches import LocalOperator, LocalSolver
from .region import Patch, Region


@dataclass(frozen=True)
class CoarseCell:
    """What neighborhoods need of one coarse cell. Unknowns are numbered as in its patch."""

    patch: Patch
    #: The partition of unity, a column per corner.
    chi: np.ndarray
    #: The spectral problem's weight κ̃ on each element.
    weight: np.ndarray
    #: The boundary unknowns, with one that stands in for them in each piece that has none.
    skeleton: np.ndarray
    #: With harmonic snapshots: the extension E from the skeleton, EᵀAE and EᵀM̃E.
    extension: np.ndarray
    stiffness: np.ndarray
    mass: np.ndarray


class Condenser:
    """Condenses the coarse cells of a region on demand. Building it is collective."""

    def __init__(self, region: Region, settings: BasisSettings):
        self.region, self.settings = region, settings
        operators, grid, placement = region.operators, region.grid, region.operators.placement()
        self.kappa = region.on_elements(operators.kappa.mean(axis=1))
        self.coordinate = self._conforming_coordinate(placement)
        if (grid.coarse[grid.is_periodic] < 3).any():
            raise InputError(
                'method = "gmsfem" needs 3 or more coarse cells along a periodic axis.'
            )
        #: Unknowns where snapshots take any value, even off the coarse grid's lines.
        self.on_side = region.window.read(placement.on_sides)
        self._floor = 1e-12 * ((grid.coarse / operators.box.size) ** 2).sum()
        self._cache: dict[int, CoarseCell] = {}
        coarse_nodes = region.coarse_nodes.tolist()
        self._users = Counter(cell for node in coarse_nodes for cell in self.cells_around(node))

    def cells_around(self, coarse_node: int) -> dict[int, int]:
        """The coarse cells around a coarse node, each with the number of its corner there."""
        grid = self.region.grid
        lowest = grid.index(coarse_node) - grid.corners
        lowest = np.where(grid.is_periodic, lowest % grid.coarse, lowest)
        inside = ((lowest >= 0) & (lowest < grid.coarse)).all(axis=1)
        return {int(lowest[k] @ grid.strides): int(k) for k in np.flatnonzero(inside)}

    def take(self, coarse_node: int) -> list[tuple[CoarseCell, int]]:
        """Condense the `cells_around` a coarse node that have elements. The last use frees each."""
        members = self.region.members(coarse_node)
        owners, cells = self.region.coarse_cell[members], []
        for cell, corner in self.cells_around(coarse_node).items():
            if cell not in self._cache and (owners == cell).any():
                self._cache[cell] = self._condense(cell, members[owners == cell])
            if cell in self._cache:
                cells.append((self._cache[cell], corner))
            self._users[cell] -= 1
            if not self._users[cell]:
                self._cache.pop(cell, None)
        return cells

    def _conforming_coordinate(self, placement: Placement) -> np.ndarray:
        """Coarse coordinates in which an unknown between two coarse cells is on their border."""
        region, grid = self.region, self.region.grid
        if region.operators.box.lattice is not None:
            return region.coordinate
        bounds = []
        for operation, start in ((np.minimum, grid.size), (np.maximum, -1)):
            local = np.full(placement.points.shape, start)
            operation.at(local, placement.corners, grid.index(grid.cell_of)[:, None])
            combined = placement.window.combine(local, operation, start)
            bounds.append(region.window.read(combined[placement.point_of]))
        low, high = bounds
        with together(region.comm):
            if (high - low > 1).any():
                raise InputError(
                    f"coarse = {grid.coarse.tolist()} is too fine for this mesh with method = "
                    '"gmsfem": a fine cell reaches across a coarse one. Use fewer coarse cells.'
                )
        return np.where(low > high, region.coordinate, np.clip(region.coordinate, high, low + 1))

    def _condense(self, cell: int, members: np.ndarray) -> CoarseCell:
        """Find χ, the weight κ̃, the extension E, EᵀAE and EᵀM̃E on one coarse cell."""
        region, settings = self.region, self.settings
        patch = region.patch(members)
        operator = LocalOperator(patch, region.diffusion[members])
        coordinate = self.coordinate[patch.unknowns]
        lowest = region.grid.index(cell)
        corners = (lowest + region.grid.corners) % region.grid.periods
        chi = np.column_stack([region.grid.hat(coordinate, corner) for corner in corners])
        fixed = (coordinate == np.rint(coordinate)).any(axis=1) | self.on_side[patch.unknowns]
        fixed[operator.anchors(fixed)] = True
        skeleton = np.flatnonzero(fixed)

        solver = LocalSolver(operator, fixed)
        extension = stiffness = mass = np.empty((0, 0))
        if settings.snapshots == "harmonic":
            extension = np.zeros((len(fixed), len(skeleton)))
            extension[skeleton, np.arange(len(skeleton))] = 1
            extension = solver.extend(extension)
        if settings.partition == "multiscale" and extension.size:
            chi = extension @ chi[skeleton]
        elif settings.partition == "multiscale":
            chi = solver.extend(chi * fixed[:, None])

        weight, unit_mass = self.kappa[members], region.unit_mass[members]
        if settings.weight == "gradient":
            energies = operator.elements.energies(patch.connectivity, chi, centred=True)
            # The floor matters only in a pocket, where χ is flat.
            weight = np.maximum(energies.sum(axis=1) / unit_mass.totals(), self._floor * weight)
        if extension.size:
            stiffness = (operator @ extension)[skeleton]
            mass = extension.T @ unit_mass.scaled(weight).apply(patch.connectivity, extension)
        return CoarseCell(patch, chi, weight, skeleton, extension, stiffness, mass)
