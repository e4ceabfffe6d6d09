"""Local errors from residuals: the error estimate, and the functions that would reduce it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..fine.elements import Elements
from ..parallel.collective import map_together, reduce_array
from ..problem.geometry import over_vertices
from .grid import hat
from .local import LocalOperator, LocalSolver, gram_schmidt, shifted_operator
from .region import Region
from .spaces import LocalSpace, Spaces

_HISTORY_WEIGHT = 0.3


@dataclass(frozen=True)
class Residuals:
    """The error at one time is Â⁻¹ Σ_k (s M Â⁻¹)^k sums[:, k], with Â = A + s M."""

    #: A at that time, on the region's cells.
    stiffness: Elements
    shift: float
    #: Indexed [node, k, scenario].
    sums: np.ndarray
    #: The solution's energy norm then, per scenario.
    norms: np.ndarray


@dataclass(frozen=True)
class LocalErrors:
    """The error of a multiscale solution, as its neighborhoods see it."""

    #: The squared relative error in energy, indexed [time, scenario].
    squares: np.ndarray
    #: Its shares at the last time, by owned fine node and scenario.
    shares: np.ndarray
    #: Per local space of this rank: new functions, and the squared relative error each removes.
    proposals: list[tuple[np.ndarray, np.ndarray]]


def _patch_errors(
    region: Region, operator: LocalOperator, shift: float, sums: np.ndarray, with_history: bool
) -> np.ndarray:
    """The error on a patch, a column per scenario; then, if asked for, two earlier looks at it."""
    patch, scenarios = operator.patch, sums.shape[2]
    solver = LocalSolver(operator, patch.rim | region.dirichlet[patch.nodes])
    mass = LocalOperator(patch, region.mass[patch.members].scaled(shift))
    loads = [sums[:, -1]]
    if with_history and shift:
        # The error at one time alone stalls in tight rock: its history needs functions too.
        loads += [_HISTORY_WEIGHT * sums[:, 0], _HISTORY_WEIGHT / 2 * sums.sum(axis=1)]
    errors = solver.solve(np.hstack(loads))
    for k in reversed(range(sums.shape[1] - 1)):
        errors[:, :scenarios] = solver.solve(sums[:, k] + mass @ errors[:, :scenarios])
    return errors


def local_errors(spaces: Spaces, residuals: Sequence[Residuals], propose: bool) -> LocalErrors:
    """Solve for the error on every patch, with zero values on its rim. Collective.

    A Galerkin residual is orthogonal to the coarse space, so the error that it causes fades
    within a patch.
    """
    region, scenarios = spaces.region, len(residuals[0].norms)
    sums = [region.window.read(one.sums / one.norms) for one in residuals]
    squares = np.zeros((len(residuals), scenarios))
    shares = np.zeros((len(region.dofs), scenarios))
    place = np.zeros(len(region.dofs), np.int64)

    def solve(space: LocalSpace) -> tuple[np.ndarray, np.ndarray]:
        patch = region.patch(region.members(space.coarse_node))
        vertices, diffusion = patch.cells.shape[1], region.diffusion[patch.members]
        chi = hat(region.coordinate.take(patch.nodes, axis=0), region.grid.index(space.coarse_node))
        share = over_vertices(np.add, chi, patch.cells)[:, None] / vertices
        candidates, total = [], 0.0
        for time, one in enumerate(residuals):
            operator = shifted_operator(region, patch, one.stiffness, one.shift)
            local = sums[time].take(patch.nodes, axis=0)
            candidates.append(_patch_errors(region, operator, one.shift, local, propose))
            errors = candidates[-1][:, :scenarios]
            energies = share * diffusion.energies(patch.cells, errors, centred=True)
            squares[time] += energies.sum(axis=0)
            total += energies.sum()
        for k, column in enumerate(energies.T / vertices):
            shares[patch.nodes, k] += np.bincount(patch.cells.ravel(), np.repeat(column, vertices))
        if not propose:
            return np.empty((0, 0)), np.empty(0)
        place[patch.nodes] = np.arange(len(patch.nodes))
        return _proposal(operator, place[space.nodes], space, np.hstack(candidates), total)

    proposals = map_together(spaces.comm, solve, spaces.local, "Error estimate")
    return LocalErrors(reduce_array(spaces.comm, squares), region.window.combine(shares), proposals)


def _proposal(
    operator: LocalOperator,
    support: np.ndarray,
    space: LocalSpace,
    errors: np.ndarray,
    square: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The principal directions of χ · errors, orthogonal to the functions already there."""
    known = space.functions.shape[1]
    columns = np.zeros((operator.size, known + errors.shape[1]))
    columns[support] = np.hstack([space.functions, space.chi[:, None] * errors[support]])
    gram = columns.T @ (operator @ columns)
    old = gram_schmidt(gram[:known, :known])[0]
    new = np.vstack([-old @ (old.T @ gram[:known, known:]), np.eye(errors.shape[1])])
    values, vectors = np.linalg.eigh(new.T @ gram @ new)
    kept = np.flatnonzero(values > 1e-10 * np.trace(gram[known:, known:]))[::-1][:4]
    functions = columns[support] @ (new @ vectors[:, kept] / np.sqrt(values[kept]))
    return functions, square * values[kept] / values[kept].sum()


def enriched(spaces: Spaces, errors: LocalErrors, share: float) -> Spaces:
    """Add the best proposals, as many as account for `share` of the squared error. Collective."""
    mine = np.concatenate([np.empty(0), *(gains for _, gains in errors.proposals)])
    gains = np.sort(np.concatenate(spaces.comm.allgather(mine)))[::-1]
    if not gains.any():
        return spaces
    last = min(np.searchsorted(np.cumsum(gains), share * gains.sum()), len(gains) - 1)
    # The slack takes in ties, which rounding would otherwise decide.
    threshold = gains[last] * (1 - 1e-3)
    local = [
        replace(space, functions=np.hstack([space.functions, functions[:, gains > threshold]]))
        if (gains > threshold).any()
        else space
        for space, (functions, gains) in zip(spaces.local, errors.proposals, strict=True)
    ]
    return Spaces(spaces.region, spaces.settings, local)
