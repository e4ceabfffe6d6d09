"""One sample's equations on a basis, as small arrays that need neither the mesh nor other ranks.

All matrices and loads are projected on the columns Y = [R, K, T]. R is the basis, K holds the
known shapes (the lifting of the Dirichlet values and the initial state), and T holds the constant
and a test function for each Dirichlet side. The solution is u = Y a + offset, with the state
a = [z, known(t), 0]. The first rows of the residual give z, and those of T give the inflows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ...stepping.grid import TimeGrid

type Matrix = scipy.sparse.csr_array


@dataclass(frozen=True)
class Load:
    """Σ_j weights[level, j] · shapes[:, j]."""

    shapes: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Part:
    """A summand of A beside the diffusion: the transfer on a side, or the exchange along a well."""

    matrix: Matrix
    #: Its factor at each level, unless that is always 1.
    change: np.ndarray | None = None
    side: str | None = None


@dataclass(frozen=True)
class SmallWell:
    #: Shares out a unit rate, and gives the mean of u along the well.
    row: np.ndarray
    #: As in `WellData`, for the one scenario.
    open: np.ndarray
    given: np.ndarray
    is_held: bool
    #: The sum of its well indices, if it has a radius.
    index: float | None


@dataclass(frozen=True)
class Readings:
    """What a sample gives, under the names that a `Solution` has for it."""

    probes: dict[str, np.ndarray]
    wells: dict[str, dict[str, np.ndarray]]
    inflow: dict[str, np.ndarray]
    stored: np.ndarray
    source: np.ndarray
    l2_norm: float
    energy_norm: float

    def distance(self, other: "Readings") -> float:
        """The worst difference in any history, against the largest value of its kind."""
        return max(
            float(abs(mine - theirs).max(initial=0) / (abs(theirs).max(initial=0) + 1e-300))
            for mine, theirs in zip(_kinds(self), _kinds(other), strict=True)
        )


def _kinds(one: Readings) -> list[np.ndarray]:
    pressures = [well["pressure"] for well in one.wells.values() if "pressure" in well]
    # No step leads to level 0, so its flows are no property of the run.
    flows = [v[1:] for v in (*one.inflow.values(), *(well["rate"] for well in one.wells.values()))]
    flows.append(one.source[1:])
    levels = [values[1:] for values in (*one.probes.values(), *pressures)]
    return [np.array(levels), np.array(flows), np.array([one.l2_norm])]


@dataclass(frozen=True)
class System:
    grid: TimeGrid
    #: The number of functions in R.
    size: int
    mass: Matrix
    unit_mass: Matrix
    diffusion: Matrix
    parts: list[Part]
    sources: Load
    #: For every side in its order; None for a Dirichlet side.
    side_loads: dict[str, Load | None]
    wells: dict[str, SmallWell]
    probes: dict[str, np.ndarray]
    #: Indexed [level, column of K].
    known: np.ndarray
    offset: float

    @cached_property
    def fixed(self) -> Matrix:
        """The part of A that does not change in time."""
        small = [part.matrix for part in self.parts if part.change is None]
        return self.diffusion + sum(small[1:], small[0]) if small else self.diffusion

    @cached_property
    def varying(self) -> list[tuple[Matrix, np.ndarray]]:
        return [(part.matrix, part.change) for part in self.parts if part.change is not None]

    @cached_property
    def load(self) -> Load:
        """The sources, the sides' loads and the wells together."""
        loads = [self.sources, *filter(None, self.side_loads.values())]
        for well in self.wells.values():
            rate = well.given
            if well.is_held and well.index:
                rate = well.index * well.open * (rate - self.offset)
            loads.append(Load(well.row[:, None], rate[:, None]))
        return Load(
            *map(np.hstack, zip(*((one.shapes, one.weights) for one in loads), strict=True))
        )

    def coarse_load(self) -> Load:
        """The right side of C z' + B z = Rᵀ(loads − A k − M k'), with k the known part."""
        columns = np.eye(self.mass.shape[0], self.known.shape[1], -self.size)
        pairs = [(self.mass, self.grid.derivative(self.known)), (self.fixed, self.known)]
        pairs += [(matrix, change[:, None] * self.known) for matrix, change in self.varying]
        shapes = [self.load.shapes, *(-(matrix @ columns) for matrix, _ in pairs)]
        weights = [self.load.weights, *(weights for _, weights in pairs)]
        return Load(np.hstack(shapes)[: self.size], np.hstack(weights))

    def states(self, z: np.ndarray) -> np.ndarray:
        """a, from z. Both are indexed [level, column]."""
        tests = self.mass.shape[0] - self.size - self.known.shape[1]
        return np.hstack([z, self.known, np.zeros((len(z), tests))])

    def residual(self, a: np.ndarray, rows: slice) -> np.ndarray:
        """Some rows of loads − A a − M a', indexed [level, row]."""
        found = self.load.weights @ self.load.shapes[rows].T - (self.fixed[rows] @ a.T).T
        for matrix, change in self.varying:
            found -= change[:, None] * (matrix[rows] @ a.T).T
        return found - self.grid.derivative((self.mass[rows] @ a.T).T)

    def dirichlet_inflows(self, a: np.ndarray) -> np.ndarray:
        """Indexed [level, Dirichlet side]."""
        return -self.residual(a, slice(self.size + self.known.shape[1] + 1, None))

    def readings(self, z: np.ndarray) -> Readings:
        a, one = self.states(z), self.size + self.known.shape[1]
        inflow, has_dirichlet = {}, None in self.side_loads.values()
        held = iter(self.dirichlet_inflows(a).T if has_dirichlet else ())
        for name, load in self.side_loads.items():
            inflow[name] = next(held) if load is None else load.weights @ load.shapes[one]
        for part in self.parts:
            if part.side is not None:
                lost = a @ _row(part.matrix, one)
                inflow[part.side] -= lost if part.change is None else part.change * lost

        wells = {name: self._well(well, a) for name, well in self.wells.items()}
        rates = (well["rate"] for well in wells.values())
        capacity, last = _row(self.mass, one), a[-1].copy()
        energy = last @ (self.diffusion @ last)
        last[one] = self.offset
        rows = np.reshape([*self.probes.values()], (-1, a.shape[1]))
        return Readings(
            dict(zip(self.probes, rows @ a.T + self.offset, strict=True)),
            wells,
            inflow,
            a @ capacity + self.offset * capacity[one],
            sum(rates, self.sources.weights @ self.sources.shapes[one]),
            float(np.sqrt(abs(last @ (self.unit_mass @ last)))),
            float(np.sqrt(abs(energy))),
        )

    def _well(self, well: SmallWell, a: np.ndarray) -> dict[str, np.ndarray]:
        if well.index is None:
            return {"rate": well.given}
        around = a @ well.row + self.offset
        if not well.is_held:
            return {"rate": well.given, "pressure": around + well.given / well.index}
        return {
            "rate": well.open * well.index * (well.given - around),
            "pressure": np.where(well.open, well.given, around),
        }


def _row(matrix: Matrix, row: int) -> np.ndarray:
    return matrix[row : row + 1].toarray()[0]
