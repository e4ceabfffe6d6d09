"""The effective conductivity of a sample: the uniform κ that would carry the same flow.

For each axis j, u_j = x_j + w_j solves div(κ grad u_j) = 0. Along a periodic axis, w_j repeats.
Along any other, w_j is 0 on the two end sides, as in a permeameter. Sides that are neither are
closed. Then K_ij is ∫ κ ∇u_i·∇u_j over the volume of the sample. The u_j minimize this energy, so
the diagonal of K lies above the exact one, and comes down as the grid is refined.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..algebra.linear import free_dropped
from ..algebra.time_grid import TimeGrid
from ..errors import InputError, unknown
from ..model.fine import FineModel
from ..parallel.collective import reduce_array, warn
from ..parallel.environment import single_threaded
from ..parallel.options import Options, options_of_call
from ..problem.conditions import BOX_SIDES, Dirichlet, Scenario
from ..problem.medium import as_tensors
from ..problem.problem import Problem
from ..readable import Readable, Row
from .checks.barriers import Barriers, leak_warnings
from .discretization import FiniteElements
from .space import FineSpace, fine_space

SIDES = ("fixed", "periodic")


@dataclass(frozen=True, repr=False)
class Effective(Readable):
    """Plain data, equal on all ranks. Inactive cells and holes count as κ = 0."""

    #: Fixed sides force the flow along their axis, so they leave 0 beside the diagonal. Axes that
    #: were not asked for have NaN.
    tensor: np.ndarray
    #: Wiener's bounds: the harmonic and the arithmetic mean of κ, as tensors.
    lower: np.ndarray
    upper: np.ndarray
    #: The share of the sample's volume that is active, and the axes that were periodic.
    active_fraction: float
    periodic: str
    fine_dofs: int
    warnings: list[str]

    def _title(self) -> str:
        return "Effective conductivity"

    def _rows(self) -> list[Row]:
        return self.rows()

    def rows(self) -> list[Row]:
        """The labelled lines of its table."""
        axes = "xyz"[: len(self.tensor)]
        kinds = (f"{SIDES[axis in self.periodic]} in {axis}" for axis in axes)
        rows = [("sides", ", ".join(kinds)), ("active volume", f"{self.active_fraction:.4g}")]
        for k, axis in enumerate(axes):
            if np.isfinite(self.tensor[k, k]):
                entries = "".join(f"{value:<13.6g}" for value in self.tensor[k])
                bounds = f"Wiener bounds {self.lower[k, k]:.6g} to {self.upper[k, k]:.6g}"
                rows.append((f"row {axis}", f"{entries.replace('nan', '-  ')} {bounds}"))
        return rows


def effective(
    problem: Problem,
    sides: str | None = None,
    *,
    along: str | None = None,
    petsc_options: Options = None,
) -> Effective:
    """The effective conductivity tensor of a problem's medium, from fine solves. Collective.

    Only the mesh, kappa, the active cells, `periodic` and `monotone` count.

    Args:
        sides: "fixed" or "periodic". By default the problem's periodic axes are periodic, and the
            others fixed.
        along: the axes to drive a flow along, as in "xz". By default all.
    """
    with options_of_call(problem.mesh.comm, petsc_options) as options:
        found = effective_of(problem, sides, along, options)
    warn(problem.mesh.comm, *found.warnings)
    return found


@single_threaded
def effective_of(
    problem: Problem, sides: str | None, along: str | None, options: Options
) -> Effective:
    """Do the work of `effective`, but only list the warnings in the result."""
    axes = "xyz"[: problem.mesh.topology.dim]
    if sides not in (None, *SIDES):
        raise unknown("kind of sides", sides, SIDES)
    if along is not None and not (along and set(along) <= set(axes)):
        raise InputError(f'`along` names axes of the sample, as in "{axes}"; got {along!r}.')
    periodic = {None: problem.periodic or "", "fixed": "", "periodic": axes}[sides]
    sample = problem.replace(
        source=0.0, initial=0.0, boundary={}, leakage=None, wells=(), probes={}, periodic=periodic
    )
    space = fine_space(sample)
    wanted = [k for k, axis in enumerate(axes) if axis in (along or axes)]
    tensor = np.full((len(axes),) * 2, np.nan)
    tensor[np.ix_(wanted, wanted)] = 0
    warnings = [*space.warnings]

    if together := [k for k in wanted if axes[k] in periodic]:
        tensor[np.ix_(together, together)] = _energies(sample, together, options, warnings)
    for k in sorted(set(wanted) - set(together)):
        if _reaches_both_ends(space, k):
            ends = dict.fromkeys(BOX_SIDES[2 * k : 2 * k + 2], Dirichlet())
            tensor[k, k] = _energies(sample.replace(boundary=ends), [k], options, warnings)[0, 0]  # type: ignore[arg-type]
        free_dropped(space.comm)

    geometry, sizes = space.geometry, space.unit_mass.totals()
    volume = space.volume if geometry.is_box else geometry.size.prod()
    fraction = space.comm.allreduce(sizes.sum()) / volume
    upper, lower = (_mean(space, sizes / volume, power) for power in (1, -1))
    lower = np.linalg.inv(lower) if fraction > 1 - 1e-9 else 0 * lower
    if len(together) < len(wanted) and abs(upper - np.diag(np.diag(upper))).max() > 0:
        warnings.append("kappa is a full tensor, whose tilt fixed sides miss. Use periodic sides.")
    warnings = list(dict.fromkeys(warnings))
    return Effective(tensor / volume, lower, upper, fraction, periodic, space.size, warnings)


def _mean(space: FineSpace, weights: np.ndarray, power: int) -> np.ndarray:
    """The weighted sum of κ, or of its inverse."""
    kappa, dim = space.medium.kappa, space.geometry.dim
    if kappa.shape[1] == dim * dim:
        kappa = np.linalg.matrix_power(kappa.reshape(-1, dim, dim), power).reshape(kappa.shape)
    else:
        kappa = kappa**power
    return as_tensors(reduce_array(space.comm, weights @ kappa)[None], dim).reshape(dim, dim)


def _reaches_both_ends(space: FineSpace, axis: int) -> bool:
    geometry = space.geometry
    cells, size = geometry.cells[space.medium.cells], geometry.facet_vertices.shape[1]
    counts = [geometry.on_box_side(axis, end)[cells].sum(axis=1) for end in (0, 1)]
    return all([space.comm.allreduce(bool((one >= size).any()), MPI.LOR) for one in counts])


def _energies(
    sample: Problem, axes: list[int], options: Options, warnings: list[str]
) -> np.ndarray:
    """∫ κ ∇u_i·∇u_j for these axes, which share one matrix."""
    elements, scenarios = FiniteElements(sample), [Scenario(str(axis)) for axis in axes]
    space, geometry = elements.operators, elements.operators.geometry
    model = FineModel(elements, TimeGrid.steady_state(elements.timeline.start), scenarios, options)
    # Each cell keeps its own x, which is not periodic.
    x = geometry.x[:, axes][geometry.cells[space.medium.cells]]
    x -= x[:, :1]
    load = -space.sum_by_cell(space.diffusion, slice(None), x).T * space.free
    w = model.solver(1, 0, 1)(load).T

    u = space.unknowns.spread(w)[space.cells]
    u += x - u[:, :1]
    apart = np.arange(space.cells.size, dtype=np.int32).reshape(space.cells.shape)
    flat = u.reshape(-1, len(axes))
    energies = reduce_array(space.comm, flat.T @ space.diffusion.apply(apart, flat))
    if (barriers := Barriers(space)).count:
        leaks = barriers.worst_leaks(u[barriers.cells], geometry.size[axes], np.diag(energies))
        warnings += leak_warnings(*max(leaks))
    return (energies + energies.T) / 2
